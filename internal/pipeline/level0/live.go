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
}

func (s Status) isUp(endpoint *fabric.Endpoint) bool { return s.IsUp == nil || s.IsUp(endpoint) }

// Holders returns the endpoint that each virtual address of a network leads to: of those that list it and are
// up, the one that claimed it, or else the first.
func (l *Layout) Holders(network fabric.NetworkID, status Status) map[netip.Addr]int {
	holders := map[netip.Addr]int{}
	for _, i := range l.members[network] {
		e := &l.Fabric.Endpoints[i]
		for _, addr := range e.Virtual {
			_, held := holders[addr]
			if status.isUp(e) && (!held || status.Claimant != nil && status.Claimant(l.Fabric.Networks[network].Name, addr) == e.Name) {
				holders[addr] = i
			}
		}
	}
	return holders
}

// Live is [Plan.Pipeline] for a running node, which also needs its paths.
func (p *Plan) Live(node fabric.NodeID, status Status) flow.Pipeline {
	pipeline := p.withPolicies(node, p.withoutPolicies(node, status))
	if p.partial {
		return pipeline
	}
	var others []fabric.NodeID
	for _, network := range p.networks[node] {
		for _, i := range p.members[network] {
			others = append(others, p.Fabric.Endpoints[i].Node)
		}
	}
	slices.Sort(others)
	for _, other := range slices.Compact(others) {
		pipeline.Paths = append(pipeline.Paths, p.PathsTo(node, other)...)
	}
	return pipeline
}

// Within returns a plan in which a node knows no peers but those of some networks, and has no paths.
func (p *Plan) Within(node fabric.NodeID, networks []fabric.NetworkID) *Plan {
	other, layout := *p, *p.Layout
	layout.networks, other.Layout, other.partial = slices.Clone(p.networks), &layout, true
	layout.networks[node] = slices.DeleteFunc(slices.Clone(p.networks[node]), func(n fabric.NetworkID) bool { return !slices.Contains(networks, n) })
	return &other
}

// PathsTo returns the part of a live node's [flow.Pipeline.Paths] that leads to a node which shares a network
// with it: one entry, or none.
func (p *Plan) PathsTo(node, other fabric.NodeID) [][]flow.Path {
	if node == other {
		return nil
	}
	if paths := p.scheme.Paths(node, other); paths != nil {
		return [][]flow.Path{paths}
	}
	return nil
}

// Destination returns the node that a label leads to.
func (p *Plan) Destination(label fabric.MAC) (fabric.NodeID, bool) {
	at, ok := p.seatOf(label)
	return at.node, ok
}

// PeerRules returns the rules that a node has for one endpoint of its networks, but for virtual addresses.
func (p *Plan) PeerRules(node fabric.NodeID, endpoint int, up bool) (rules []flow.Rule) {
	to, ok := p.peer(p.scheme.Finder(), node, endpoint)
	if !ok {
		return nil
	}
	if up {
		rules = p.answerRules(to)
	}
	return p.appendRouteRules(rules, node, to)
}

// AnswerRules returns those of them that it has only while the endpoint is up.
func (p *Plan) AnswerRules(node fabric.NodeID, endpoint int) []flow.Rule {
	if to, ok := p.peer(p.scheme.Finder(), node, endpoint); ok {
		return p.answerRules(to)
	}
	return nil
}

func (p *Plan) answerRules(to peer) []flow.Rule {
	e := &p.Fabric.Endpoints[to.endpoint]
	return appendResolveRules(nil, e.Network, addresses(e), to.ways[0].label)
}

// WithoutLLDP narrows a switch's rule so that it forwards no LLDP, which would else take a rule to drop.
// All that is to be flooded comes from a tag, and all else is unicast or has a VLAN tag.
func WithoutLLDP(r flow.Rule) flow.Rule {
	dst, _ := r.Match.Find(flow.EthDst)
	switch _, tagged := r.Match.Find(flow.Tag); {
	case IsFloodRule(r):
		r.Match = r.Match.With(flow.Masked(flow.EthSrc, tagMark, tagMask))
	case IsSchemeRule(r) && !tagged:
		r.Match = r.Match.With(flow.Masked(flow.EthDst, fabric.MAC(dst.Value.Lo), fabric.MAC(dst.Mask.Lo)|groupMask))
	}
	return r
}

// InEpoch narrows a switch's rule of labels to those of one epoch.
func InEpoch(r flow.Rule, epoch bool) flow.Rule {
	dst, _ := r.Match.Find(flow.EthDst)
	bit := Place(EpochBit)
	r.Match = r.Match.With(flow.Masked(flow.EthDst, fabric.MAC(dst.Value.Lo)|Label(Epoch(epoch), 0)&bit, fabric.MAC(dst.Mask.Lo)|bit))
	return r
}
