package level0

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// The kinds of frame that level 0 tells apart.
var (
	isARP           = flow.All(flow.Is(flow.EthType, flow.TypeARP))
	isIPv4          = flow.All(flow.Is(flow.EthType, flow.TypeIPv4))
	isIPv6          = flow.All(flow.Is(flow.EthType, flow.TypeIPv6))
	isARPRequest    = isARP.With(flow.Is(flow.ARPOp, flow.ARPRequest))
	isSolicitation  = isICMPv6(flow.NeighbourSolicitation)
	isAdvertisement = isICMPv6(flow.NeighbourAdvertisement)
	fromNowhere     = flow.IsAddr(flow.IPSrc, netip.IPv6Unspecified())

	// withoutAddress is what an endpoint must send before it has an address: DHCP, router
	// solicitations, and listener reports of both versions.
	withoutAddress = []flow.Match{
		isIPv4.With(flow.IsAddr(flow.IPSrc, netip.IPv4Unspecified()), flow.Is(flow.IPProto, flow.ProtoUDP), flow.Is(flow.SrcPort, 68), flow.Is(flow.DstPort, 67)),
		isICMPv6(133).With(fromNowhere), isICMPv6(131).With(fromNowhere), isICMPv6(143).With(fromNowhere),
	}
)

func isICMPv6(kind uint8) flow.Match {
	return isIPv6.With(flow.Is(flow.IPProto, flow.ProtoICMPv6), flow.Is(flow.ICMPType, kind))
}

// whole keeps a match on a transport header from fragments. Open vSwitch shows their headers only on a
// bridge that has a policy, and the rule is to mean the same on all.
func whole(match flow.Match) flow.Match {
	if slices.ContainsFunc(match, func(c flow.Cond) bool { return c.Field == flow.ICMPType || c.Field == flow.DstPort }) {
		return match.With(flow.Is(flow.Fragment, 0))
	}
	return match
}

// isQuestion matches the ARP requests or neighbour solicitations for an address.
func isQuestion(addr netip.Addr) flow.Match {
	if addr.Is4() {
		return isARPRequest.With(flow.IsAddr(flow.Target, addr))
	}
	return isSolicitation.With(flow.IsAddr(flow.Target, addr))
}

// addresses returns all that an endpoint answers to.
func addresses(endpoint *fabric.Endpoint) (addrs []netip.Addr) {
	for _, prefix := range endpoint.Addresses {
		addrs = append(addrs, prefix.Addr())
	}
	if own := endpoint.MAC.LinkLocal(); !slices.Contains(addrs, own) {
		addrs = append(addrs, own)
	}
	return addrs
}

// networkNumber is a network's value in [flow.Network], where 0 is none.
func networkNumber(network fabric.NetworkID) uint32 { return uint32(network) + 1 }

// admitRules let an endpoint send only as itself, and give its frames another source MAC if source is
// not 0. The fast path tries them in order of priority, so plain traffic comes as early as it can.
func (p *Plan) admitRules(index int, source fabric.MAC) (rules []flow.Rule) {
	endpoint := &p.Fabric.Endpoints[index]
	port := flow.Is(flow.InPort, p.Port(index))
	add := func(priority uint16, match flow.Match, actions ...flow.Action) {
		rules = append(rules, rule(flow.TableAdmit, priority, whole(match).With(port, flow.Is(flow.EthSrc, endpoint.MAC)), actions...))
	}
	pass := func(priority uint16, match flow.Match, next flow.Table) {
		actions := []flow.Action{flow.SetNetwork(networkNumber(endpoint.Network))}
		if source != 0 && next == flow.TableRoute {
			actions = append(actions, flow.SetEthSrc(source))
		}
		if p.Fabric.Networks[endpoint.Network].Policy != nil && next == flow.TableRoute {
			next = flow.TablePolicy
		}
		add(priority, match, append(actions, flow.Goto(next))...)
	}

	rules = append(rules, rule(flow.TableAdmit, 900, flow.All(port, flow.Tagged(0, 0)), flow.Drop(flow.TaggedFrame)))
	sources := slices.Clone(endpoint.Routes)
	for _, addr := range addresses(endpoint) {
		sources = append(sources, netip.PrefixFrom(addr, addr.BitLen()))
		add(700, isQuestion(addr), flow.Drop(flow.OwnAddress))
		if addr.Is6() {
			for _, from := range slices.Compact([]netip.Addr{addr, endpoint.MAC.LinkLocal()}) {
				pass(600, isAdvertisement.With(flow.IsAddr(flow.IPSrc, from), flow.IsAddr(flow.Target, addr)), flow.TableRoute)
			}
		}
	}
	for _, addr := range endpoint.Virtual {
		sources = append(sources, netip.PrefixFrom(addr, addr.BitLen()))
		// The agent learns from a copy who holds the address. Guests learn it from the frame, without a planner.
		copied := []flow.Action{flow.SetEthSrc(flow.ClaimSource(p.Port(index))), flow.Output(flow.AgentPort), flow.SetEthSrc(cmp.Or(source, endpoint.MAC)),
			flow.SetNetwork(networkNumber(endpoint.Network)), flow.Goto(flow.TableRoute)}
		if addr.Is4() {
			add(750, isARP.With(flow.IsAddr(flow.IPSrc, addr), flow.IsAddr(flow.Target, addr)), copied...)
			add(700, isQuestion(addr).With(flow.IsAddr(flow.IPSrc, netip.IPv4Unspecified())), flow.Drop(flow.OwnAddress))
			continue
		}
		add(700, isQuestion(addr).With(fromNowhere), flow.Drop(flow.OwnAddress))
		for _, from := range slices.Compact([]netip.Addr{addr, endpoint.MAC.LinkLocal()}) {
			add(600, isAdvertisement.With(flow.IsAddr(flow.IPSrc, from), flow.IsAddr(flow.Target, addr)), copied...)
		}
	}
	for _, prefix := range outermost(sources) {
		if from := within(flow.IPSrc, []netip.Prefix{prefix}); prefix.Addr().Is4() {
			pass(800, isIPv4.With(from...), flow.TableRoute)
		} else {
			pass(400, isIPv6.With(from...), flow.TableRoute)
		}
	}
	// An answer goes only to the asker, so a question may come from any address.
	pass(600, isARPRequest, flow.TableResolve)
	pass(600, isSolicitation, flow.TableResolve)
	add(500, isAdvertisement, flow.Drop(flow.SpoofedIP))
	for _, match := range withoutAddress {
		pass(350, match, flow.TableRoute)
	}
	add(300, isARP, flow.Drop(flow.StrayARP))
	add(300, isIPv4, flow.Drop(flow.SpoofedIP))
	add(300, isIPv6, flow.Drop(flow.SpoofedIP))
	pass(200, nil, flow.TableRoute)
	return append(rules, rule(flow.TableAdmit, 100, flow.All(port), flow.Drop(flow.SpoofedMAC)))
}

// outermost drops the prefixes that lie in others, as rules of one priority must not overlap.
func outermost(prefixes []netip.Prefix) (kept []netip.Prefix) {
	// In this order, a prefix comes right before those that it holds.
	for _, prefix := range slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare) {
		if len(kept) == 0 || !kept[len(kept)-1].Overlaps(prefix) {
			kept = append(kept, prefix)
		}
	}
	return kept
}
