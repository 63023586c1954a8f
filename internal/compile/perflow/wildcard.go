package perflow

import (
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/routing"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/wildcard"
)

// priorityExact is that of the rules for single pairs. Wildcards count up from 1, so that adding and
// removing flows changes the priority of few rules.
const priorityExact = 50000

type wildcards struct {
	*addressing
	router *wildcard.Router
}

func newWildcards(a *addressing, opt wildcard.Options) wildcards {
	opt.Reserved, opt.Addresses, opt.Width = a.layout.Reserved, a.addresses, a.width
	return wildcards{a, wildcard.NewRouter(a.layout.Fabric, opt)}
}

func (w wildcards) add(demand fabric.Demand) error {
	_, err := w.router.Add(demand)
	return err
}

func (w wildcards) addAll(ctx context.Context, demands []fabric.Demand, progress func(float64)) ([]routing.Refusal, error) {
	return w.router.AddAll(ctx, demands, progress)
}

func (w wildcards) remove(pair Pair) { w.router.Remove(pair.Src, pair.Dst) }

func (w wildcards) switches(pair Pair) (switches []fabric.NodeID) {
	for _, hop := range w.router.Path(pair.Src, pair.Dst) {
		if w.layout.IsSwitch(hop.Node) {
			switches = append(switches, hop.Node)
		}
	}
	return switches
}

func (w wildcards) first(pair Pair) []flow.Action {
	return []flow.Action{flow.Output(w.router.Path(pair.Src, pair.Dst)[0].Port)}
}

func (w wildcards) rules(node fabric.NodeID) []flow.Rule {
	table := w.router.Table(node)
	rules := make([]flow.Rule, len(table))
	var priority uint16
	var below wildcard.Rule
	for i := len(table) - 1; i >= 0; i-- {
		r := table[i]
		rules[i] = flow.Rule{Priority: priorityExact, Match: match(r.Src, r.Dst), Actions: []flow.Action{level0.ExitAction(r.Port)}}
		// Rules with the same masks cannot overlap, so neighbours can share a priority.
		if r.Src.Mask != w.exact || r.Dst.Mask != w.exact {
			if priority == 0 || r.Src.Mask != below.Src.Mask || r.Dst.Mask != below.Dst.Mask {
				priority++
			}
			rules[i].Priority, below = priority, r
		}
	}
	return rules
}

func (w wildcards) changed() []fabric.NodeID { return w.router.Changed() }

func (w wildcards) setLink(link int, up bool) ([][2]fabric.NodeID, []portstack.TreeID) {
	return w.router.SetLink(link, up), nil
}

func (w wildcards) stats() Stats {
	s := w.router.Stats()
	return Stats{s.Stats, s.Compressions, w.router.Loads()}
}

func (w wildcards) storeTable(node fabric.NodeID) (rows StoredTable) {
	for _, r := range w.router.Table(node) {
		rows = append(rows, [5]uint32{uint32(r.Src.Value), uint32(r.Src.Mask), uint32(r.Dst.Value), uint32(r.Dst.Mask), uint32(r.Port)})
	}
	return rows
}

func (w wildcards) storeRoute(pair Pair) StoredFlow {
	return StoredFlow{FirstPort: w.router.Path(pair.Src, pair.Dst)[0].Port}
}

func (w wildcards) restore(tables map[fabric.NodeID]StoredTable, flows map[fabric.Demand]StoredFlow) {
	prefix := func(value, mask uint32) wildcard.Prefix {
		if mask == 0 {
			return wildcard.Prefix{}
		}
		return wildcard.Prefix{Value: wildcard.Address(value), Mask: wildcard.Address(mask) | w.added}
	}
	rules := map[fabric.NodeID][]wildcard.Rule{}
	for node, rows := range tables {
		for _, row := range rows {
			port := fabric.Port(row[4])
			if w.layout.Plugs.At(node, port) != nil || port == fabric.LocalPort && w.addresses[node] != wildcard.NoAddress {
				rules[node] = append(rules[node], wildcard.Rule{Src: prefix(row[0], row[1]), Dst: prefix(row[2], row[3]), Port: port})
			}
		}
	}
	var routed []wildcard.Flow
	for demand, stored := range flows {
		routed = append(routed, wildcard.Flow{Demand: demand, First: wildcard.Hop{Node: demand.Src, Port: stored.FirstPort}})
	}
	if w.router.Restore(rules, routed) != nil {
		// If it is the tables that no longer fit, this fails too, and no flow is left.
		_ = w.router.Restore(rules, slices.DeleteFunc(routed, func(f wildcard.Flow) bool { return !w.arrives(f, rules) }))
	}
}

// arrives reports whether some tables still take a flow to its destination.
func (w wildcards) arrives(f wildcard.Flow, tables map[fabric.NodeID][]wildcard.Rule) bool {
	hop := f.First
	for range w.addresses {
		plug := w.layout.Plugs.At(hop.Node, hop.Port)
		if plug == nil {
			return hop.Port == fabric.LocalPort && hop.Node == f.Dst
		}
		table := tables[plug.Far.Node]
		at := slices.IndexFunc(table, func(r wildcard.Rule) bool {
			return w.addresses[f.Src]&r.Src.Mask == r.Src.Value && w.addresses[f.Dst]&r.Dst.Mask == r.Dst.Value
		})
		if at < 0 {
			return plug.Far.Node == f.Dst && !w.layout.IsSwitch(f.Dst)
		}
		hop = wildcard.Hop{Node: plug.Far.Node, Port: table[at].Port}
	}
	return false
}
