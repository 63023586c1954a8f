package labels

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/frames"
	"github.com/tinyfib/tinyfib/internal/verify"
)

// Verify checks the rules themselves, not the search that made them. On the switches it covers every
// label that any host may use, and broadcast. At level 0 it runs nodes' pipelines, from the question
// for each peer's address to the frame's arrival there, until it has checked the given number of
// [Plan.Peerings]. It does not look at table sizes, or mind demands that have no path.
// It tells progress what share of the switches' labels it has checked.
func (p *Plan) Verify(ctx context.Context, peerings int, progress func(done float64)) error {
	tables := make([][]flow.Rule, len(p.fabric.Nodes))
	for _, node := range p.switches {
		tables[node] = p.Table(node)
	}
	if err := verify.Classes(ctx, p.fabric, p.plugs, tables, p.claim(), progress); err != nil {
		return err
	}
	sender := fabric.NodeID(-1)
	network := verify.NewNetwork(p.fabric, p.plugs, func(node fabric.NodeID) []flow.Rule {
		if node == sender {
			return p.Pipeline(node, nil).Rules
		}
		return p.receivingRules(node)
	})
	for _, places := range p.floodPlaces() {
		if err := network.ExpectFlood(places); err != nil {
			return err
		}
	}
	for node := 0; node < len(p.local) && peerings > 0; node++ {
		network.Forget(sender)
		sender = fabric.NodeID(node)
		network.Forget(sender)
		senders := map[fabric.NetworkID][]int{}
		for _, i := range p.local[node] {
			senders[p.fabric.Endpoints[i].Network] = append(senders[p.fabric.Endpoints[i].Network], i)
		}
		for peer := range p.peers(sender) {
			// The node's endpoints take turns, so that each one's own rules are used.
			candidates := senders[p.fabric.Endpoints[peer.endpoint].Network]
			from := candidates[peerings%len(candidates)]
			if from == peer.endpoint {
				from = candidates[(peerings+1)%len(candidates)]
			}
			if err := p.verifyPeer(network, from, peer); err != nil {
				return fmt.Errorf("from %s to %s: %w", p.fabric.Endpoints[from].Name, p.fabric.Endpoints[peer.endpoint].Name, err)
			}
			if peerings--; peerings == 0 {
				break
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

func (p *Plan) claim() verify.Claim {
	claim := verify.Claim{ExitMask: place(p.exitMask()), EndpointMask: slotMask}
	var vertices []int32
	type list struct {
		first *uint64
		size  int
	}
	placed := map[list][]fabric.MAC{}
	for v, dest := range p.book.Dests {
		if len(p.graph.Exits[v]) == 0 {
			continue
		}
		shared := list{&dest.Variants[0], len(dest.Variants)}
		if placed[shared] == nil {
			for _, variant := range dest.Variants {
				placed[shared] = append(placed[shared], place(variant))
			}
		}
		class := verify.Class{Switch: p.switches[v], Base: label(dest.Base, 0), Variants: placed[shared]}
		for exit, port := range p.graph.Exits[v] {
			class.Exits = append(class.Exits, verify.Exit{Bits: place(uint64(exit)), Action: exitAction(port)})
		}
		claim.Classes, vertices = append(claim.Classes, class), append(vertices, int32(v))
	}
	claim.Offered = func(from, to int, set []uint64) { p.book.Offered(vertices[from], vertices[to], set) }
	return claim
}

// floodPlaces returns, for each component, the switch ports by which its hosts send and get broadcasts.
func (p *Plan) floodPlaces() map[int32][]verify.Place {
	places := map[int32][]verify.Place{}
	for id, node := range p.fabric.Nodes {
		if node.Role != fabric.Host {
			continue
		}
		for _, component := range p.componentsAt(fabric.NodeID(id)) {
			far := p.plugs.At(fabric.NodeID(id), p.floodUplink(fabric.NodeID(id), component).port).Far
			places[component] = append(places[component], verify.Place{Node: far.Node, Port: far.Port})
		}
	}
	return places
}

// verifyPeer does as a guest would: it asks for an address, and sends to the MAC of the answer.
func (p *Plan) verifyPeer(network *verify.Network, from int, to peer) error {
	if from == to.endpoint {
		return nil
	}
	src, dst := &p.fabric.Endpoints[from], &p.fabric.Endpoints[to.endpoint]
	source := verify.Place{Node: src.Node, Port: p.port(from)}
	target := addresses(dst)[0]
	asker := frames.Party{MAC: src.MAC, Addr: src.MAC.LinkLocal()}
	if target.Is4() {
		asker.Addr = netip.IPv4Unspecified()
	}
	answers := network.Send(source, frames.Question(asker, target)).Arrivals
	if len(answers) != 1 || answers[0].Place != source {
		return fmt.Errorf("the question for %s gets no answer", target)
	}
	frame := frames.Plain(src.MAC, frames.Src(answers[0].Frame))
	return network.Expect(source, frame, verify.Place{Node: dst.Node, Port: p.port(to.endpoint)}, dst.MAC)
}
