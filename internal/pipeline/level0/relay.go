package level0

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Only guests know who has a virtual address just now. So hosts relay the requests for one, and the reply of whoever
// has it, as a bridge would. That takes no state, and so neither planner nor agent. Guests learn from what is relayed,
// and [flow.TableAnswer] therefore lets it pass only from its sender's own addresses.
func init() { register(feature{node: relayNothingElse, peer: relayRequestsFor}) }

// relayMark is in [flow.Bucket] while a frame is on its way to being relayed.
const relayMark = 1

var (
	isRelayed = flow.Is(flow.Bucket, relayMark)
	toRelay   = []flow.Action{flow.SetBucket(relayMark), flow.Goto(flow.TableAnswer)}
)

// relayed returns the listed addresses that an endpoint answers for by itself.
func relayed(endpoint *fabric.Endpoint) []netip.Addr {
	if len(endpoint.MACs) == 0 {
		return endpoint.Virtual
	}
	own := slices.DeleteFunc(addresses(endpoint), func(addr netip.Addr) bool { return addr == endpoint.MAC.LinkLocal() })
	return append(own, endpoint.Virtual...)
}

func relayNothingElse(b *builder) {
	b.add(flow.TableAnswer, 10, flow.All(isRelayed), flow.Drop(flow.SpoofedIP))
}

func relayRequestsFor(b *builder, to peer) {
	for _, addr := range relayed(to.Endpoint) {
		b.share(relayedAddress{network: to.Network, addr: addr})
	}
}

// relayedAddress is shared by the endpoints that list it.
type relayedAddress struct {
	network fabric.NetworkID
	addr    netip.Addr
}

func (r relayedAddress) version(b *builder) uint64 {
	if !b.InNetwork(b.node, r.network) {
		return 0
	}
	return versionIf(slices.ContainsFunc(b.listing(r.network).addresses[r.addr], func(i int) bool {
		to := b.peer(b.find, b.node, i)
		return to.isReachable() && !slices.Contains(proxied(to.Endpoint), r.addr)
	}))
}

func (r relayedAddress) addTo(b *builder) {
	b.add(flow.TableResolve, 100, isRequestFor(r.addr).With(inNetwork(r.network)), toRelay...)
	if r.addr.Is6() {
		b.out.Owners = append(b.out.Owners, flow.Owner{Network: networkNumber(r.network), Addr: r.addr})
	}
}

// admitClaims lets the endpoint announce some addresses, and reply for them. The agent gets copies, also of its
// duplicate address probes, only so that users can be shown who holds each.
func (s securedPort) admitClaims(addrs netip.Prefix) {
	const arpReply = 2
	from, about := flow.Within(flow.IPSrc, addrs), flow.Within(flow.Target, addrs)
	if addrs.Addr().Is4() {
		s.admit(750, isARPRequest.With(from, about), s.copied(s.toRelay())...)
		s.admit(750, isARP.With(flow.Is(flow.ARPOp, arpReply), from), s.copied(s.toRelay())...)
		return
	}
	s.admit(660, isSolicitation.With(fromNowhere, about), s.copied(s.toResolve())...)
	s.admit(600, isAdvertisement.With(about), s.copied(s.toRelay())...)
}

func (s securedPort) toRelay() []flow.Action {
	return append([]flow.Action{flow.SetNetwork(s.Network)}, toRelay...)
}

// relayFromOnly takes the endpoint's own addresses. Routes do not count: a router could else speak for its neighbours.
func (s securedPort) relayFromOnly(own []netip.Prefix) {
	for _, prefix := range append(own, single(netip.IPv4Unspecified()), single(netip.IPv6Unspecified())) {
		s.relayFrom(prefix)
	}
}

func (s securedPort) relayFrom(source netip.Prefix) {
	s.onRelay(50, source, append([]flow.Action{flow.SetBucket(s.mark)}, s.onTo(flow.TableRoute)...))
}

// onRelay adds a rule for what the endpoint would have relayed from some addresses.
func (s securedPort) onRelay(priority uint16, source netip.Prefix, actions []flow.Action) {
	kind := isIPv6
	if source.Addr().Is4() {
		kind = isARP
	}
	match := kind.With(flow.Is(flow.InPort, s.Port), isRelayed, flow.Is(flow.EthSrc, s.from), flow.Within(flow.IPSrc, source))
	s.out.Rules = append(s.out.Rules, rule(flow.TableAnswer, priority, match, actions...))
}

// listing has the endpoints of a network that list each address, and each further MAC.
type listing struct {
	addresses map[netip.Addr][]int
	macs      map[fabric.MAC][]int
}

func (b *builder) listing(network fabric.NetworkID) *listing {
	if b.lists[network] != nil {
		return b.lists[network]
	}
	l := &listing{addresses: map[netip.Addr][]int{}, macs: map[fabric.MAC][]int{}}
	for _, i := range b.members[network] {
		e := &b.Fabric.Endpoints[i]
		for _, addr := range append(addresses(e), e.Virtual...) {
			l.addresses[addr] = append(l.addresses[addr], i)
		}
		for _, mac := range e.MACs {
			l.macs[mac] = append(l.macs[mac], i)
		}
	}
	b.lists[network] = l
	return l
}

// Replier returns the endpoint whose guest is expected to reply to a relayed request, or nil.
func (l *Layout) Replier(network fabric.NetworkID, addr netip.Addr, status Status) *fabric.Endpoint {
	if holder, held := l.Holders(network, status)[addr]; held {
		return &l.Fabric.Endpoints[holder]
	}
	for _, i := range l.members[network] {
		e := &l.Fabric.Endpoints[i]
		if slices.Contains(addresses(e), addr) || status.MadeUp != nil && slices.Contains(status.MadeUp(e), addr) {
			return e
		}
	}
	return nil
}

// Holders returns the endpoint that users are shown for each virtual address of a network: of those that list it and
// are up, the one that last spoke for it, or else the first. No rule depends on it.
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
