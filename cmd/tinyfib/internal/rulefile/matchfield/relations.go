package matchfield

import (
	"slices"

	"github.com/tinyfib/tinyfib/subtable"
)

// header is a part of a packet, whose fields are there all together or not at all.
type header uint8

const (
	// none is for what a switch keeps beside a packet; each such field stands alone.
	none header = iota
	ethernet
	vlan
	arp
	mpls
	pbb
	nsh
	ip
	ipv4
	ipv6
	tcp
	udp
	sctp
	icmpv4
	igmp
	icmpv6
	discovery
	solicitation
	advertisement
	tracked
	trackedIPv4
	trackedIPv6
)

// inside gives the header that another lies in, or is a kind of. The headers in one list of rivals
// exclude each other, and so does whatever lies in them.
var (
	inside = map[header]header{
		ipv4: ip, ipv6: ip, tcp: ip, udp: ip, sctp: ip,
		icmpv4: ipv4, igmp: ipv4, icmpv6: ipv6,
		discovery: icmpv6, solicitation: discovery, advertisement: discovery,
		tracked: ip, trackedIPv4: ipv4, trackedIPv6: ipv6,
	}
	rivals = [][]header{
		{arp, mpls, pbb, nsh, ip},
		{ipv4, ipv6},
		{tcp, udp, sctp, icmpv4, igmp, icmpv6},
		{solicitation, advertisement},
	}
)

// headerOf takes a field beyond [All] for one that stands alone.
func headerOf(f subtable.Field) header {
	if int(f) >= len(All) {
		return none
	}
	return All[f].header
}

// Coexist reports whether a packet that has either field has the other too: they are in one header.
func Coexist(a, b subtable.Field) bool {
	return a == b || headerOf(a) != none && headerOf(a) == headerOf(b)
}

// Conflict reports whether no packet has both fields.
func Conflict(a, b subtable.Field) bool {
	for x := headerOf(a); x != none; x = inside[x] {
		for y := headerOf(b); y != none; y = inside[y] {
			if x != y && slices.ContainsFunc(rivals, func(list []header) bool { return slices.Contains(list, x) && slices.Contains(list, y) }) {
				return true
			}
		}
	}
	return false
}
