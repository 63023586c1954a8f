package level0

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Guests make up IPv6 addresses in a network's open prefixes. What one sends from a new address goes to its agent,
// which has the address bound to it if no other has it. Requests for such addresses are relayed.
func init() { register(feature{network: relayOpenPrefixes, peer: reserveListed, memberUp: bindMadeUp}) }

// MaxMadeUp is how many addresses an endpoint may have made up at a time. Linux stops at as many.
const MaxMadeUp = 16

// Prober is the MAC from which an agent asks whether a guest still has an address. It asks from that MAC's
// link-local address.
var Prober = flow.ClaimSource(0)

var onlyLinkLocal = []netip.Prefix{netip.MustParsePrefix("fe80::/64")}

func (l *Layout) openPrefixes(network fabric.NetworkID) []netip.Prefix {
	if !l.Fabric.Networks[network].SLAAC {
		return onlyLinkLocal
	}
	open := slices.Clone(onlyLinkLocal)
	for _, i := range l.members[network] {
		for _, prefix := range l.Fabric.Endpoints[i].Addresses {
			isSubnet := prefix.Addr().Is6() && prefix.Addr().IsGlobalUnicast() && !prefix.IsSingleIP()
			// A prefix so short that it holds the unspecified address, or multicast ones, is no subnet.
			if isSubnet && prefix.Bits() >= 16 && !slices.Contains(open, prefix.Masked()) {
				open = append(open, prefix.Masked())
			}
		}
	}
	return outermost(open)
}

// IsOpen reports whether some open prefixes let a guest make up an address. The first of each is its routers' anycast address.
func IsOpen(open []netip.Prefix, addr netip.Addr) bool {
	return addr != Prober.LinkLocal() && slices.ContainsFunc(open, func(prefix netip.Prefix) bool { return prefix.Contains(addr) && addr != prefix.Addr() })
}

// MayMakeUp reports whether the fabric leaves an address to an endpoint: it is open, no endpoint lists it, and
// it is in no part of the prefix that is routed to another.
func (l *Layout) MayMakeUp(e *fabric.Endpoint, addr netip.Addr) bool {
	open := l.open[e.Network]
	isDelegated := func(route netip.Prefix) bool {
		return route.Contains(addr) && slices.ContainsFunc(open, func(prefix netip.Prefix) bool { return prefix.Contains(addr) && prefix.Bits() < route.Bits() })
	}
	return IsOpen(open, addr) && !slices.ContainsFunc(l.members[e.Network], func(i int) bool {
		other := &l.Fabric.Endpoints[i]
		isListed := slices.Contains(addresses(other), addr) || slices.Contains(other.Virtual, addr)
		return isListed || other.Name != e.Name && slices.ContainsFunc(other.Routes, isDelegated)
	})
}

func relayOpenPrefixes(b *builder, network fabric.NetworkID) {
	b.answer(network, Prober.LinkLocal(), Prober)
	for _, prefix := range b.open[network] {
		b.add(flow.TableResolve, 50, isSolicitation.With(inNetwork(network), flow.Within(flow.Target, prefix)), toRelay...)
	}
}

// admitNewAddresses shows the agent each way in which a guest can begin to use an address. Only a duplicate address
// probe also goes on.
func (s securedPort) admitNewAddresses() {
	s.admit(670, isAdvertisement.With(flow.Is(flow.EthDst, Prober)), s.toAgent()...)
	for _, prefix := range s.Open {
		about := flow.Within(flow.Target, prefix)
		s.admit(650, isSolicitation.With(fromNowhere, about), s.copied(s.toResolve())...)
		s.admit(550, isAdvertisement.With(about), s.toAgent()...)
		s.admit(330, isIPv6.With(flow.Within(flow.IPSrc, prefix)), s.toAgent()...)
		s.onRelay(30, prefix, s.toAgent())
	}
}

// reserveListed tells the agent of the open addresses that a peer lists, which no one may take while its port is down either.
// The link-local address of its MAC needs no fact: see [IsOfAnotherMAC].
func reserveListed(b *builder, to peer) {
	for _, prefix := range to.Addresses {
		if addr := prefix.Addr(); len(to.MACs) == 0 && IsOpen(b.open[to.Network], addr) {
			b.out.Owners = append(b.out.Owners, flow.Owner{Network: networkNumber(to.Network), Addr: addr})
		}
	}
}

// IsOfAnotherMAC reports whether an address is the link-local one of a MAC that is not an endpoint's.
func IsOfAnotherMAC(endpoint flow.Endpoint, addr netip.Addr) bool {
	o := addr.As16()
	mac := fabric.MACFrom([6]byte{o[8] ^ 2, o[9], o[10], o[13], o[14], o[15]})
	return mac.LinkLocal() == addr && mac != endpoint.MAC && !slices.Contains(endpoint.MACs, mac)
}

func bindMadeUp(b *builder, member peer) {
	if b.status.MadeUp == nil {
		return
	}
	for _, addr := range b.status.MadeUp(member.Endpoint) {
		if !IsOpen(b.open[member.Network], addr) || len(b.listing(member.Network).addresses[addr]) > 0 {
			continue
		}
		owner := flow.Owner{Network: networkNumber(member.Network), Addr: addr}
		if member.Node == b.node {
			owner.Port = b.Port(member.index)
			Bind(&b.out, b.fact(member.index), addr)
		}
		b.out.Owners = append(b.out.Owners, owner)
	}
}

// Bind adds the rules that let an endpoint use an address that it has made up.
func Bind(pipeline *flow.Pipeline, endpoint flow.Endpoint, addr netip.Addr) {
	for _, s := range securedPorts(pipeline, endpoint) {
		s.admit(600, isAdvertisement.With(flow.IsAddr(flow.Target, addr)), s.toRelay()...)
		s.pass(390, isIPv6.With(flow.IsAddr(flow.IPSrc, addr)))
		s.relayFrom(single(addr))
	}
}

// makersOf returns the members of some networks that have made up any of some addresses.
func (b *builder) makersOf(addrs []netip.Addr, networks []fabric.NetworkID) (makers []int) {
	if b.status.MadeUp == nil {
		return nil
	}
	isAmong := func(addr netip.Addr) bool { return slices.Contains(addrs, addr) }
	for _, network := range slices.Compact(slices.Clone(networks)) {
		for _, i := range b.members[network] {
			if slices.ContainsFunc(b.status.MadeUp(&b.Fabric.Endpoints[i]), isAmong) {
				makers = append(makers, i)
			}
		}
	}
	return makers
}
