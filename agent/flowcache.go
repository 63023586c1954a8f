package agent

import (
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

// cacheMisleads reports whether Open vSwitch's datapath cache must be emptied before a change is acknowledged. Left
// alone, it follows within milliseconds, and emptying it costs every bridge of the machine its cached flows.
//
// A denied packet must not outlive its rule. Where Open vSwitch forwards, other nodes also act on the
// acknowledgement of a new path. Neither is at stake when endpoints only come or go.
func cacheMisleads(before, after *flow.Pipeline, active Datapath, portsChanged bool) bool {
	oldPolicy, newPolicy := policyCounters(before), policyCounters(after)
	if portsChanged || endpointRules(before) != endpointRules(after) {
		return replaced(oldPolicy, newPolicy) || active == OVS && replaced(labelsInUse(before), labelsInUse(after))
	}
	return active == OVS || !slices.Equal(oldPolicy, newPolicy)
}

// endpointRules counts the rules that are there for the sake of some endpoint, on this node or another.
func endpointRules(pipeline *flow.Pipeline) (count int) {
	for i := range pipeline.Rules {
		if table := pipeline.Rules[i].Table; table != flow.TableForward && table != flow.TablePolicy && !table.Spec().OnDemand {
			count++
		}
	}
	return count
}

// policyCounters stands for a pipeline's policies, as any change of one gives all its rules new counters.
func policyCounters(pipeline *flow.Pipeline) (counters []uint64) {
	for _, rule := range pipeline.Rules {
		if rule.Counter != 0 {
			counters = append(counters, rule.Counter)
		}
	}
	return counters
}

// labelsInUse stands for the paths on which a node sends frames.
func labelsInUse(pipeline *flow.Pipeline) (labels []uint64) {
	for _, rule := range pipeline.Rules {
		for _, action := range rule.Actions {
			if rule.NextHops != 0 && action.Op == flow.OpSetEthDst {
				labels = append(labels, action.Arg)
			}
		}
	}
	return labels
}

// replaced reports whether something has gone, and something else has come.
func replaced[T comparable](before, after []T) bool {
	const gone, come = 1, 2
	seen := make(map[T]int, len(before))
	for _, item := range before {
		seen[item] = gone
	}
	for _, item := range after {
		seen[item] |= come
	}
	anyGone, anyCome := false, false
	for _, where := range seen {
		anyGone = anyGone || where == gone
		anyCome = anyCome || where == come
	}
	return anyGone && anyCome
}
