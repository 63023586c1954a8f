package level0

import (
	"net/netip"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// The neighbour proxy answers ARP requests and neighbour solicitations with the label of the endpoint that has
// the address, for as long as that endpoint's port is up.
func init() { register(feature{node: makeReplies, memberUp: answerFor}) }

func makeReplies(b *builder) {
	b.addMiss(flow.TableResolve)
	notRelayed := flow.Is(flow.Bucket, 0)
	b.add(flow.TableAnswer, 200, isAdvertisement.With(notRelayed, fromNowhere), flow.Answer(flow.ReplyDuplicate))
	b.add(flow.TableAnswer, 100, isAdvertisement.With(notRelayed), flow.Answer(flow.ReplySolicited))
	b.add(flow.TableAnswer, 100, isARP.With(notRelayed), flow.Answer(flow.ReplyARP))
}

// proxied returns the addresses that hosts answer for. An endpoint with further MACs answers by itself for those that
// it lists, as only it knows which is at which MAC.
func proxied(endpoint *fabric.Endpoint) []netip.Addr {
	if len(endpoint.MACs) > 0 {
		return []netip.Addr{endpoint.MAC.LinkLocal()}
	}
	return addresses(endpoint)
}

func answerFor(b *builder, member peer) {
	if !member.isReachable() {
		return
	}
	for _, addr := range proxied(member.Endpoint) {
		b.answer(member.Network, addr, member.label())
		b.out.Neighbours = append(b.out.Neighbours, flow.Neighbour{Network: networkNumber(member.Network), Addr: addr, MAC: member.label()})
	}
}

// answer has the node answer for an address.
func (b *builder) answer(network fabric.NetworkID, addr netip.Addr, mac fabric.MAC) {
	match := isRequestFor(addr).With(inNetwork(network))
	if addr.Is4() {
		b.add(flow.TableResolve, 100, match, flow.SetEthDst(mac), flow.Goto(flow.TableAnswer))
	} else {
		b.add(flow.TableResolve, 100, match, flow.SetEthDst(mac), flow.Advertise(), flow.Goto(flow.TableAnswer))
	}
}
