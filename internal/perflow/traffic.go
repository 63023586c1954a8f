package perflow

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/verify"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Pair is a flow: all that one node's endpoints send to another's.
type Pair struct{ Src, Dst fabric.NodeID }

// Traffic is the flows of a running fabric, which come and go one at a time. It is not safe for
// concurrent use.
type Traffic struct {
	scheme scheme
	hosts  *level0.Plan
	loads  map[Pair]float64
	unit   float64

	tables *verify.Pairs
	// crossing holds the flows through each switch, and unchecked those that are not verified yet.
	crossing  map[fabric.NodeID]map[Pair]bool
	unchecked map[Pair]bool
	verified  map[fabric.NodeID][]wildcard.Rule
	restored  []fabric.NodeID
	unsound   error
}

// NewTraffic returns the traffic of a plan that has no routes. It has no flows either.
func (p *Plan) NewTraffic() *Traffic {
	s := p.scheme.newRouter(p.opt.Options)
	t := &Traffic{
		scheme: s, hosts: p.hosts.With(s), loads: map[Pair]float64{}, unit: p.opt.UnitLoad,
		crossing: map[fabric.NodeID]map[Pair]bool{}, unchecked: map[Pair]bool{}, verified: map[fabric.NodeID][]wildcard.Rule{},
	}
	t.tables = verify.NewPairs(s.layout.Fabric, s.layout.Plugs, level0.SlotMask, t.hosts.Table)
	for _, demand := range s.layout.Fabric.Demands {
		t.loads[Pair{demand.Src, demand.Dst}] = demand.Load
	}
	return t
}

// Find returns the flow of a node's frames to a label, if the node may have one.
func (t *Traffic) Find(src fabric.NodeID, label fabric.MAC) (Pair, bool) {
	code, isLabel := level0.CodeOf(label)
	dst, known := t.scheme.Destination(code)
	return Pair{src, dst}, isLabel && known && src != dst && t.hosts.ShareNetwork(src, dst)
}

func (t *Traffic) demand(pair Pair) fabric.Demand {
	load, listed := t.loads[pair]
	if !listed {
		load = t.unit
	}
	return fabric.Demand{Src: pair.Src, Dst: pair.Dst, Load: load}
}

// Add routes a flow. After an error nothing has changed.
func (t *Traffic) Add(pair Pair) error {
	if _, err := t.scheme.router.Add(t.demand(pair)); err != nil {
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
	t.scheme.router.Remove(pair.Src, pair.Dst)
}

// Switches returns those of a flow's path, in order.
func (t *Traffic) Switches(pair Pair) (switches []fabric.NodeID) {
	for _, hop := range t.scheme.router.Path(pair.Src, pair.Dst) {
		if t.hosts.IsSwitch(hop.Node) {
			switches = append(switches, hop.Node)
		}
	}
	return switches
}

// Gate returns the rule that lets a routed flow leave its node.
func (t *Traffic) Gate(pair Pair) flow.Rule {
	return t.scheme.gate(pair.Dst, t.scheme.router.Path(pair.Src, pair.Dst))
}

// Compressions counts the times that a table was compressed.
func (t *Traffic) Compressions() int { return t.scheme.router.Stats().Compressions }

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
	for _, node := range append(t.scheme.router.Changed(), t.restored...) {
		table, before := t.scheme.router.Table(node), t.verified[node]
		about := t.hosts.Fabric.Nodes[node]
		if rules := len(table) + t.hosts.Reserved(node); about.TableSize > 0 && rules > about.TableSize {
			return nil, fmt.Errorf("switch %s would have %d rules, and holds %d", about.Name, rules, about.TableSize)
		}
		for _, pair := range t.concerned(node, before, table) {
			t.unchecked[pair] = true
		}
		t.tables.Forget(node)
		t.verified[node], changes[node] = table, Table{t.scheme.Rules(node), storeTable(table)}
	}
	for pair := range t.unchecked {
		path := t.scheme.router.Path(pair.Src, pair.Dst)
		if err := t.tables.Expect(t.scheme.pair(pair.Src, pair.Dst, path)); err != nil {
			return nil, err
		}
	}
	clear(t.unchecked)
	t.restored = nil
	return changes, nil
}

// concerned returns the flows that may leave a switch differently after a change of its table: all,
// unless only rules for single pairs differ.
func (t *Traffic) concerned(node fabric.NodeID, before, after []wildcard.Rule) (pairs []Pair) {
	isExact := func(r wildcard.Rule) bool { return r.Src.Mask == t.scheme.exact && r.Dst.Mask == t.scheme.exact }
	if !slices.Equal(slices.DeleteFunc(slices.Clone(before), isExact), slices.DeleteFunc(slices.Clone(after), isExact)) {
		return slices.Collect(maps.Keys(t.crossing[node]))
	}
	differs := map[wildcard.Rule]bool{}
	for _, r := range slices.Concat(before, after) {
		differs[r] = !differs[r]
	}
	for r, changed := range differs {
		if pair := (Pair{t.scheme.nodes[uint64(r.Src.Value)], t.scheme.nodes[uint64(r.Dst.Value)]}); changed && t.crossing[node][pair] {
			pairs = append(pairs, pair)
		}
	}
	return pairs
}

// StoredTable has a row for each rule: the source and its mask, the destination and its mask, and the port.
type StoredTable [][5]uint32

func storeTable(table []wildcard.Rule) (rows StoredTable) {
	for _, r := range table {
		rows = append(rows, [5]uint32{uint32(r.Src.Value), uint32(r.Src.Mask), uint32(r.Dst.Value), uint32(r.Dst.Mask), uint32(r.Port)})
	}
	return rows
}

// StoredFlow is what, besides the tables, gives a flow's path.
type StoredFlow struct {
	SrcAddress wildcard.Address `json:"src_address"`
	DstAddress wildcard.Address `json:"dst_address"`
	FirstPort  fabric.Port      `json:"first_port"`
}

// Stored returns a routed flow's stored form.
func (t *Traffic) Stored(pair Pair) StoredFlow {
	return StoredFlow{t.scheme.addresses[pair.Src], t.scheme.addresses[pair.Dst], t.scheme.router.Path(pair.Src, pair.Dst)[0].Port}
}

// Restore gives traffic without flows those of an earlier one, on the same paths. If they do not all
// suit this fabric, it stays empty. The next [Traffic.Changes] has every table that is not.
func (t *Traffic) Restore(tables map[fabric.NodeID]StoredTable, flows map[Pair]StoredFlow) error {
	rules := map[fabric.NodeID][]wildcard.Rule{}
	for node, rows := range tables {
		for _, row := range rows {
			rules[node] = append(rules[node], wildcard.Rule{
				Src:  wildcard.Prefix{Value: wildcard.Address(row[0]), Mask: wildcard.Address(row[1])},
				Dst:  wildcard.Prefix{Value: wildcard.Address(row[2]), Mask: wildcard.Address(row[3])},
				Port: fabric.Port(row[4]),
			})
		}
	}
	var routed []wildcard.Flow
	for pair, stored := range flows {
		if stored.SrcAddress != t.scheme.addresses[pair.Src] || stored.DstAddress != t.scheme.addresses[pair.Dst] {
			return errors.New("the nodes have other addresses")
		}
		routed = append(routed, wildcard.Flow{Demand: t.demand(pair), First: wildcard.Hop{Node: pair.Src, Port: stored.FirstPort}})
	}
	if err := t.scheme.router.Restore(rules, routed); err != nil {
		return err
	}
	for pair := range flows {
		t.note(pair)
	}
	t.restored = slices.Collect(maps.Keys(tables))
	return nil
}
