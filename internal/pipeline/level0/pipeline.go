package level0

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Status is what only a running fabric knows of its endpoints. In the zero value all are up, and none has
// claimed anything.
type Status struct {
	IsUp func(*fabric.Endpoint) bool
	// Claimant names the endpoint that last announced a virtual address of a network.
	Claimant func(network string, addr netip.Addr) string
	// MadeUp returns the addresses that an endpoint's guest was the first to use. The fabric may since have ruled some out.
	MadeUp func(*fabric.Endpoint) []netip.Addr
	// Reaches is nil unless failed links have split the fabric. An endpoint that a node does not reach is down to it.
	Reaches func(from, to fabric.NodeID) bool
	// Relabelling is set while nodes change over from one plan's labels to another's. Broadcasts then come from flood
	// source ids, which are the same in both.
	Relabelling bool
}

func (s Status) isUpFor(node fabric.NodeID, endpoint *fabric.Endpoint) bool {
	return s.isUp(endpoint) && (s.Reaches == nil || s.Reaches(node, endpoint.Node))
}

func (s Status) isUp(endpoint *fabric.Endpoint) bool { return s.IsUp == nil || s.IsUp(endpoint) }

// Pipeline returns all of a node's ports and rules: its [Plan.Table], and level 0 if it is a host or
// has bare-metal endpoints. ARP and ND requests for an endpoint go unanswered unless isUp accepts its name; a
// nil isUp accepts all.
func (p *Plan) Pipeline(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	var status Status
	if isUp != nil {
		status.IsUp = func(e *fabric.Endpoint) bool { return isUp(e.Name) }
	}
	return p.newBuilder(node, status).build()
}

// Live is [Plan.Pipeline] for a running node, which also needs its next-hop groups.
func (p *Plan) Live(node fabric.NodeID, status Status) flow.Pipeline {
	b := p.newBuilder(node, status)
	b.withPaths = !p.partial
	return b.build()
}

// receivingRules are the few that a node needs for unicast frames from other nodes.
func (p *Plan) receivingRules(node fabric.NodeID) []flow.Rule {
	b := p.newBuilder(node, Status{})
	b.out.Rules = p.Table(node)
	b.addArrivals()
	return b.out.Rules
}

// receivingRulesFrom also has those that depend on who sends, for some endpoints.
func (p *Plan) receivingRulesFrom(node fabric.NodeID, senders []int) []flow.Rule {
	b := p.newBuilder(node, Status{})
	b.out.Rules = p.receivingRules(node)
	for i := 0; p.HasPlain() && i < len(senders); i++ {
		if b.InNetwork(node, p.Fabric.Endpoints[senders[i]].Network) {
			restoreSourcesOf(b, p.peer(b.find, node, senders[i]))
		}
	}
	return b.out.Rules
}

// The next three give parts of a pipeline to programs that reach a plan through package labels. The planner
// uses [Edited] and [Restated].

// Within returns a plan in which a node knows no peers but those of some networks, and has no paths.
func (p *Plan) Within(node fabric.NodeID, networks []fabric.NetworkID) *Plan {
	other, layout := *p, *p.Layout
	layout.networks, other.Layout, other.partial = slices.Clone(p.networks), &layout, true
	layout.networks[node] = slices.DeleteFunc(slices.Clone(p.networks[node]), func(n fabric.NetworkID) bool { return !slices.Contains(networks, n) })
	return &other
}

// PeerRules returns the rules that a node has for one endpoint of its networks, but for those that it shares with others.
func (p *Plan) PeerRules(node fabric.NodeID, endpoint int, up bool) []flow.Rule {
	b := p.newBuilder(node, Status{IsUp: func(*fabric.Endpoint) bool { return up }})
	b.addMember(endpoint)
	return b.out.Rules
}

// AnswerRules returns those of them that it has only while the endpoint is up.
func (p *Plan) AnswerRules(node fabric.NodeID, endpoint int) []flow.Rule {
	b := p.newBuilder(node, Status{})
	b.addWhileUp(p.peer(b.find, node, endpoint))
	return b.out.Rules
}
