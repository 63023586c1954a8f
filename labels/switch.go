package labels

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Priorities in [flow.TableForward]. A switch's label rules count down from below these.
const (
	priorityPort  = 61000
	priorityFlood = 60000
)

// endpointPorts is the number of a host's port for slot 0.
const endpointPorts fabric.Port = 40000

var isMulticast = flow.Masked(flow.EthDst, groupMask, groupMask)

// port returns the number of an endpoint's port on its node.
func (p *Plan) port(endpoint int) fabric.Port {
	if port := p.fabric.Endpoints[endpoint].Port; port != 0 {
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

// exitAction is what a switch does to send a frame to a port of its graph.
func exitAction(port fabric.Port) flow.Action {
	if port == localExit {
		return flow.Goto(flow.TableDeliver)
	}
	return flow.Output(port)
}

// Table returns a node's rules in [flow.TableForward], in order of priority. On a switch they are
// the rules that its table size limits: one for each bare-metal port, one that floods, and the labels'.
func (p *Plan) Table(node fabric.NodeID) (rules []flow.Rule) {
	fromPort := func(port fabric.Port, next flow.Table) {
		rules = append(rules, rule(flow.TableForward, priorityPort, flow.All(flow.Is(flow.InPort, port)), flow.Goto(next)))
	}
	for _, endpoint := range p.local[node] {
		fromPort(p.port(endpoint), flow.TableAdmit)
	}
	v := p.vertex[node]
	if v < 0 {
		for _, up := range p.uplinks[node] {
			fromPort(up.port, flow.TableDeliver)
		}
		return rules
	}
	flood := outputs(p.floodPorts[node])
	if len(p.local[node]) > 0 {
		flood = append(flood, flow.Goto(flow.TableDeliver))
	}
	if len(flood) > 0 {
		rules = append(rules, rule(flow.TableForward, priorityFlood, flow.All(isMulticast), flood...))
	}
	for i, r := range p.book.Tables[v] {
		var match flow.Match
		if r.Mask != 0 {
			match = flow.All(flow.Masked(flow.EthDst, label(r.Value, 0), place(r.Mask)))
		}
		rules = append(rules, rule(flow.TableForward, uint16(priorityFlood-1-i), match, exitAction(r.Port)))
	}
	return rules
}
