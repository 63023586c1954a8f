package verify

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// Pair is the frames from one MAC to another, whatever they have in the bits that name an endpoint.
type Pair struct {
	Src, Dst fabric.MAC
	// From sends them on by Actions.
	From    fabric.NodeID
	Actions []flow.Action
	// To holds the nodes that must get one copy each, in order.
	To []fabric.NodeID
}

// Pairs follows pairs through switch tables that match on the two MACs and the tag. It is the
// interpreter cut down to that, as there may be millions. It is not safe for concurrent use.
type Pairs struct {
	fabric  *fabric.Fabric
	plugs   cabling.Index
	ignored fabric.MAC
	rules   func(fabric.NodeID) []flow.Rule
	tables  [][]tuple

	// These are of the pair that is being followed.
	arrived []fabric.NodeID
	hops    int
}

// header is the source MAC, the destination MAC and the tag, in the order of their fields.
type header [3]uint64

const tag = flow.Tag - flow.EthSrc

// tuple holds a table's rules with the same masks.
type tuple struct {
	masks header
	rules map[header]*flow.Rule
}

// NewPairs asks for a switch's rules when a pair first reaches it. No rule may test the ignored bits.
func NewPairs(f *fabric.Fabric, plugs cabling.Index, ignored fabric.MAC, rules func(fabric.NodeID) []flow.Rule) *Pairs {
	return &Pairs{fabric: f, plugs: plugs, ignored: ignored, rules: rules, tables: make([][]tuple, len(f.Nodes))}
}

// Forget makes it ask for a switch's rules again.
func (p *Pairs) Forget(node fabric.NodeID) { p.tables[node] = nil }

func (p *Pairs) table(node fabric.NodeID) ([]tuple, error) {
	if p.tables[node] != nil {
		return p.tables[node], nil
	}
	var table []tuple
	rules := p.rules(node)
	for i, rule := range rules {
		if isForBareMetal(p.plugs, node, rule) {
			continue
		}
		var values, masks header
		for _, cond := range rule.Match {
			if cond.Field != flow.Tag && (cond.Field != flow.EthSrc && cond.Field != flow.EthDst || fabric.MAC(cond.Mask.Lo)&p.ignored != 0) {
				return nil, fmt.Errorf("meet a rule that tests more than the two nodes: %s", rule)
			}
			values[cond.Field-flow.EthSrc], masks[cond.Field-flow.EthSrc] = cond.Value.Lo, cond.Mask.Lo
		}
		at := slices.IndexFunc(table, func(t tuple) bool { return t.masks == masks })
		if at < 0 {
			at, table = len(table), append(table, tuple{masks, map[header]*flow.Rule{}})
		}
		if other := table[at].rules[values]; other == nil || other.Priority < rule.Priority {
			table[at].rules[values] = &rules[i]
		}
	}
	p.tables[node] = table
	return table, nil
}

// isForBareMetal reports a rule that no frame from another node can match.
func isForBareMetal(plugs cabling.Index, node fabric.NodeID, rule flow.Rule) bool {
	in, ok := rule.Match.Find(flow.InPort)
	return ok && plugs.At(node, fabric.Port(in.Value.Lo)) == nil
}

// Expect checks that a pair reaches the level 0 of its nodes and of no other, without a tag, and that on
// the way it never loops, is dropped, or has a reserved VID.
func (p *Pairs) Expect(pair Pair) error {
	p.arrived, p.hops = p.arrived[:0], 0
	err := p.apply(Place{Node: pair.From}, header{uint64(pair.Src), uint64(pair.Dst)}, pair.Actions)
	slices.Sort(p.arrived)
	if err == nil && !slices.Equal(p.arrived, pair.To) {
		err = fmt.Errorf("reach the nodes %v, and not %v", p.arrived, pair.To)
	}
	if err != nil {
		return fmt.Errorf("frames from %s to %s %w", p.fabric.Nodes[pair.From].Name, pair.Dst, err)
	}
	return nil
}

func (p *Pairs) at(node fabric.NodeID, fate string) error {
	return fmt.Errorf("%s at %s", fate, p.fabric.Nodes[node].Name)
}

func (p *Pairs) apply(in Place, h header, actions []flow.Action) (err error) {
	for _, action := range actions {
		switch {
		case action.Op == flow.OpOutput && fabric.Port(action.Arg) != in.Port:
			err = p.send(Place{in.Node, fabric.Port(action.Arg)}, h)
		case action.Op == flow.OpReturn:
			err = p.send(in, h)
		case action.Op == flow.OpPushVID && h[tag] == 0:
			h[tag] = flow.TagPresent | action.Arg
		case action.Op == flow.OpShiftVID && h[tag] != 0:
			h[tag] = flow.TagPresent | h[tag]&^flow.TagPresent>>action.Arg
		case action.Op == flow.OpPopVID && h[tag] != 0:
			h[tag] = 0
		case action == flow.Goto(flow.TableDeliver):
			err = p.arrive(in.Node, h)
		default:
			err = p.at(in.Node, "get no way on")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *Pairs) arrive(node fabric.NodeID, h header) error {
	p.arrived = append(p.arrived, node)
	if h[tag] != 0 {
		return p.at(node, "arrive with a tag")
	}
	return nil
}

func (p *Pairs) send(out Place, h header) error {
	plug := p.plugs.At(out.Node, out.Port)
	p.hops++
	switch {
	case plug == nil:
		return p.at(out.Node, "leave by a port without a cable")
	case h[tag] == flow.TagPresent || h[tag] == flow.TagPresent|4095:
		return p.at(out.Node, "get a reserved VID")
	case p.hops > 2*len(p.fabric.Links):
		return p.at(out.Node, "loop")
	case p.fabric.Nodes[plug.Far.Node].Role == fabric.Host:
		return p.arrive(plug.Far.Node, h)
	}
	table, err := p.table(plug.Far.Node)
	if err != nil {
		return err
	}
	rule := lookUp(table, h)
	if rule == nil {
		return p.at(plug.Far.Node, "match no rule, or two of one priority,")
	}
	return p.apply(Place{plug.Far.Node, plug.Far.Port}, h, rule.Actions)
}

// lookUp returns nil unless one rule has the highest priority.
func lookUp(table []tuple, h header) (best *flow.Rule) {
	tied := false
	for _, t := range table {
		rule := t.rules[header{h[0] & t.masks[0], h[1] & t.masks[1], h[2] & t.masks[2]}]
		if rule != nil && (best == nil || rule.Priority >= best.Priority) {
			best, tied = rule, best != nil && rule.Priority == best.Priority
		}
	}
	if tied {
		return nil
	}
	return best
}
