package level0

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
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

// securedPort writes the rules for what one endpoint sends from one of its MACs.
type securedPort struct {
	out *flow.Pipeline
	flow.Endpoint
	from fabric.MAC
	// mark is 0 for the endpoint's own MAC. See [macMark].
	mark uint32
}

func securedPorts(out *flow.Pipeline, fact flow.Endpoint) []securedPort {
	all := []securedPort{{out: out, Endpoint: fact, from: fact.MAC}}
	for n, mac := range fact.MACs {
		all = append(all, securedPort{out: out, Endpoint: fact, from: mac, mark: macMark(n)})
	}
	return all
}

func securePort(b *builder, index int, fact flow.Endpoint) {
	port := flow.Is(flow.InPort, fact.Port)
	b.add(flow.TableAdmit, 900, flow.All(port, flow.Tagged(0, 0)), flow.Drop(flow.TaggedFrame))
	for _, s := range securedPorts(&b.out, fact) {
		s.secure(&b.Fabric.Endpoints[index])
	}
	b.add(flow.TableAdmit, 100, flow.All(port), flow.Drop(flow.SpoofedMAC))
}

// secure puts plain traffic as early as it can, as the fast path tries the rules in order of priority.
func (s securedPort) secure(endpoint *fabric.Endpoint) {
	var own []netip.Prefix
	for _, addr := range proxied(endpoint) {
		own = append(own, single(addr))
		s.admit(700, isRequestFor(addr), flow.Drop(flow.OwnAddress))
		for _, match := range s.advertisements(addr) {
			s.pass(600, match)
		}
	}
	for _, prefix := range joined(relayed(endpoint)) {
		own = append(own, prefix)
		s.admitClaims(prefix)
	}
	for _, prefix := range outermost(slices.Concat(endpoint.Routes, own)) {
		from := within(flow.IPSrc, []netip.Prefix{prefix})
		if prefix.Addr().Is4() {
			s.pass(800, isIPv4.With(from...))
		} else {
			s.pass(400, isIPv6.With(from...))
		}
	}
	s.relayFromOnly(own)
	s.admitNewAddresses()
	// The proxy's reply goes only to the asker, so a request may come from any address.
	s.admit(600, isARPRequest, s.toResolve()...)
	s.admit(600, isSolicitation, s.toResolve()...)
	s.admit(500, isAdvertisement, flow.Drop(flow.SpoofedIP))
	for _, match := range withoutAddress {
		s.pass(350, match)
	}
	s.admit(300, isARP, flow.Drop(flow.StrayARP))
	s.admit(300, isIPv4, flow.Drop(flow.SpoofedIP))
	s.admit(300, isIPv6, flow.Drop(flow.SpoofedIP))
	s.pass(200, nil)
}

// admit adds a rule for frames from the endpoint's port and the MAC.
func (s securedPort) admit(priority uint16, match flow.Match, actions ...flow.Action) {
	match = whole(match).With(flow.Is(flow.InPort, s.Port), flow.Is(flow.EthSrc, s.from))
	s.out.Rules = append(s.out.Rules, rule(flow.TableAdmit, priority, match, actions...))
}

// pass lets such frames go on to other endpoints.
func (s securedPort) pass(priority uint16, match flow.Match) {
	actions := []flow.Action{flow.SetNetwork(s.Network)}
	if s.mark != 0 {
		actions = append(actions, flow.SetBucket(s.mark))
	}
	s.admit(priority, match, append(actions, s.onTo(s.Next)...)...)
}

// onTo gives a frame the source under which it travels.
func (s securedPort) onTo(table flow.Table) []flow.Action {
	if s.Source != 0 {
		return []flow.Action{flow.SetEthSrc(s.Source), flow.Goto(table)}
	}
	return []flow.Action{flow.Goto(table)}
}

func (s securedPort) toResolve() []flow.Action {
	return []flow.Action{flow.SetNetwork(s.Network), flow.Goto(flow.TableResolve)}
}

func (s securedPort) toAgent() []flow.Action {
	return []flow.Action{flow.SetEthSrc(flow.ClaimSource(s.Port)), flow.Output(flow.AgentPort)}
}

// copied gives the agent a copy of the frame before some other actions.
func (s securedPort) copied(then []flow.Action) []flow.Action {
	return slices.Concat(s.toAgent(), []flow.Action{flow.SetEthSrc(s.from)}, then)
}

// advertisements match those that the endpoint may send for an address that is proxied. IPv4 has none.
func (s securedPort) advertisements(addr netip.Addr) (matches []flow.Match) {
	if addr.Is4() {
		return nil
	}
	for _, from := range slices.Compact([]netip.Addr{addr, s.MAC.LinkLocal()}) {
		matches = append(matches, isAdvertisement.With(flow.IsAddr(flow.IPSrc, from), flow.IsAddr(flow.Target, addr)))
	}
	return matches
}
