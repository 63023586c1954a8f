package plan

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames/spelling"
)

// The values of [api.PolicyDecision.DecidedBy].
const (
	byRule    = "rule"
	byDefault = "default"
	byGuard   = "guard"
)

func describeRule(policy *fabric.Policy, index int) *api.PolicyRule {
	rule := policy.Rules[index]
	return &api.PolicyRule{Number: uint32(index + 1), Name: rule.Name, Verdict: rule.Verdict.String(), Text: spelling.Rule(rule)}
}

// decision finds a policy's say among the rules that a frame matched. It is nil if there was none.
func (p *Plan) decision(id fabric.NetworkID, matched []*flow.Rule) *api.PolicyDecision {
	at := slices.IndexFunc(matched, func(r *flow.Rule) bool { return r.Table == flow.TablePolicy })
	if at < 0 {
		return nil
	}
	return p.decisionBy(id, matched[at].Counter)
}

// Denial returns a policy's say in a drop, given the counter of the rule. It is nil if it had none, or has changed since.
func (p *Plan) Denial(id fabric.NetworkID, why flow.Reason, counter uint64) *api.PolicyDecision {
	if p.Fabric.Networks[id].Policy == nil {
		return nil
	}
	if d := p.decisionBy(id, counter); why == flow.Opaque || why == flow.Denied && d.GetDecidedBy() != byGuard {
		return d
	}
	return nil
}

// RuleName says which rule of a network's policy has a counter. It is empty if none has.
func (p *Plan) RuleName(id fabric.NetworkID, counter uint64) string {
	if d := p.Denial(id, flow.Denied, counter); d != nil {
		return NameDecider(d)
	}
	return ""
}

// NameDecider is a short form of [ExplainDecision].
func NameDecider(d *api.PolicyDecision) string {
	switch rule := d.GetRule(); {
	case rule.GetName() != "":
		return fmt.Sprintf("rule %d (%s) of %s", rule.GetNumber(), rule.GetName(), d.GetNetwork())
	case rule != nil:
		return fmt.Sprintf("rule %d of %s", rule.GetNumber(), d.GetNetwork())
	}
	return fmt.Sprintf("%s of %s", d.GetDecidedBy(), d.GetNetwork())
}

func (p *Plan) decisionBy(id fabric.NetworkID, counter uint64) *api.PolicyDecision {
	network := p.Fabric.Networks[id]
	index, counted := p.Level0().PolicyRule(id, counter)
	switch {
	case !counted || index > len(network.Policy.Rules):
		return &api.PolicyDecision{Network: network.Name, Verdict: fabric.Deny.String(), DecidedBy: byGuard}
	case index == len(network.Policy.Rules):
		return &api.PolicyDecision{Network: network.Name, Verdict: network.Policy.Default.String(), DecidedBy: byDefault}
	}
	rule := describeRule(network.Policy, index)
	return &api.PolicyDecision{Network: network.Name, Verdict: rule.GetVerdict(), DecidedBy: byRule, Rule: rule}
}

// ExplainDecision returns a decision as one line of text.
func ExplainDecision(d *api.PolicyDecision) string {
	cause := "a guard, as the packet could hide from the rules what it is"
	switch rule := d.GetRule(); {
	case rule.GetName() != "":
		cause = fmt.Sprintf("rule %d (%s): {%s}", rule.GetNumber(), rule.GetName(), rule.GetText())
	case rule != nil:
		cause = fmt.Sprintf("rule %d: {%s}", rule.GetNumber(), rule.GetText())
	case d.GetDecidedBy() == byDefault:
		cause = "default, as no rule matches"
	}
	return fmt.Sprintf("the policy of network %s says %s, by %s", d.GetNetwork(), d.GetVerdict(), cause)
}

// PolicyStatus sums the counters that nodes gave, by their names, for each rule of each policy. What a
// node has counted under an earlier policy is left out.
func (p *Plan) PolicyStatus(counters map[string]*api.Counters) (policies []*api.PolicyStatus) {
	nodes := make([][]fabric.NodeID, len(p.Fabric.Networks))
	for _, endpoint := range p.Fabric.Endpoints {
		nodes[endpoint.Network] = append(nodes[endpoint.Network], endpoint.Node)
	}
	for id, network := range p.Fabric.Networks {
		if network.Policy == nil {
			continue
		}
		status := &api.PolicyStatus{Network: network.Name, DefaultVerdict: network.Policy.Default.String()}
		for index := range network.Policy.Rules {
			status.Rules = append(status.Rules, describeRule(network.Policy, index))
		}
		slices.Sort(nodes[id])
		for _, node := range slices.Compact(nodes[id]) {
			name := p.Fabric.Nodes[node].Name
			if counters[name] == nil || counters[name].GetPartial() {
				status.Unanswered = append(status.Unanswered, name)
			}
			for counter, packets := range counters[name].GetMatched() {
				switch index, own := p.Level0().PolicyRule(fabric.NetworkID(id), counter); {
				case own && index < len(status.Rules):
					status.Rules[index].Packets += packets
				case own && index == len(status.Rules):
					status.DefaultPackets += packets
				}
			}
		}
		policies = append(policies, status)
	}
	return policies
}
