package perflow

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/portstack"
)

// Traffic is the flows of a running fabric, which come and go one at a time. It is not safe for
// concurrent use.
type Traffic struct {
	scheme scheme
	// hosts gives the cables and the switches' tables. endpoints is the latest plan that differs in hosts' endpoints.
	hosts, endpoints *level0.Plan
	loads            map[Pair]float64
	unit             float64
	links

	tables *verify.Pairs
	// crossing holds the flows through each switch, and unchecked those that are not verified yet.
	crossing       map[fabric.NodeID]map[Pair]bool
	unchecked      map[Pair]bool
	trees          map[portstack.TreeID]verify.Pair
	uncheckedTrees map[portstack.TreeID]bool
	verified       map[fabric.NodeID][]flow.Rule
	restored       []fabric.NodeID
	unsound        error
}

// NewTraffic returns the traffic of a plan that has no routes. It has no flows either.
func (p *Plan) NewTraffic() *Traffic {
	s := p.withRouter()
	t := &Traffic{
		scheme: s, hosts: p.hosts.With(s), endpoints: p.hosts, loads: map[Pair]float64{}, unit: p.opt.UnitLoad, links: newLinks(),
		crossing: map[fabric.NodeID]map[Pair]bool{}, unchecked: map[Pair]bool{}, verified: map[fabric.NodeID][]flow.Rule{},
		trees: map[portstack.TreeID]verify.Pair{}, uncheckedTrees: map[portstack.TreeID]bool{},
	}
	t.tables = verify.NewPairs(s.layout.Fabric, s.layout.Plugs, level0.SlotMask, t.hosts.Table)
	for _, demand := range s.layout.Fabric.Demands {
		t.loads[Pair{demand.Src, demand.Dst}] = demand.Load
	}
	return t
}

// Follow takes the level 0 of a plan that has the same cables and addresses.
func (t *Traffic) Follow(hosts *level0.Plan) { t.endpoints = hosts }

// Find returns the flow of a node's frames to a label, if that is another node's.
func (t *Traffic) Find(src fabric.NodeID, label fabric.MAC) (Pair, bool) {
	code, isLabel := level0.CodeOf(label)
	dst, known := t.scheme.Destination(code)
	return Pair{src, dst}, isLabel && known && src != dst
}

// Allows reports whether a flow's nodes share a network.
func (t *Traffic) Allows(pair Pair) bool { return t.endpoints.ShareNetwork(pair.Src, pair.Dst) }

func (t *Traffic) demand(pair Pair) fabric.Demand {
	load, listed := t.loads[pair]
	if !listed {
		load = t.unit
	}
	return fabric.Demand{Src: pair.Src, Dst: pair.Dst, Load: load}
}

// Add routes a flow, around the switches that costedOut accepts if it can. After an error there is no such flow.
func (t *Traffic) Add(pair Pair, costedOut func(fabric.NodeID) bool) error {
	if err := t.routeAround(pair, costedOut); err != nil {
		return err
	}
	t.note(pair)
	return nil
}

func (t *Traffic) note(pair Pair) {
	t.unchecked[pair] = true
	for _, node := range t.Switches(pair) {
		if t.crossing[node] == nil {
			t.crossing[node] = map[Pair]bool{}
		}
		t.crossing[node][pair] = true
	}
}

// Remove frees a flow's rules.
func (t *Traffic) Remove(pair Pair) {
	for _, node := range t.Switches(pair) {
		delete(t.crossing[node], pair)
	}
	delete(t.unchecked, pair)
	delete(t.stranded, pair)
	t.scheme.router.remove(pair)
}

// Switches returns those of a flow's path, in order.
func (t *Traffic) Switches(pair Pair) []fabric.NodeID { return t.scheme.router.switches(pair) }

// FlowRule returns the rule that lets a routed flow leave its node.
func (t *Traffic) FlowRule(pair Pair) flow.Rule { return t.scheme.flowRule(pair) }

// Compressions counts the times that a table was compressed.
func (t *Traffic) Compressions() int { return t.scheme.router.stats().Compressions }

// Table is a switch's rules for flows, to install and to store.
type Table struct {
	Rules  []flow.Rule
	Stored StoredTable
}

// Changes returns the tables that differ from those of the last call. It verifies that they fit, and
// that they take every new flow, and every flow that a change may concern, along its path.
// Once it has failed, it fails for good.
func (t *Traffic) Changes() (changes map[fabric.NodeID]Table, err error) {
	if t.unsound == nil {
		changes, t.unsound = t.changes()
	}
	return changes, t.unsound
}

func (t *Traffic) changes() (map[fabric.NodeID]Table, error) {
	changes := map[fabric.NodeID]Table{}
	for _, node := range append(t.scheme.router.changed(), t.restored...) {
		about, rules := t.hosts.Fabric.Nodes[node], t.scheme.router.rules(node)
		if all := len(t.hosts.Table(node)); about.TableSize > 0 && all > about.TableSize {
			return nil, fmt.Errorf("switch %s would have %d rules, and holds %d", about.Name, all, about.TableSize)
		}
		t.doubt(node, t.verified[node], rules)
		t.tables.Forget(node)
		t.verified[node], changes[node] = rules, Table{rules, t.scheme.router.storeTable(node)}
	}
	for pair := range t.unchecked {
		if err := t.tables.Expect(t.scheme.claim(pair)); err != nil {
			return nil, err
		}
	}
	for id := range t.uncheckedTrees {
		if err := t.tables.Expect(t.trees[id]); err != nil {
			return nil, err
		}
	}
	clear(t.unchecked)
	clear(t.uncheckedTrees)
	t.restored = nil
	return changes, nil
}

// doubt marks as unchecked what may leave a switch differently after a change of its rules: the flow
// or the tree of each rule that differs, or all flows if that rule is a wildcard.
func (t *Traffic) doubt(node fabric.NodeID, before, after []flow.Rule) {
	type place struct {
		priority uint16
		src, dst flow.Cond
	}
	differs := map[place][]flow.Action{}
	for _, rule := range slices.Concat(before, after) {
		at := place{priority: rule.Priority}
		at.src, _ = rule.Match.Find(flow.EthSrc)
		at.dst, _ = rule.Match.Find(flow.EthDst)
		if slices.Equal(differs[at], rule.Actions) {
			delete(differs, at)
		} else {
			differs[at] = rule.Actions
		}
	}
	for at := range differs {
		// The bits that a rule does not test are those of code 0.
		code := func(cond flow.Cond) uint64 {
			bits, _ := level0.CodeOf(fabric.MAC(cond.Value.Lo) | level0.Label(0, 0)&^fabric.MAC(cond.Mask.Lo))
			return bits
		}
		pair, id := Pair{t.scheme.nodes[code(at.src)], t.scheme.nodes[code(at.dst)]}, portstack.TreeID(code(at.dst))
		switch _, planted := t.trees[id]; {
		case at.priority < priorityExact:
			maps.Copy(t.unchecked, t.crossing[node])
			return
		case at.priority == priorityTree && planted:
			t.uncheckedTrees[id] = true
		case at.priority == priorityExact && t.crossing[node][pair]:
			t.unchecked[pair] = true
		}
	}
}

// Stored returns a routed flow's stored form.
func (t *Traffic) Stored(pair Pair) StoredFlow {
	stored := t.scheme.router.storeRoute(pair)
	stored.SrcAddress, stored.DstAddress = t.scheme.addresses[pair.Src], t.scheme.addresses[pair.Dst]
	return stored
}

// Restore gives traffic without flows those of an earlier one that still fit this fabric, on the same
// paths, and returns them. The next [Traffic.Changes] has every table that is not empty.
func (t *Traffic) Restore(tables map[fabric.NodeID]StoredTable, flows map[Pair]StoredFlow) (kept []Pair) {
	demands := make(map[fabric.Demand]StoredFlow, len(flows))
	for pair, stored := range flows {
		if stored.SrcAddress == t.scheme.addresses[pair.Src] && stored.DstAddress == t.scheme.addresses[pair.Dst] {
			demands[t.demand(pair)] = stored
		}
	}
	t.scheme.router.restore(tables, demands)
	for pair := range flows {
		if t.scheme.routed(pair) {
			kept = append(kept, pair)
			t.note(pair)
		}
	}
	t.restored = slices.Collect(maps.Keys(t.crossing))
	return kept
}
