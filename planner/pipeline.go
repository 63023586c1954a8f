package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// own returns what a node should hold when no rollout is under way, and whether the fabric has the node.
func (a *applied) own(node string, seen sightings) (flow.Pipeline, bool) {
	id, known := a.node(node)
	if !known {
		return flow.Pipeline{}, false
	}
	pipeline := a.hosts.Live(id, seen.in(a.Fabric))
	a.adapt(id, &pipeline)
	return pipeline, true
}

// adapt adds the planner's own state to a node's pipeline, or to a part that has all its ports.
func (a *applied) adapt(node fabric.NodeID, pipeline *flow.Pipeline) {
	a.markAsleep(node, pipeline.Ports)
	if len(a.stale) > 0 {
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
	return level0.Narrowing{NoScheme: a.clearing, ByEpoch: !a.byFlow(), Epoch: a.Power.Epoch}.Apply(rules)
}

// pipeline returns what a node should hold, and whether the fabric, which may be nil, has the node.
func (a *applied) pipeline(node string, seen sightings) (flow.Pipeline, bool) {
	leading, trailing := a.leading(), a.trailing()
	pipeline, known := leading.own(node, seen)
	id, alsoTrails := trailing.node(node)
	if !alsoTrails {
		return pipeline, known
	}
	transit := level0.Transit(trailing.hosts, id)
	trailing.markAsleep(id, transit.Ports)
	transit.Rules = trailing.narrow(id, transit.Rules)
	if !known {
		pipeline.TableSize = transit.TableSize
	}
	level0.Carry(&pipeline, transit, func(endpoint string) bool {
		mine, other := leading.localEndpoint(node, endpoint), trailing.localEndpoint(node, endpoint)
		return mine.MAC == other.MAC && leading.Fabric.Networks[mine.Network].Name == trailing.Fabric.Networks[other.Network].Name
	})
	return pipeline, true
}

// localEndpoint finds one that a node is known to have.
func (a *applied) localEndpoint(node, name string) *fabric.Endpoint {
	id, _ := a.node(node)
	local := a.hosts.Local(id)
	return &a.Fabric.Endpoints[local[slices.IndexFunc(local, func(i int) bool { return a.Fabric.Endpoints[i].Name == name })]]
}

// tree returns the links between switches that the plan floods over, with their indexes.
func (a *applied) tree() map[branch]int {
	tree := map[branch]int{}
	for i, link := range a.Fabric.Links {
		if a.Fabric.JoinsSwitches(link) && a.hosts.Floods(i) {
			tree[branch{Link: linkName(a.Fabric, i), Ends: [2]string{a.name(link.A.Node), a.name(link.B.Node)}}] = i
		}
	}
	return tree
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
	for b := range a.stale {
		if slices.Contains(b.Ends[:], a.name(node)) {
			level0.DiscardFlood(pipeline)
			return
		}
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
	for _, entry := range level0.Entries(a.hosts, node) {
		t := turn{match: entry.Match}
		if plug := a.plugs.At(node, entry.Port); plug != nil {
			t.port = plug.Near.Interface
			t.next = a.name(plug.Far.Node)
			t.onward = a.hosts.IsSwitch(plug.Far.Node)
		}
		turns = append(turns, t)
	}
	return turns
}
