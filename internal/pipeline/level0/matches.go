package level0

import (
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

	isMulticast      = flow.Masked(flow.EthDst, groupMask, groupMask)
	isLinkLocalGroup = flow.Masked[fabric.MAC](flow.EthDst, 0x0180c2000000, 0xfffffffffff0)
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

// isRequestFor matches the ARP requests or neighbour solicitations for an address.
func isRequestFor(addr netip.Addr) flow.Match {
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

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// joined returns the fewest prefixes that hold just some addresses, so that a pool takes few rules.
func joined(addrs []netip.Addr) (prefixes []netip.Prefix) {
	for _, addr := range slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare) {
		next := single(addr)
		for len(prefixes) > 0 {
			last, both := prefixes[len(prefixes)-1], netip.PrefixFrom(addr, next.Bits()-1).Masked()
			if last.Bits() != next.Bits() || !both.Contains(last.Addr()) {
				break
			}
			prefixes, next = prefixes[:len(prefixes)-1], both
		}
		prefixes = append(prefixes, next)
	}
	return prefixes
}

// networkNumber is a network's value in [flow.Network], where 0 is none.
func networkNumber(network fabric.NetworkID) uint32 { return uint32(network) + 1 }

func inNetwork(network fabric.NetworkID) flow.Cond {
	return flow.Is(flow.Network, networkNumber(network))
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
