package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// own returns what a node should hold when no rollout is under way: nothing, if the fabric is nil or lacks it.
func (a *applied) own(node string, status endpointStatus) flow.Pipeline {
	id, known := a.node(node)
	if !known {
		return flow.Pipeline{}
	}
	pipeline := a.hosts.Live(id, status.in(a))
	a.adapt(id, &pipeline)
	return pipeline
}

// adapt adds the planner's own state to a node's pipeline, or to a part that has all its ports.
func (a *applied) adapt(node fabric.NodeID, pipeline *flow.Pipeline) {
	a.markAsleep(node, pipeline.Ports)
	if len(a.forest.Stale) > 0 {
		a.withhold(node, pipeline)
	}
	pipeline.Rules = a.narrow(node, pipeline.Rules)
}

func (a *applied) markAsleep(node fabric.NodeID, ports []flow.Port) {
	for i, port := range ports {
		ports[i].Asleep = a.hasCableAt(a.asleep, node, port.Number)
	}
}

// hasCableAt reports whether the cable at a port is among some links, which are in order.
func (a *applied) hasCableAt(links []int, node fabric.NodeID, port fabric.Port) bool {
	plug := a.plugs.At(node, port)
	if plug == nil {
		return false
	}
	_, listed := slices.BinarySearch(links, plug.Arc/2)
	return listed
}

// narrow changes rules in place, so that a switch forwards only the frames that they are meant for.
func (a *applied) narrow(node fabric.NodeID, rules []flow.Rule) []flow.Rule {
	if !a.hosts.IsSwitch(node) {
		return rules
	}
	return level0.Narrowing{NoScheme: a.scheme == rollout.Clearing, ByEpoch: !a.byFlow(), Epoch: a.Power.Epoch, AnySource: a.hosts.HasPlain()}.Apply(rules)
}

// pipeline returns what a node should hold, and whether the fabric, which may be nil, has the node.
func (a *applied) pipeline(node string, status endpointStatus) (flow.Pipeline, bool) {
	status.relabelling = a != nil && a.change != nil
	pipeline := a.leading().own(node, status)
	if !a.has(node) {
		return pipeline, false
	}
	a.carryTrailing(node, &pipeline)
	a.fence(node, &pipeline)
	status.underlays.addTo(&pipeline)
	return pipeline, true
}

// carryTrailing adds what it takes to forward and deliver the labels of a rollout's other fabric.
func (a *applied) carryTrailing(node string, pipeline *flow.Pipeline) {
	leading, trailing := a.leading(), a.trailing()
	id, trails := trailing.node(node)
	if !trails {
		return
	}
	transit := level0.Transit(trailing.hosts, id)
	trailing.markAsleep(id, transit.Ports)
	transit.Rules = trailing.narrow(id, transit.Rules)
	if _, leads := leading.node(node); !leads {
		pipeline.TableSize = transit.TableSize
	}
	leadingPorts := pipeline.Ports
	level0.Carry(pipeline, transit, func(endpoint string) bool {
		mine, other := leading.localEndpoint(node, endpoint), trailing.localEndpoint(node, endpoint)
		return mine.MAC == other.MAC && leading.Fabric.Networks[mine.Network].Name == trailing.Fabric.Networks[other.Network].Name
	})
	if trailing.hosts.IsSwitch(id) {
		level0.CloseUnplanned(pipeline, leadingPorts, leading.Power.Epoch, true)
		level0.CloseUnplanned(pipeline, transit.Ports, trailing.Power.Epoch, false)
	}
}

// withhold keeps a switch from flooding over the links that must wait.
func (a *applied) withhold(node fabric.NodeID, pipeline *flow.Pipeline) {
	if !a.hosts.IsSwitch(node) {
		return
	}
	floods := level0.WithholdFlood(pipeline, func(port fabric.Port) bool { return a.hasCableAt(a.withheld, node, port) })
	if floods {
		return
	}
	// A switch that has left the tree must not take a late neighbour's broadcasts for unicast frames.
	if slices.ContainsFunc(a.forest.Stale, func(b rollout.Branch) bool { return slices.Contains(b.Ends[:], a.name(node)) }) {
		level0.DiscardFlood(pipeline)
	}
}
