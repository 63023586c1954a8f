package level0

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
)

// Verify checks broadcast, and runs nodes' pipelines from the request for each peer's address to the
// frame's arrival there, until it has checked the given number of [Layout.Peerings]. flows returns a
// node's rules in [flow.TableFlow], and routed tells which pairs of nodes should have a path.
func (p *Plan) Verify(ctx context.Context, peerings int, flows func(fabric.NodeID) []flow.Rule, routed func(src, dst fabric.NodeID) bool) error {
	sender, everyone := fabric.NodeID(-1), slices.Concat(p.members...)
	network := verify.NewNetwork(p.Fabric, p.Plugs, func(node fabric.NodeID) []flow.Rule {
		if node == sender {
			b := p.newBuilder(node, Status{})
			b.allowAll = true
			return append(b.build().Rules, flows(node)...)
		}
		return p.receivingRulesFrom(node, everyone)
	})
	if err := p.verifyFlood(network); err != nil {
		return err
	}
	for node := 0; node < len(p.local) && peerings > 0; node++ {
		network.Forget(sender)
		sender = fabric.NodeID(node)
		network.Forget(sender)
		senders := map[fabric.NetworkID][]int{}
		for _, i := range p.local[node] {
			senders[p.Fabric.Endpoints[i].Network] = append(senders[p.Fabric.Endpoints[i].Network], i)
		}
		for peer := range p.peers(sender) {
			if to := peer.Node; to != sender && !routed(sender, to) {
				continue
			}
			// The node's endpoints take turns, so that each one's own rules are used.
			candidates := senders[peer.Network]
			from := candidates[peerings%len(candidates)]
			if from == peer.index {
				from = candidates[(peerings+1)%len(candidates)]
			}
			if err := p.verifyPeer(network, from, peer, true); err != nil {
				return fmt.Errorf("from %s to %s: %w", p.Fabric.Endpoints[from].Name, peer.Name, err)
			}
			peerings--
			if peerings == 0 {
				break
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

func (p *Plan) verifyFlood(network *verify.Network) error {
	for _, places := range p.floodPlaces() {
		if err := network.ExpectFlood(places); err != nil {
			return err
		}
	}
	return nil
}

// VerifyEndpoint follows frames both ways between an endpoint and a few of its peers, where cables join them.
// A scheme that routes by flow need have no routes.
func (p *Plan) VerifyEndpoint(endpoint int) error {
	const sampled = 3
	find, members := p.scheme.Finder(), p.members[p.Fabric.Endpoints[endpoint].Network]
	for n := range min(sampled, len(members)) {
		other := members[n*len(members)/min(sampled, len(members))]
		for _, pair := range [][2]int{{endpoint, other}, {other, endpoint}} {
			src, dst := &p.Fabric.Endpoints[pair[0]], &p.Fabric.Endpoints[pair[1]]
			to := p.peer(find, src.Node, pair[1])
			if !to.isReachable() {
				continue
			}
			network := verify.NewNetwork(p.Fabric, p.Plugs, func(node fabric.NodeID) []flow.Rule {
				if node != src.Node {
					return p.receivingRulesFrom(node, pair[:1])
				}
				b := p.newBuilder(node, Status{})
				b.allowAll = true
				b.addOwn(pair[:1], []fabric.NetworkID{src.Network})
				b.addMember(pair[1])
				b.addShares()
				return b.out.Rules
			})
			routed := src.Node == dst.Node || p.source(find, pair[0]) == 0
			if err := p.verifyPeer(network, pair[0], to, routed); err != nil {
				return fmt.Errorf("from %s to %s: %w", src.Name, dst.Name, err)
			}
		}
	}
	return nil
}

// floodPlaces returns, for each component, the switch ports by which its hosts send and get broadcasts.
func (p *Plan) floodPlaces() map[fabric.NodeID][]verify.Place {
	places := map[fabric.NodeID][]verify.Place{}
	for id, node := range p.Fabric.Nodes {
		if node.Role != fabric.Host {
			continue
		}
		for _, component := range p.componentsAt(fabric.NodeID(id)) {
			far := p.Plugs.At(fabric.NodeID(id), p.floodUplink(fabric.NodeID(id), component).Port).Far
			places[component] = append(places[component], verify.Place{Node: far.Node, Port: far.Port})
		}
	}
	return places
}

// verifyPeer does as a guest would: it asks for an address, and sends to the MAC of the answer. Unless it is routed,
// the frame must wait at the agent, and is then handed straight to the peer's host.
func (p *Plan) verifyPeer(network *verify.Network, from int, to peer, routed bool) error {
	if from == to.index {
		return nil
	}
	src, dst := &p.Fabric.Endpoints[from], &p.Fabric.Endpoints[to.index]
	source := verify.Place{Node: src.Node, Port: p.Port(from)}
	target := proxied(dst)[0]
	asker := frames.Party{MAC: src.MAC, Addr: src.MAC.LinkLocal()}
	if target.Is4() {
		asker.Addr = netip.IPv4Unspecified()
	}
	answers := network.Send(source, frames.AddressRequest(asker, target)).Arrivals
	if len(answers) != 1 || answers[0].Place != source {
		return fmt.Errorf("the request for %s gets no answer", target)
	}
	frame := frames.Plain(src.MAC, frames.Src(answers[0].Frame))
	if !routed {
		held := network.Send(source, frame).Arrivals
		if len(held) != 1 || held[0].Place != (verify.Place{Node: src.Node, Port: flow.AgentPort}) {
			return errors.New("a frame without a path does not go to the agent")
		}
		if p.IsSwitch(dst.Node) {
			return nil // only a flow's own rule takes it on to delivery
		}
		source, frame = verify.Place{Node: dst.Node, Port: p.Uplinks[dst.Node][0].Port}, held[0].Frame
	}
	return network.Expect(source, frame, verify.Place{Node: dst.Node, Port: p.Port(to.index)}, dst.MAC)
}
