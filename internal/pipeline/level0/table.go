package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Priorities in [flow.TableForward]. A scheme's rules come below these.
const (
	PriorityPort  = 61000
	PriorityFlood = 60000
)

// endpointPorts is the number of a host's port for slot 0.
const endpointPorts fabric.Port = 40000

// Port returns the number of an endpoint's port on its node.
func (p *Plan) Port(endpoint int) fabric.Port {
	if port := p.Fabric.Endpoints[endpoint].Port; port != 0 {
		return port
	}
	return endpointPorts + fabric.Port(p.slots[endpoint])
}

func rule(table flow.Table, priority uint16, match flow.Match, actions ...flow.Action) flow.Rule {
	return flow.Rule{Table: table, Priority: priority, Match: match, Actions: actions}
}

func outputs(ports []fabric.Port) (actions []flow.Action) {
	for _, port := range ports {
		actions = append(actions, flow.Output(port))
	}
	return actions
}

// ExitAction is what a switch does to send a frame to a port, which may be [fabric.LocalPort].
func ExitAction(port fabric.Port) flow.Action {
	if port == fabric.LocalPort {
		return flow.Goto(flow.TableDeliver)
	}
	return flow.Output(port)
}

// Exit is [ExitAction] for a fabric that may have plain switches.
func (l *Layout) Exit(port fabric.Port) flow.Action {
	if port == fabric.LocalPort && l.HasPlain() {
		return flow.Goto(flow.TableSender)
	}
	return ExitAction(port)
}

// FloodRule is a switch's rule for broadcast.
func FloodRule(actions []flow.Action) flow.Rule {
	return rule(flow.TableForward, PriorityFlood, flow.All(isMulticast), actions...)
}

// IsFloodRule reports whether a rule is a switch's [FloodRule].
func IsFloodRule(r flow.Rule) bool {
	return r.Table == flow.TableForward && r.Priority == PriorityFlood
}

// IsSchemeRule reports whether a rule is one by which a scheme forwards.
func IsSchemeRule(r flow.Rule) bool {
	return r.Table == flow.TableForward && r.Priority < PriorityFlood
}

// Table returns a node's rules in [flow.TableForward], in order of priority. On a switch they are
// the rules that its table size limits: one for each bare-metal port, one that floods, and the scheme's.
func (p *Plan) Table(node fabric.NodeID) (rules []flow.Rule) {
	for _, endpoint := range p.local[node] {
		rules = append(rules, portRule(p.Port(endpoint), flow.TableAdmit))
	}
	if !p.IsSwitch(node) {
		return slices.Concat(rules, p.uplinkRules(node), p.scheme.Rules(node))
	}
	rules = append(p.rulesBesidePlain(node), rules...)
	flood := outputs(p.floodPorts[node])
	if len(p.local[node]) > 0 {
		flood = append(flood, flow.Goto(flow.TableDeliver))
	}
	if len(flood) > 0 {
		rules = append(rules, FloodRule(flood))
	}
	return append(rules, p.scheme.Rules(node)...)
}

func portRule(port fabric.Port, next flow.Table) flow.Rule {
	return rule(flow.TableForward, PriorityPort, flow.All(flow.Is(flow.InPort, port)), flow.Goto(next))
}

// uplinkRules take the frames from a host's cables on to delivery.
func (p *Plan) uplinkRules(host fabric.NodeID) (rules []flow.Rule) {
	if p.HasPlain() {
		return p.labelledUplinkRules(host)
	}
	for _, up := range p.Uplinks[host] {
		rules = append(rules, portRule(up.Port, flow.TableDeliver))
	}
	return rules
}

// Reserved returns how many rules of a switch's [Plan.Table] may not be the scheme's, wherever the tree
// for broadcast runs.
func (l *Layout) Reserved(node fabric.NodeID) int {
	reserved := len(l.local[node]) + 1
	if l.HasPlain() {
		reserved += 2
		for _, plug := range l.allPlugs[node] {
			if l.EntersPlain(plug) {
				reserved++
			}
		}
	}
	return reserved
}
