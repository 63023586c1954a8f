package perflow

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/routing"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/wildcard"
)

// A tagged frame is dealt with before any flow's rule can match it.
const (
	priorityHostGuard = level0.PriorityPort + 1
	priorityLastCode  = priorityExact + 4
	priorityCode      = priorityExact + 3
	priorityBadCode   = priorityExact + 2
	priorityTree      = priorityExact + 1
)

// treeBit sets a tree's code apart from the nodes' addresses.
const treeBit = 1 << 36

type stacks struct {
	*addressing
	router *portstack.Router
}

func newStacks(a *addressing, opt portstack.Options) stacks {
	s := &stacks{addressing: a}
	opt.Reserved = func(node fabric.NodeID) int { return a.layout.Reserved(node) + len(s.fixedRules(node)) }
	s.router = portstack.NewRouter(a.layout.Fabric, opt)
	return *s
}

// fixedRules are those that read a stack: two for each port, as the last code takes the tag with it,
// and one that drops what is no code. A host drops any tag that reaches it.
func (s stacks) fixedRules(node fabric.NodeID) (rules []flow.Rule) {
	add := func(priority uint16, match flow.Match, actions ...flow.Action) {
		rules = append(rules, flow.Rule{Priority: priority, Match: match, Actions: actions})
	}
	if !s.layout.IsSwitch(node) {
		for _, up := range s.layout.Uplinks[node] {
			add(priorityHostGuard, flow.All(flow.Is(flow.InPort, up.Port), flow.Tagged(0, 0)), flow.Drop(flow.TaggedFrame))
		}
		return rules
	}
	ports, width := s.router.Codes(node)
	for i, port := range ports {
		code := uint16(i + 1)
		add(priorityLastCode, flow.All(flow.Tagged(code, 0xfff)), flow.PopVID(), level0.ExitAction(port))
		// No stack goes on beyond a host.
		if plug := s.layout.Plugs.At(node, port); plug != nil && s.layout.IsSwitch(plug.Far.Node) && width < 12 {
			add(priorityCode, flow.All(flow.Tagged(code, 1<<width-1)), flow.ShiftVID(width), flow.Output(port))
		}
	}
	add(priorityBadCode, flow.All(flow.Tagged(0, 0)), flow.Drop(flow.TaggedFrame))
	return rules
}

// stepActions sends a copy for each step, and leaves the frame untagged between them.
func stepActions(steps []portstack.Step) (actions []flow.Action) {
	local := false
	for i, step := range steps {
		out := flow.Output(step.Port)
		if step.Back {
			out = flow.Return()
		}
		switch {
		case step.Port == fabric.LocalPort:
			local = true
		case step.VID == 0:
			actions = append(actions, out)
		case i == len(steps)-1 && !local:
			actions = append(actions, flow.PushVID(step.VID), out)
		default:
			actions = append(actions, flow.PushVID(step.VID), out, flow.PopVID())
		}
	}
	if local {
		actions = append(actions, flow.Goto(flow.TableDeliver))
	}
	return actions
}

func (s stacks) add(demand fabric.Demand) error { return s.router.Add(demand) }

func (s stacks) addAll(ctx context.Context, demands []fabric.Demand, progress func(float64)) ([]routing.Refusal, error) {
	return s.router.AddAll(ctx, demands, progress)
}

func (s stacks) remove(pair Pair) { s.router.Remove(pair.Src, pair.Dst) }

func (s stacks) switches(pair Pair) (switches []fabric.NodeID) {
	for _, hop := range s.router.Route(pair.Src, pair.Dst) {
		if s.layout.IsSwitch(hop.Node) {
			switches = append(switches, hop.Node)
		}
	}
	return switches
}

func (s stacks) first(pair Pair) []flow.Action {
	return stepActions([]portstack.Step{s.router.First(pair.Src, pair.Dst)})
}

func treeLabel(id portstack.TreeID) fabric.MAC { return level0.Label(treeBit|uint64(id), 0) }

func (s stacks) rules(node fabric.NodeID) (rules []flow.Rule) {
	for _, entry := range s.router.Entries(node) {
		rule := flow.Rule{Priority: priorityTree, Actions: stepActions(entry.Out)}
		if entry.Tree != 0 {
			rule.Match = flow.All(flow.Masked(flow.EthDst, treeLabel(entry.Tree), level0.Place(level0.AllCode)))
		} else {
			rule.Priority, rule.Match = priorityExact, match(wildcard.Prefix{Value: s.addresses[entry.Src], Mask: s.exact}, wildcard.Prefix{Value: s.addresses[entry.Dst], Mask: s.exact})
		}
		rules = append(rules, rule)
	}
	return rules
}

func (s stacks) changed() []fabric.NodeID { return s.router.Changed() }

func (s stacks) setLink(link int, up bool) ([][2]fabric.NodeID, []portstack.TreeID) {
	return s.router.SetLink(link, up)
}

func (s stacks) stats() Stats { return Stats{Stats: s.router.Stats(), Loads: s.router.Loads()} }

func (s stacks) storeTable(fabric.NodeID) StoredTable { return nil }

func (s stacks) storeRoute(pair Pair) StoredFlow {
	route := s.router.Route(pair.Src, pair.Dst)
	stored := StoredFlow{FirstPort: route[0].Port}
	for _, hop := range route[1:] {
		stored.Hops = append(stored.Hops, StoredHop{hop.Port, hop.Contact})
	}
	return stored
}

func (s stacks) restore(_ map[fabric.NodeID]StoredTable, flows map[fabric.Demand]StoredFlow) {
	// Where not all fit any more, the same ones are to be left out each time.
	for _, demand := range slices.SortedFunc(maps.Keys(flows), func(a, b fabric.Demand) int { return cmp.Or(cmp.Compare(a.Src, b.Src), cmp.Compare(a.Dst, b.Dst)) }) {
		stored := flows[demand]
		route := []portstack.Hop{{Node: demand.Src, Port: stored.FirstPort}}
		for _, hop := range stored.Hops {
			last := route[len(route)-1]
			if plug := s.layout.Plugs.At(last.Node, last.Port); plug != nil {
				route = append(route, portstack.Hop{Node: plug.Far.Node, Port: hop.Port, Contact: hop.Contact})
			}
		}
		_ = s.router.Restore(demand, route) // it refuses one that a cable is missing from
	}
}
