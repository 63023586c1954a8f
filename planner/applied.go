package planner

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// applied is a fabric as the planner holds it. It does not change once it is committed.
type applied struct {
	*plan.Plan
	// hosts is the plan's level 0, with broadcast kept off the links of avoided.
	hosts   *level0.Plan
	avoided []int
	names   rpc.EndpointReader
	plugs   cabling.Index
	options *api.PlanOptions
	// dynamic tells, by endpoint, those that the API has added from those of the file.
	dynamic []bool
	// previous is what a rollback applies.
	previous input
	// traffic is nil unless the scheme routes by flow.
	traffic *traffic

	// rollout is nil unless nodes are changing over from another plan.
	rollout *rollout
	// asleep lists the links that are set down. The plan uses none of them.
	asleep    []int
	keptAwake bool
	// clearing keeps the scheme's rules from the switches, while nodes may hold another scheme's.
	clearing bool

	// branches are the links that broadcast may be crossing, and stale those of them that the plan has given
	// up, with their indexes. withheld lists, in order, the plan's links that are not among them yet.
	branches []branch
	stale    map[branch]int
	withheld []int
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

// byFlow reports whether the scheme routes each flow by itself.
func (a *applied) byFlow() bool { return a.traffic != nil }

// leading returns the fabric that the nodes go by: the earlier one while a rollout prepares, and else a.
func (a *applied) leading() *applied {
	if a != nil && a.rollout != nil && a.rollout.preparing {
		return a.rollout.from
	}
	return a
}

// trailing returns the other fabric of a rollout, whose frames the nodes also carry, or nil if none is under way.
func (a *applied) trailing() *applied {
	switch {
	case a == nil || a.rollout == nil:
		return nil
	case a.rollout.preparing:
		return a
	}
	return a.rollout.from
}

// inSteps reports whether the fabric, which may be nil, is only a step of a change.
func (a *applied) inSteps() bool {
	return a != nil && (a.rollout != nil || a.clearing || len(a.stale) > 0)
}

func (a *applied) name(node fabric.NodeID) string { return a.Fabric.Nodes[node].Name }

// endpoint returns the index of one, or -1.
func (a *applied) endpoint(name string) int {
	for i := range a.Fabric.Endpoints {
		if a.Fabric.Endpoints[i].Name == name {
			return i
		}
	}
	return -1
}

// flowRules returns a node's rules for flows, and their revision.
func (a *applied) flowRules(node string) ([]flow.Rule, uint64) {
	if id, known := a.node(node); known && a.traffic != nil {
		rules, revision := a.traffic.board.rules(id)
		return a.narrow(id, rules), revision
	}
	return nil, 0
}

func (a *applied) isUrgent(node string, revision uint64) bool {
	id, known := a.node(node)
	return known && a.traffic != nil && a.traffic.board.isUrgent(id, node, revision)
}

// setPlan takes a plan with the same cables.
func (a *applied) setPlan(p *plan.Plan) (err error) {
	if a.Plan, a.hosts = p, p.Level0(); len(a.avoided) > 0 {
		a.hosts, err = a.hosts.FloodingAround(a.avoided)
	}
	return err
}

// linkName is the same in any fabric that has the cable.
func linkName(f *fabric.Fabric, index int) string {
	link := f.Links[index]
	return fmt.Sprintf("%s:%s-%s:%s", f.Nodes[link.A.Node].Name, link.A.Interface, f.Nodes[link.B.Node].Name, link.B.Interface)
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
