package level0

import (
	"iter"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// An endpoint's further MAC has a slot of its own, so that the far end can restore it, and an alias: its flood source
// id. Where several endpoints list a MAC, each agent sees from their floods which of them uses it, as a bridge would.
func init() {
	register(feature{endpoint: floodFromFurtherMACs, peer: routeToFurtherMACs, memberUp: shareFurtherMACs})
}

// macMark is in [flow.Bucket] for the frames from an endpoint's nth further MAC, whose source may have become a label.
func macMark(n int) uint32 { return relayMark + 1 + uint32(n) }

func allMACs(endpoint *fabric.Endpoint) iter.Seq[fabric.MAC] {
	return func(yield func(fabric.MAC) bool) {
		more := yield(endpoint.MAC)
		for i := 0; more && i < len(endpoint.MACs); i++ {
			more = yield(endpoint.MACs[i])
		}
	}
}

func (l *Layout) alias(endpoint int, mac fabric.MAC) fabric.MAC {
	id := l.identity(endpoint)
	return identity{Network: id.Network + " " + id.MAC.String(), MAC: mac}.floodSource()
}

// at returns a reachable peer as if one of its further MACs were its own.
func (b *builder) at(to peer, mac fabric.MAC) peer {
	endpoint, slot := *to.Endpoint, fabric.MAC(b.furtherSlots[b.alias(to.index, mac)])
	endpoint.MAC = mac
	further := peer{Endpoint: &endpoint, index: to.index}
	for _, hop := range to.nextHops {
		further.nextHops = append(further.nextHops, nextHop{label: hop.label&^SlotMask | slot, port: hop.port, departure: hop.departure})
	}
	return b.held(further)
}

// floodFromFurtherMACs adds to each of the endpoint's rules that flood one for each further MAC.
func floodFromFurtherMACs(b *builder, index int, fact flow.Endpoint) {
	for n, mac := range fact.MACs {
		flood := b.floodOutRule(index, b.alias(index, mac), mac)
		flood.Match = flood.Match.With(flow.Is(flow.Bucket, macMark(n)))
		actions := slices.Insert(flood.Actions, 1, flow.Output(flow.AgentPort))
		b.add(flood.Table, flood.Priority+1, flood.Match, actions...)
		for i := 0; fact.Snooped && i < len(frames.FloodedGroups); i++ {
			b.add(flood.Table, priorityLinkLocalGroups+1, flood.Match.With(toGroups(frames.FloodedGroups[i])...), actions...)
		}
	}
}

func routeToFurtherMACs(b *builder, member peer) {
	for _, mac := range member.MACs {
		to, alias := b.at(member, mac), b.alias(member.index, mac)
		b.route(to, alias)
		b.spread(to)
		b.share(furtherMAC{network: to.Network, mac: mac})
		b.out.Owners = append(b.out.Owners, flow.Owner{Network: networkNumber(to.Network), MAC: mac, Alias: alias})
		if to.Node != b.node {
			flood := b.floodInRule(to, alias)
			b.add(flood.Table, flood.Priority, flood.Match, slices.Insert(flood.Actions, 0, flow.Output(flow.AgentPort))...)
		}
	}
}

func shareFurtherMACs(b *builder, member peer) {
	for i := 0; member.isReachable() && i < len(member.MACs); i++ {
		b.share(furtherMAC{network: member.Network, mac: member.MACs[i]})
	}
}

// furtherMAC is shared by the endpoints that list it.
type furtherMAC struct {
	network fabric.NetworkID
	mac     fabric.MAC
}

// user returns where the MAC leads until an agent knows better: to the first of them that is up, or else the first.
func (f furtherMAC) user(b *builder) (user peer) {
	if !b.InNetwork(b.node, f.network) {
		return peer{}
	}
	for _, i := range b.listing(f.network).macs[f.mac] {
		to := b.peer(b.find, b.node, i)
		switch {
		case !to.isReachable():
		case b.status.isUpFor(b.node, to.Endpoint):
			return b.at(to, f.mac)
		case !user.isReachable():
			user = b.at(to, f.mac)
		}
	}
	return user
}

func (f furtherMAC) version(b *builder) uint64 {
	if user := f.user(b); user.isReachable() {
		return uint64(b.alias(user.index, f.mac))
	}
	return 0
}

func (f furtherMAC) addTo(b *builder) { b.route(f.user(b), f.mac) }
