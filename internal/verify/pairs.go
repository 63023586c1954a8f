package verify

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/cabling"
)

// Pair is the frames from one MAC to another, whatever they have in the bits that name an endpoint.
type Pair struct {
	Src, Dst fabric.MAC
	// From is the port by which they leave their node.
	From Place
	To   fabric.NodeID
}

// Pairs follows pairs through switch tables that match on the two MACs. It is the interpreter cut down
// to that, as there may be millions. It is not safe for concurrent use.
type Pairs struct {
	fabric  *fabric.Fabric
	plugs   cabling.Index
	ignored fabric.MAC
	rules   func(fabric.NodeID) []flow.Rule
	tables  [][]tuple
}

// tuple holds a table's rules with one pair of masks.
type tuple struct {
	masks [2]fabric.MAC
	rules map[[2]fabric.MAC]*flow.Rule
}

// NewPairs asks for a switch's rules when a pair first reaches it. No rule may test the ignored bits.
func NewPairs(f *fabric.Fabric, plugs cabling.Index, ignored fabric.MAC, rules func(fabric.NodeID) []flow.Rule) *Pairs {
	return &Pairs{f, plugs, ignored, rules, make([][]tuple, len(f.Nodes))}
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
		var values, masks [2]fabric.MAC
		for _, cond := range rule.Match {
			if cond.Field != flow.EthSrc && cond.Field != flow.EthDst || fabric.MAC(cond.Mask.Lo)&p.ignored != 0 {
				return nil, fmt.Errorf("switch %s tests more than the two nodes: %s", p.fabric.Nodes[node].Name, rule)
			}
			values[cond.Field-flow.EthSrc], masks[cond.Field-flow.EthSrc] = fabric.MAC(cond.Value.Lo), fabric.MAC(cond.Mask.Lo)
		}
		at := slices.IndexFunc(table, func(t tuple) bool { return t.masks == masks })
		if at < 0 {
			at, table = len(table), append(table, tuple{masks, map[[2]fabric.MAC]*flow.Rule{}})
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

// Expect checks that a pair reaches its node's level 0, by one rule on each switch and without a loop.
func (p *Pairs) Expect(pair Pair) error {
	at, fate := pair.From, "loop"
	for range p.fabric.Nodes {
		plug := p.plugs.At(at.Node, at.Port)
		if plug == nil {
			fate = "leave by a port without a cable"
			break
		}
		if at.Node = plug.Far.Node; p.fabric.Nodes[at.Node].Role == fabric.Host {
			if at.Node == pair.To {
				return nil
			}
			fate = "arrive"
			break
		}
		table, err := p.table(at.Node)
		if err != nil {
			return err
		}
		action, ok := lookUp(table, pair)
		if ok && action == flow.Goto(flow.TableDeliver) && at.Node == pair.To {
			return nil
		}
		if at.Port = fabric.Port(action.Arg); !ok || action.Op != flow.OpOutput || at.Port == plug.Far.Port {
			fate = "get no way on"
			break
		}
	}
	nodes := p.fabric.Nodes
	return fmt.Errorf("frames from %s to %s %s at %s", nodes[pair.From.Node].Name, nodes[pair.To].Name, fate, nodes[at.Node].Name)
}

// lookUp fails unless one rule has the highest priority, and that rule has one action.
func lookUp(table []tuple, pair Pair) (flow.Action, bool) {
	var best *flow.Rule
	tied := false
	for _, t := range table {
		rule := t.rules[[2]fabric.MAC{pair.Src & t.masks[0], pair.Dst & t.masks[1]}]
		if rule != nil && (best == nil || rule.Priority >= best.Priority) {
			best, tied = rule, best != nil && rule.Priority == best.Priority
		}
	}
	if best == nil || tied || len(best.Actions) != 1 {
		return flow.Action{}, false
	}
	return best.Actions[0], true
}
