package wildcard

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Flow is a routed demand, with the first hop of its path. The tables hold the rest.
type Flow struct {
	fabric.Demand
	First Hop
}

// Restore gives a router without flows the tables and the flows of an earlier one, so that every flow
// keeps its path. Rules that no flow hits are dropped, and [Router.Changed] then names just the switches
// that lost some. If the tables or the flows do not fit the fabric, the router stays empty.
func (r *Router) Restore(tables map[fabric.NodeID][]Rule, flows []Flow) error {
	if len(r.flows) > 0 {
		return errors.New("only a router without flows can be restored")
	}
	for _, sw := range slices.Sorted(maps.Keys(tables)) {
		if err := r.checkTable(sw, tables[sw]); err != nil {
			return fmt.Errorf("the table of node %d: %w", sw, err)
		}
	}
	for v := range r.tables {
		r.tables[v].replace(tables[r.nodes[v]])
		r.tables[v].reported = nil
	}
	resumed, err := r.resumeAll(flows)
	// Removing a flow takes every rule to have a user, so the others go first.
	for v := range r.tables {
		r.tables[v].dropUnused()
	}
	if err != nil {
		for _, flow := range flows[:resumed] {
			r.Remove(flow.Src, flow.Dst)
		}
	}
	for v := range r.tables {
		if err != nil {
			r.tables[v].reported = nil
		}
		r.reckon(vertex(v))
	}
	return err
}

// resumeAll stops at the first flow that does not fit.
func (r *Router) resumeAll(flows []Flow) (resumed int, err error) {
	for i, flow := range flows {
		if err := r.resume(flow); err != nil {
			return i, fmt.Errorf("the flow from node %d to node %d: %w", flow.Src, flow.Dst, err)
		}
	}
	return len(flows), nil
}

func (r *Router) checkTable(sw fabric.NodeID, rules []Rule) error {
	if len(rules) == 0 {
		return nil
	}
	if sw < 0 || int(sw) >= len(r.nodes) || !r.isSwitch(r.vertices[sw]) {
		return errors.New("the node is no switch")
	}
	v := r.vertices[sw]
	if limit := r.tables[v].limit; len(rules) > limit {
		return fmt.Errorf("it has %d rules, and there is room for %d", len(rules), limit)
	}
	masks := map[maskPair]bool{{r.exact(), r.exact()}: true} // new flows need this one
	for i, rule := range rules {
		if _, ok := r.arcAt(v, rule.Port); !ok {
			return fmt.Errorf("rule %d sends to port %d, which has no cable", i+1, rule.Port)
		}
		if (rule.Src.Mask|rule.Dst.Mask)&^r.exact() != 0 || rule.Src.Value&^rule.Src.Mask != 0 || rule.Dst.Value&^rule.Dst.Mask != 0 {
			return fmt.Errorf("rule %d does not match addresses of %d bits", i+1, r.width)
		}
		masks[rule.masks()] = true
	}
	if len(masks) > maxMaskPairs {
		return fmt.Errorf("it has %d pairs of masks, and at most %d are allowed", len(masks), maxMaskPairs)
	}
	return nil
}

func (r *Router) resume(flow Flow) error {
	q, err := r.request(flow.Demand)
	if err != nil {
		return err
	}
	if _, ok := r.flows[q.pair]; ok {
		return errors.New("it is listed twice")
	}
	src := r.vertices[flow.Src]
	first, ok := r.arcAt(src, flow.First.Port)
	if !ok || flow.First.Node != flow.Src || r.isSwitch(src) && r.tables[src].lookup(q.pair) != flow.First.Port {
		return errors.New("its first hop does not lead out of its source")
	}
	path := r.follow(q.pair, first)
	if path == nil {
		return errors.New("the tables do not carry it to its destination")
	}
	if !r.opt.SoftCapacity && slices.ContainsFunc(path, func(s step) bool { return !r.loads.fits(s.arc, flow.Load) }) {
		return errors.New("a link of its path has too little capacity")
	}
	r.record(q.pair, flow.Load, path)
	return nil
}

// reckon estimates how much of a restored table is settled: all but the exact rules that follow the guide.
func (r *Router) reckon(v vertex) {
	t := &r.tables[v]
	t.settled = t.rules.count
	for _, c := range t.sweep() {
		if t.rules.slots[t.match(c.pair)] == t.exactRule(c) && r.port(r.guide.next(v, c.pair, r.towards(c.dst))) == c.port {
			t.settled--
		}
	}
	r.schedule(t)
}
