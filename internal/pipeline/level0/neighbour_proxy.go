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
	b.add(flow.TableAnswer, 200, isAdvertisement.With(fromNowhere), flow.Answer(flow.ReplyDuplicate))
	b.add(flow.TableAnswer, 100, isAdvertisement, flow.Answer(flow.ReplySolicited))
	b.add(flow.TableAnswer, 100, isARP, flow.Answer(flow.ReplyARP))
}

func answerFor(b *builder, member peer) {
	for _, addr := range member.Virtual {
		b.share(virtualAddress{network: member.Network, addr: addr})
	}
	if !member.isReachable() {
		return
	}
	for _, addr := range addresses(member.Endpoint) {
		b.addNeighbour(member.Network, addr, member.label())
	}
}

// addNeighbour has the node answer for an address, and tells its agent so.
func (b *builder) addNeighbour(network fabric.NetworkID, addr netip.Addr, mac fabric.MAC) {
	match := isRequestFor(addr).With(inNetwork(network))
	if addr.Is4() {
		b.add(flow.TableResolve, 100, match, flow.SetEthDst(mac), flow.Goto(flow.TableAnswer))
	} else {
		b.add(flow.TableResolve, 100, match, flow.SetEthDst(mac), flow.Advertise(), flow.Goto(flow.TableAnswer))
	}
	b.out.Neighbours = append(b.out.Neighbours, flow.Neighbour{Network: networkNumber(network), Addr: addr, MAC: mac})
}

// virtualAddress is shared by the endpoints that list it.
type virtualAddress struct {
	network fabric.NetworkID
	addr    netip.Addr
}

// label returns that of the address's holder, or 0 if the node reaches none.
func (v virtualAddress) label(b *builder) fabric.MAC {
	if !b.InNetwork(b.node, v.network) {
		return 0
	}
	if b.holders[v.network] == nil {
		b.holders[v.network] = b.Holders(v.network, b.status.seenFrom(b.node))
	}
	index, held := b.holders[v.network][v.addr]
	if !held {
		return 0
	}
	if holder := b.peer(b.find, b.node, index); holder.isReachable() {
		return holder.label()
	}
	return 0
}

func (v virtualAddress) version(b *builder) uint64 { return uint64(v.label(b)) }

func (v virtualAddress) addTo(b *builder) {
	if label := v.label(b); label != 0 {
		b.addNeighbour(v.network, v.addr, label)
	}
}

// Holders returns the endpoint that each virtual address of a network leads to: of those that list it and are
// up, the one that claimed it, or else the first.
func (l *Layout) Holders(network fabric.NetworkID, status Status) map[netip.Addr]int {
	holders := map[netip.Addr]int{}
	for _, i := range l.members[network] {
		e := &l.Fabric.Endpoints[i]
		for _, addr := range e.Virtual {
			_, held := holders[addr]
			claimed := status.Claimant != nil && status.Claimant(l.Fabric.Networks[network].Name, addr) == e.Name
			if status.isUp(e) && (claimed || !held) {
				holders[addr] = i
			}
		}
	}
	return holders
}
