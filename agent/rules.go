package agent

import (
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// rulesFor returns what the fast path must hold for a pipeline, on some devices.
func rulesFor(pipeline *flow.Pipeline, devices map[fabric.Port]datapath.Device) []flow.Rule {
	present := map[fabric.Port]fabric.Port{}
	for port := range devices {
		present[port] = port
	}
	return pipeline.Renumber(present).Rules
}

// rules returns what the bridge must hold for a pipeline.
func (w wiring) rules(pipeline *flow.Pipeline) []flow.Rule {
	rules := pipeline.Renumber(w.numbers).Rules
	if !w.userspace {
		rules = withoutAdvertisements(rules)
	}
	if w.shared {
		rules = confined(rules, slices.Sorted(maps.Values(w.numbers)))
	}
	for _, port := range w.muted {
		const aboveAll = 1<<16 - 1
		rules = append(rules, flow.Rule{Priority: aboveAll, Match: flow.All(flow.Is(flow.InPort, port.Number)), Actions: []flow.Action{flow.Drop(flow.NotDropped)}})
	}
	return rules
}

// withoutAdvertisements drops the solicitations that rules would answer, in place. Open vSwitch's kernel datapath cannot
// set the fields of an advertisement, and refuses all rules if one tries.
func withoutAdvertisements(rules []flow.Rule) []flow.Rule {
	advertises := func(a flow.Action) bool { return a.Op == flow.OpAnswer && a != flow.Answer(flow.ReplyARP) }
	for i, rule := range rules {
		if slices.ContainsFunc(rule.Actions, advertises) {
			rules[i].Actions = []flow.Action{flow.Drop(flow.UnknownAddress)}
		}
	}
	return rules
}

// confined repeats for each port the rules of a switch that take frames from any, so that they leave those
// of other owners' ports alone.
func confined(rules []flow.Rule, ports []fabric.Port) []flow.Rule {
	open := func(rule flow.Rule) bool {
		_, byPort := rule.Match.Find(flow.InPort)
		return rule.Table == flow.TableForward && !byPort
	}
	if !slices.ContainsFunc(rules, open) {
		return rules
	}
	var all []flow.Rule
	for _, rule := range rules {
		if !open(rule) {
			all = append(all, rule)
			continue
		}
		for _, port := range ports {
			copied := rule
			copied.Match = rule.Match.With(flow.Is(flow.InPort, port))
			all = append(all, copied)
		}
	}
	return all
}
