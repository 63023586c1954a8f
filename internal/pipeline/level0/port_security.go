package level0

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

// Port security lets an endpoint send only as itself, and marks its frames with its network.
func init() { register(feature{endpoint: securePort}) }

// withoutAddress is what an endpoint must send before it has an address: DHCP, router solicitations, and listener
// reports of both versions.
var withoutAddress = []flow.Match{
	isIPv4.With(flow.IsAddr(flow.IPSrc, netip.IPv4Unspecified()), flow.Is(flow.IPProto, flow.ProtoUDP), flow.Is(flow.SrcPort, 68), flow.Is(flow.DstPort, 67)),
	isICMPv6(133).With(fromNowhere), isICMPv6(131).With(fromNowhere), isICMPv6(143).With(fromNowhere),
}

// securedPort writes one endpoint's rules in [flow.TableAdmit].
type securedPort struct {
	*builder
	flow.Endpoint
	// next is where the frames go that the endpoint may send to others.
	next flow.Table
}

// securePort puts plain traffic as early as it can, as the fast path tries the rules in order of priority.
func securePort(b *builder, index int, fact flow.Endpoint) {
	endpoint := &b.Fabric.Endpoints[index]
	s := securedPort{builder: b, Endpoint: fact, next: b.afterAdmit(endpoint.Network)}
	port := flow.Is(flow.InPort, fact.Port)

	b.add(flow.TableAdmit, 900, flow.All(port, flow.Tagged(0, 0)), flow.Drop(flow.TaggedFrame))
	sources := slices.Clone(endpoint.Routes)
	for _, addr := range fact.Addresses {
		sources = append(sources, netip.PrefixFrom(addr, addr.BitLen()))
		s.admit(700, isRequestFor(addr), flow.Drop(flow.OwnAddress))
		for _, match := range s.advertisements(addr) {
			s.pass(600, match)
		}
	}
	for _, addr := range fact.Virtual {
		sources = append(sources, netip.PrefixFrom(addr, addr.BitLen()))
		s.admitClaims(addr)
	}
	for _, prefix := range outermost(sources) {
		from := within(flow.IPSrc, []netip.Prefix{prefix})
		if prefix.Addr().Is4() {
			s.pass(800, isIPv4.With(from...))
		} else {
			s.pass(400, isIPv6.With(from...))
		}
	}
	// A reply goes only to the asker, so a request may come from any address.
	s.admit(600, isARPRequest, flow.SetNetwork(fact.Network), flow.Goto(flow.TableResolve))
	s.admit(600, isSolicitation, flow.SetNetwork(fact.Network), flow.Goto(flow.TableResolve))
	s.admit(500, isAdvertisement, flow.Drop(flow.SpoofedIP))
	for _, match := range withoutAddress {
		s.pass(350, match)
	}
	s.admit(300, isARP, flow.Drop(flow.StrayARP))
	s.admit(300, isIPv4, flow.Drop(flow.SpoofedIP))
	s.admit(300, isIPv6, flow.Drop(flow.SpoofedIP))
	s.pass(200, nil)
	b.add(flow.TableAdmit, 100, flow.All(port), flow.Drop(flow.SpoofedMAC))
}

// admit adds a rule for frames from the endpoint's port and MAC.
func (s securedPort) admit(priority uint16, match flow.Match, actions ...flow.Action) {
	s.add(flow.TableAdmit, priority, whole(match).With(flow.Is(flow.InPort, s.Port), flow.Is(flow.EthSrc, s.MAC)), actions...)
}

// pass lets such frames go on to other endpoints.
func (s securedPort) pass(priority uint16, match flow.Match) {
	actions := []flow.Action{flow.SetNetwork(s.Network)}
	if s.Source != 0 {
		actions = append(actions, flow.SetEthSrc(s.Source))
	}
	s.admit(priority, match, append(actions, flow.Goto(s.next))...)
}

// advertisements match those that the endpoint may send for one of its addresses. IPv4 has none.
func (s securedPort) advertisements(addr netip.Addr) (matches []flow.Match) {
	if addr.Is4() {
		return nil
	}
	for _, from := range slices.Compact([]netip.Addr{addr, s.MAC.LinkLocal()}) {
		matches = append(matches, isAdvertisement.With(flow.IsAddr(flow.IPSrc, from), flow.IsAddr(flow.Target, addr)))
	}
	return matches
}

// admitClaims lets the endpoint probe for a virtual address, and announce it. The agent learns from a copy who
// holds the address. Guests learn it from the frame, without a planner.
func (s securedPort) admitClaims(addr netip.Addr) {
	copied := []flow.Action{
		flow.SetEthSrc(flow.ClaimSource(s.Port)), flow.Output(flow.AgentPort),
		flow.SetEthSrc(cmp.Or(s.Source, s.MAC)), flow.SetNetwork(s.Network), flow.Goto(flow.TableRoute),
	}
	if addr.Is4() {
		s.admit(750, isARP.With(flow.IsAddr(flow.IPSrc, addr), flow.IsAddr(flow.Target, addr)), copied...)
		s.admit(700, isRequestFor(addr).With(flow.IsAddr(flow.IPSrc, netip.IPv4Unspecified())), flow.Drop(flow.OwnAddress))
		return
	}
	s.admit(700, isRequestFor(addr).With(fromNowhere), flow.Drop(flow.OwnAddress))
	for _, match := range s.advertisements(addr) {
		s.admit(600, match, copied...)
	}
}
