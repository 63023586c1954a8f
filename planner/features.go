package planner

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// missingFeatures returns what this planner's rules may use and an agent lacks. That is nothing unless the agent is older.
func missingFeatures(hello *api.Hello) []flow.Feature {
	var listed []flow.Feature
	for _, name := range hello.GetFeatures() {
		listed = append(listed, flow.Feature(name))
	}
	return flow.Missing(listed)
}

// checkAgentFeatures names the nodes whose agents would refuse a fabric's rules, given the [missingFeatures] of each
// by its node. It builds the pipeline of every node that misses any, so call it without the server's mutex.
func checkAgentFeatures(next *applied, missing map[string][]flow.Feature) error {
	var nodes, needed []string
	for _, node := range next.Fabric.Nodes {
		if len(missing[node.Name]) == 0 {
			continue
		}
		pipeline := next.own(node.Name, endpointStatus{allUp: true})
		before := len(needed)
		for _, feature := range pipeline.Features() {
			if slices.Contains(missing[node.Name], feature) {
				needed = append(needed, string(feature))
			}
		}
		if len(needed) > before {
			nodes = append(nodes, node.Name)
		}
	}
	if len(nodes) == 0 {
		return nil
	}
	slices.Sort(needed)
	return fmt.Errorf("%w: the agents of %s are too old for this fabric, whose rules use %s: upgrade them first",
		plan.ErrImpossible, wording.SomeOf(nodes), wording.SomeOf(slices.Compact(needed)))
}
