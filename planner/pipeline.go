package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// own returns what a node should hold when no rollout is under way, and whether the fabric has the node.
func (a *applied) own(node string, seen sightings) (pipeline flow.Pipeline, known bool) {
	id, known := a.node(node)
	if !known {
		return pipeline, false
	}
	pipeline = a.hosts.Live(id, seen.in(a.Fabric))
	for i, port := range pipeline.Ports {
		if plug := a.plugs.At(id, port.Number); plug != nil {
			_, pipeline.Ports[i].Asleep = slices.BinarySearch(a.asleep, plug.Arc/2)
		}
	}
	if len(a.stale) > 0 {
		a.withhold(id, &pipeline)
	}
	pipeline.Rules = a.narrow(id, pipeline.Rules)
	return pipeline, true
}

// narrow changes rules in place, so that a switch forwards only the frames that they are meant for.
func (a *applied) narrow(node fabric.NodeID, rules []flow.Rule) []flow.Rule {
	if a.Fabric.Nodes[node].Role != fabric.Switch {
		return rules
	}
	if a.clearing {
		rules = slices.DeleteFunc(rules, level0.IsSchemeRule)
	}
	for i, rule := range rules {
		if a.traffic == nil && level0.IsSchemeRule(rule) {
			rule = level0.InEpoch(rule, a.Power.Epoch)
		}
		rules[i] = level0.WithoutLLDP(rule)
	}
	return rules
}

// pipeline returns what a node should hold, and whether the fabric, which may be nil, has the node.
func (a *applied) pipeline(node string, seen sightings) (flow.Pipeline, bool) {
	if a == nil || a.rollout == nil {
		return a.own(node, seen)
	}
	leading, trailing := a, a.rollout.from
	if a.rollout.preparing {
		leading, trailing = trailing, leading
	}
	pipeline, known := leading.own(node, seen)
	theirs, alsoKnown := trailing.own(node, seen)
	if !known {
		pipeline.TableSize = theirs.TableSize
	}
	carry(&pipeline, theirs, func(endpoint string) bool {
		mine, other := leading.localEndpoint(node, endpoint), trailing.localEndpoint(node, endpoint)
		return mine.MAC == other.MAC && leading.Fabric.Networks[mine.Network].Name == trailing.Fabric.Networks[other.Network].Name
	})
	return pipeline, known || alsoKnown
}

// localEndpoint finds one that a node is known to have.
func (a *applied) localEndpoint(node, name string) *fabric.Endpoint {
	id, _ := a.node(node)
	local := a.hosts.Local(id)
	return &a.Fabric.Endpoints[local[slices.IndexFunc(local, func(i int) bool { return a.Fabric.Endpoints[i].Name == name })]]
}

// carry adds to a pipeline what it takes to forward and deliver the labels of another. It delivers only to
// the endpoints that both have, and that are the same.
func carry(pipeline *flow.Pipeline, other flow.Pipeline, same func(endpoint string) bool) {
	numbers, added := map[fabric.Port]fabric.Port{}, map[fabric.Port]bool{}
	for _, port := range other.Ports {
		switch at := slices.IndexFunc(pipeline.Ports, func(own flow.Port) bool { return own.Interface == port.Interface }); {
		case at >= 0 && pipeline.Ports[at].Endpoint == port.Endpoint && (port.Endpoint == "" || same(port.Endpoint)):
			numbers[port.Number] = pipeline.Ports[at].Number
		case at < 0 && port.Link != 0:
			wanted := port.Number
			for slices.ContainsFunc(pipeline.Ports, func(own flow.Port) bool { return own.Number == port.Number }) {
				port.Number++
			}
			numbers[wanted], added[port.Number], pipeline.Ports = port.Number, true, append(pipeline.Ports, port)
		}
	}
	other.Rules = slices.DeleteFunc(other.Rules, func(r flow.Rule) bool {
		return !level0.IsSchemeRule(r) && !isDelivery(r) && r.Actions[0] != flow.Goto(flow.TableDeliver)
	})
	for _, rule := range other.Renumber(numbers).Rules {
		// A rule that takes a host's cable on to delivery is there already, unless the cable is new.
		if in, byPort := rule.Match.Find(flow.InPort); !byPort || added[fabric.Port(in.Value.Lo)] {
			pipeline.Rules = append(pipeline.Rules, rule)
		}
	}
}

func isDelivery(r flow.Rule) bool {
	return r.Table == flow.TableDeliver && r.Actions[0].Op == flow.OpSetEthDst
}

// tree returns the links that the plan floods over, with their indexes.
func (a *applied) tree() map[branch]int {
	tree := map[branch]int{}
	for id, node := range a.Fabric.Nodes {
		if node.Role != fabric.Switch {
			continue
		}
		rules := a.hosts.Table(fabric.NodeID(id))
		at := slices.IndexFunc(rules, level0.IsFloodRule)
		for i := 0; at >= 0 && i < len(rules[at].Actions); i++ {
			if link, ok := a.outputLink(fabric.NodeID(id), rules[at].Actions[i]); ok {
				ends := a.Fabric.Links[link]
				tree[branch{linkName(a.Fabric, link), [2]string{a.Fabric.Nodes[ends.A.Node].Name, a.Fabric.Nodes[ends.B.Node].Name}}] = link
			}
		}
	}
	return tree
}

// outputLink returns the link between switches that an action sends to.
func (a *applied) outputLink(node fabric.NodeID, action flow.Action) (link int, ok bool) {
	if action.Op != flow.OpOutput {
		return 0, false
	}
	plug := a.plugs.At(node, fabric.Port(action.Arg))
	if plug == nil {
		return 0, false
	}
	return plug.Arc / 2, a.Fabric.JoinsSwitches(a.Fabric.Links[plug.Arc/2])
}

// withhold keeps a switch from flooding over the links that must wait.
func (a *applied) withhold(node fabric.NodeID, pipeline *flow.Pipeline) {
	discard := []flow.Action{flow.Drop(flow.PortDown)}
	if at := slices.IndexFunc(pipeline.Rules, level0.IsFloodRule); at >= 0 {
		pipeline.Rules[at].Actions = slices.DeleteFunc(slices.Clone(pipeline.Rules[at].Actions), func(action flow.Action) bool {
			link, ok := a.outputLink(node, action)
			_, withheld := slices.BinarySearch(a.withheld, link)
			return ok && withheld
		})
		if len(pipeline.Rules[at].Actions) == 0 {
			pipeline.Rules[at].Actions = discard
		}
		return
	}
	// A switch that has left the tree must not take a late neighbour's broadcasts for unicast frames.
	held := 0
	for _, rule := range pipeline.Rules {
		if rule.Table == flow.TableForward {
			held++
		}
	}
	wasInTree := false
	for b := range a.stale {
		wasInTree = wasInTree || slices.Contains(b.Ends[:], a.Fabric.Nodes[node].Name)
	}
	if wasInTree && a.Fabric.Nodes[node].Role == fabric.Switch && (pipeline.TableSize == 0 || held < pipeline.TableSize) {
		pipeline.Rules = append(pipeline.Rules, level0.FloodRule(discard))
	}
}

// turn is a rule of a switch that forwards by label, in terms that hold in any fabric.
type turn struct {
	match string
	// port is the interface that it sends to, and next the node behind that.
	port, next string
	onward     bool
}

func (a *applied) turns(node fabric.NodeID) (turns []turn) {
	for _, rule := range a.Table(node) {
		if !level0.IsSchemeRule(rule) {
			continue
		}
		t := turn{match: flow.Rule{Match: rule.Match}.String()}
		if action := rule.Actions[0]; action.Op == flow.OpOutput {
			plug := a.plugs.At(node, fabric.Port(action.Arg))
			t.port, t.next, t.onward = plug.Near.Interface, a.name(plug.Far.Node), a.Fabric.Nodes[plug.Far.Node].Role == fabric.Switch
		}
		turns = append(turns, t)
	}
	return turns
}
