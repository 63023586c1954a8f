package planner

import (
	"fmt"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/scheduler"
)

// applied is a fabric as the planner holds it. It does not change once it is committed.
type applied struct {
	*plan.Plan
	// hosts is the plan's level 0, with broadcast kept off the links of avoided.
	hosts   *level0.Plan
	avoided []int
	names   rpc.EndpointReader
	plugs   cabling.Index
	// linkIndex has the links by their [linkName].
	linkIndex func() map[string]int
	// dynamic tells, by endpoint, those that the API has added from those of the file.
	dynamic []bool
	// previous is what a rollback applies.
	previous input
	flows    scheduler.Scheduler

	// change is nil unless nodes are changing over from another plan of labels.
	change *pathChange
	// newPaths says of a fabric that has just been compiled that some label goes another way than in the one before.
	newPaths bool
	// retiring is set after that, while nodes remove the plan that has lost.
	retiring  bool
	fences    rollout.Fences
	scheme    rollout.SchemePhase
	forest    rollout.Forest
	partition partition
	// withheld lists, in order, the indexes of the forest's withheld links.
	withheld []int
	// asleep lists the links that are set down. The plan uses none of them.
	asleep    []int
	keptAwake bool
}

// pathChange is a rollout of new labels. It has not begun to retire the old ones.
type pathChange struct {
	rollout.Paths
	from *applied
	// late names, in order, the nodes that are not known to have the new labels, while it keeps the old ones for them.
	late []string
	// edited is set if the journal has edits that a restart would apply to from as well.
	edited bool
}

// input is a fabric file, and options as JSON.
type input struct {
	fabric, options []byte
	// adopted names the endpoints that the API had added, and that the next file listed.
	adopted []string
}

// node finds a node of the fabric, which may be nil.
func (a *applied) node(name string) (fabric.NodeID, bool) {
	if a == nil {
		return 0, false
	}
	return a.names.Node(name)
}

// has reports whether a node has a pipeline: it is in the fabric, which may be nil, or in the one that a rollout leaves.
func (a *applied) has(node string) bool {
	_, inLeading := a.leading().node(node)
	_, inTrailing := a.trailing().node(node)
	return inLeading || inTrailing
}

// isAgentless reports whether a node is a plain or vxlan switch, in the fabric or else in the one that a rollout leaves.
func (a *applied) isAgentless(node string) bool {
	if id, known := a.node(node); known {
		return !a.Fabric.Nodes[id].HasAgent()
	}
	return a != nil && a.change != nil && a.change.from.isAgentless(node)
}

// byFlow reports whether the scheme routes each flow by itself.
func (a *applied) byFlow() bool { return a.Summary.Scheme != plan.Labels }

// leading returns the fabric that the nodes go by: the earlier one while a rollout prepares, and else a.
func (a *applied) leading() *applied {
	if a != nil && a.change != nil && a.change.Phase == rollout.Preparing {
		return a.change.from
	}
	return a
}

// trailing returns the other fabric of a rollout, whose frames the nodes also carry, or nil if none is under way.
func (a *applied) trailing() *applied {
	switch {
	case a == nil || a.change == nil:
		return nil
	case a.change.Phase == rollout.Preparing:
		return a
	}
	return a.change.from
}

// isChangingPaths reports whether both epochs are in use.
func (a *applied) isChangingPaths() bool { return a.change != nil || a.retiring }

// isHolding reports whether the fabric, which may be nil, keeps old labels for nodes that are behind.
func (a *applied) isHolding() bool {
	return a != nil && a.change != nil && a.change.Phase == rollout.Holding
}

// hasRetreated reports whether another plan of labels can replace the fabric's, though its rollout goes on.
func (a *applied) hasRetreated() bool { return a.change != nil && a.change.Phase == rollout.Retreated }

// inSteps reports whether the fabric, which may be nil, is only a step of a change.
func (a *applied) inSteps() bool {
	return a != nil && (a.isChangingPaths() || a.scheme == rollout.Clearing || len(a.forest.Stale) > 0)
}

// isSplit reports whether some pair has no labels, as they were planned around failures that cut it off.
func (a *applied) isSplit() bool { return a.Summary.Routed < a.Summary.Demands }

func (a *applied) links() rollout.Links { return rollout.Links{Power: a.Power, Asleep: a.asleep} }

func (a *applied) name(node fabric.NodeID) string { return a.Fabric.Nodes[node].Name }

// nodeNames returns those of the nodes that have agents.
func (a *applied) nodeNames() (names []string) {
	for _, node := range a.Fabric.Nodes {
		if node.HasAgent() {
			names = append(names, node.Name)
		}
	}
	return names
}

// endpoint returns the index of one, or -1.
func (a *applied) endpoint(name string) int {
	for i := range a.Fabric.Endpoints {
		if a.Fabric.Endpoints[i].Name == name {
			return i
		}
	}
	return -1
}

// endpointNear is [applied.endpoint] for one that had an index in an earlier fabric. Edits move it only a little, and downward.
func (a *applied) endpointNear(name string, was int) int {
	for i := min(was, len(a.Fabric.Endpoints)-1); i >= 0; i-- {
		if a.Fabric.Endpoints[i].Name == name {
			return i
		}
	}
	return a.endpoint(name)
}

// localEndpoint returns nil if the node lacks it.
func (a *applied) localEndpoint(node, name string) *fabric.Endpoint {
	id, known := a.node(node)
	if !known {
		return nil
	}
	for _, i := range a.hosts.Local(id) {
		if a.Fabric.Endpoints[i].Name == name {
			return &a.Fabric.Endpoints[i]
		}
	}
	return nil
}

// portOf returns the number of a node's interface, if that has a cable.
func (a *applied) portOf(node, iface string) (fabric.Port, bool) {
	id, known := a.node(node)
	if !known {
		return 0, false
	}
	for _, plug := range a.plugs[id] {
		if plug.Near.Interface == iface {
			return plug.Near.Port, true
		}
	}
	return 0, false
}

// flowRules returns a node's rules for flows.
func (a *applied) flowRules(node string) scheduler.Rules {
	id, known := a.node(node)
	if !known {
		return scheduler.Rules{}
	}
	rules := a.flows.Rules(id, a.hosts)
	rules.List = a.narrow(id, rules.List)
	return rules
}

// growFrom adds as much of the plan's broadcast tree to some branches as closes no ring.
func (a *applied) growFrom(branches []rollout.Branch) {
	var tree []rollout.Branch
	for i, link := range a.Fabric.Links {
		if a.Fabric.JoinsSwitches(link) && a.hosts.Floods(i) {
			tree = append(tree, rollout.Branch{Link: linkName(a.Fabric, i), Ends: [2]string{a.name(link.A.Node), a.name(link.B.Node)}})
		}
	}
	a.forest = rollout.Grow(branches, tree)
	a.fences.Guarded = slices.DeleteFunc(slices.Clone(a.fences.Guarded), func(b rollout.Branch) bool {
		return slices.Contains(tree, b) && !slices.Contains(a.forest.Withheld, b)
	})
	a.withheld = nil
	for _, b := range a.forest.Withheld {
		a.withheld = append(a.withheld, a.linkIndex()[b.Link])
	}
}

// setPlan takes a plan with the same cables, or the same plan after a change of the links to avoid.
func (a *applied) setPlan(p *plan.Plan) (err error) {
	a.Plan, a.hosts = p, p.Level0()
	if len(a.avoided) > 0 {
		a.hosts, err = a.hosts.FloodingAround(a.avoided)
	}
	if err == nil && a.change != nil && len(a.change.late) > 0 {
		a.hosts = level0.Holding(a.hosts, a.change.from.Level0(), a.change.late, a.change.Phase.IsExclusive())
	}
	return err
}

// setChange is for a fabric that goes on with a rollout.
func (a *applied) setChange(change pathChange) error {
	a.change = &change
	return a.setPlan(a.Plan)
}

// linkName is the same in any fabric that has the cable.
func linkName(f *fabric.Fabric, index int) string {
	link := f.Links[index]
	return fmt.Sprintf("%s:%s-%s:%s", f.Nodes[link.A.Node].Name, link.A.Interface, f.Nodes[link.B.Node].Name, link.B.Interface)
}

func (a *applied) hasLink(name string) bool {
	_, has := a.linkIndex()[name]
	return has
}

func indexLinks(f *fabric.Fabric) func() map[string]int {
	cables := &fabric.Fabric{Nodes: f.Nodes, Links: f.Links} // so that the endpoints are not kept alive
	return sync.OnceValue(func() map[string]int {
		index := make(map[string]int, len(cables.Links))
		for i := range cables.Links {
			index[linkName(cables, i)] = i
		}
		return index
	})
}

func (a *applied) linkNames(links []int) (names []string) {
	for _, link := range links {
		names = append(names, linkName(a.Fabric, link))
	}
	return names
}

// linksNamed returns, in order, those of some links that a fabric has.
func linksNamed(f *fabric.Fabric, names []string) (links []int) {
	sorted := slices.Sorted(slices.Values(names))
	for i := 0; i < len(f.Links) && len(names) > 0; i++ {
		if _, named := slices.BinarySearch(sorted, linkName(f, i)); named {
			links = append(links, i)
		}
	}
	return links
}

// betweenSwitches returns those of some links that join two.
func betweenSwitches(f *fabric.Fabric, links []int) []int {
	return slices.DeleteFunc(slices.Clone(links), func(link int) bool { return !f.JoinsSwitches(f.Links[link]) })
}
