package frames

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/tinyfib/tinyfib/fabric"
)

// FloodedGroups are the link-local groups of routing and discovery protocols, whose members need not
// say that they are, and the solicited-node groups of neighbour discovery.
var FloodedGroups = []netip.Prefix{netip.MustParsePrefix("224.0.0.0/24"), netip.MustParsePrefix("ff02::/120"), netip.MustParsePrefix("ff02::1:ff00:0/104")}

// The ICMPv6 types of multicast listener discovery.
const (
	mldQuery   = 130
	mldReport  = 131
	mldDone    = 132
	mld2Report = 143
)

// MLDTypes lists them.
var MLDTypes = []uint8{mldQuery, mldReport, mldDone, mld2Report}

// GroupMAC returns the MAC of a multicast group.
func GroupMAC(group netip.Addr) fabric.MAC {
	octets := group.AsSlice()
	low := fabric.MAC(binary.BigEndian.Uint32(octets[len(octets)-4:]))
	if group.Is4() {
		return 0x01_00_5e_00_00_00 | low&0x7fffff
	}
	return 0x33_33_00_00_00_00 | low
}

// Interest is what an endpoint says about a group.
type Interest uint8

const (
	// Joins means that it wants the group's traffic, from some source at least.
	Joins Interest = iota
	// Leaves means that it wants none.
	Leaves
	// Narrows means that it wants fewer sources than before, and perhaps none.
	Narrows
)

// Record is one group in an IGMP or MLD message.
type Record struct {
	Group    netip.Addr
	Interest Interest
}

// Multicast reads a frame to an IP group. If the frame is IGMP or MLD, of any version, it returns its
// records; else it returns the group.
func Multicast(frame []byte) (group netip.Addr, records []Record) {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	network := packet.NetworkLayer()
	if network == nil {
		return group, nil
	}
	if ip, ok := network.(*layers.IPv4); ok && ip.Protocol == layers.IPProtocolIGMP {
		return group, readIGMP(ip.Payload)
	}
	if icmp, ok := packet.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok && slices.Contains(MLDTypes, icmp.TypeCode.Type()) {
		return group, readMLD(icmp.TypeCode.Type(), icmp.Payload)
	}
	group, _ = netip.AddrFromSlice(network.NetworkFlow().Dst().Raw())
	return group, nil
}

func readIGMP(b []byte) []Record {
	if len(b) < 8 {
		return nil
	}
	switch b[0] {
	case 0x12, 0x16:
		return record(nil, b[4:8], Joins)
	case 0x17:
		return record(nil, b[4:8], Leaves)
	case 0x22:
		return readRecords(b[4:], 4)
	}
	return nil
}

// readMLD takes what follows the checksum.
func readMLD(kind uint8, b []byte) []Record {
	switch {
	case kind == mld2Report && len(b) >= 4:
		return readRecords(b, 16)
	case kind == mldReport && len(b) >= 20:
		return record(nil, b[4:20], Joins)
	case kind == mldDone && len(b) >= 20:
		return record(nil, b[4:20], Leaves)
	}
	return nil
}

// readRecords reads the list that IGMPv3 and MLDv2 have in common, but for the size of an address.
func readRecords(b []byte, size int) (records []Record) {
	const isInclude, isExclude, toInclude, toExclude, allow, block = 1, 2, 3, 4, 5, 6
	count, rest := binary.BigEndian.Uint16(b[2:]), b[4:]
	for ; count > 0 && len(rest) >= 4+size; count-- {
		sources, group := int(binary.BigEndian.Uint16(rest[2:])), rest[4:4+size]
		kind := rest[0]
		wantsSources := sources > 0 && (kind == isInclude || kind == toInclude || kind == allow)
		switch {
		case kind == block:
			records = record(records, group, Narrows)
		case kind == isExclude || kind == toExclude || wantsSources:
			records = record(records, group, Joins)
		case kind == isInclude || kind == toInclude:
			records = record(records, group, Leaves)
		}
		rest = rest[min(len(rest), 4+size*(1+sources)+4*int(rest[1])):]
	}
	return records
}

// record leaves out what is no group, or one that needs no members.
func record(records []Record, address []byte, interest Interest) []Record {
	group, _ := netip.AddrFromSlice(address)
	if !group.IsMulticast() || group.Is4In6() || slices.ContainsFunc(FloodedGroups, func(p netip.Prefix) bool { return p.Contains(group) }) {
		return records
	}
	return append(records, Record{group, interest})
}

// Queries are the IGMPv3 and MLDv2 general queries, to be answered within a second. Older hosts read them too.
func Queries(from fabric.MAC) [][]byte {
	return [][]byte{
		igmpMessage(from, netip.MustParseAddr("224.0.0.1"), []byte{0x11, 10, 0xec, 0x78, 0, 0, 0, 0, 2, 125, 0, 0}),
		mldMessage(from, netip.IPv6LinkLocalAllNodes(), layers.CreateICMPv6TypeCode(mldQuery, 0), []byte{0x03, 0xe8, 20: 2, 125, 0, 0}),
	}
}

// MulticastRouterInterval is the time between [MulticastRouterAdvertisements].
const MulticastRouterInterval = 20 * time.Second

// MulticastRouterAdvertisements ask a snooping switch for every group of IPv4 and IPv6 (RFC 4286).
func MulticastRouterAdvertisements(from fabric.MAC) [][]byte {
	const seconds = uint8(MulticastRouterInterval / time.Second)
	return [][]byte{
		igmpMessage(from, netip.MustParseAddr("224.0.0.106"), []byte{0x30, seconds, ^uint8(0x30), ^seconds, 0, 0, 0, 0}),
		mldMessage(from, netip.MustParseAddr("ff02::6a"), layers.CreateICMPv6TypeCode(151, seconds), make([]byte, 4)),
	}
}

// igmpMessage takes one that has its checksum.
func igmpMessage(from fabric.MAC, to netip.Addr, igmp []byte) []byte {
	ip := &layers.IPv4{
		Version: 4, TTL: 1, Protocol: layers.IPProtocolIGMP, SrcIP: netip.IPv4Unspecified().AsSlice(), DstIP: to.AsSlice(),
		Options: []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}, // router alert
	}
	return serialize(ethernet(Party{MAC: from}, Party{MAC: GroupMAC(to)}, layers.EthernetTypeIPv4), ip, gopacket.Payload(igmp))
}

func mldMessage(from fabric.MAC, to netip.Addr, kind layers.ICMPv6TypeCode, body []byte) []byte {
	ip := &layers.IPv6{Version: 6, HopLimit: 1, NextHeader: layers.IPProtocolIPv6HopByHop, SrcIP: from.LinkLocal().AsSlice(), DstIP: to.AsSlice()}
	routerAlert := gopacket.Payload{byte(layers.IPProtocolICMPv6), 0, 5, 2, 0, 0, 1, 0}
	icmp := &layers.ICMPv6{TypeCode: kind}
	must(icmp.SetNetworkLayerForChecksum(ip))
	return serialize(ethernet(Party{MAC: from}, Party{MAC: GroupMAC(to)}, layers.EthernetTypeIPv6), ip, routerAlert, icmp, gopacket.Payload(body))
}

// RouterAdvertisementGroups are those of multicast router discovery (RFC 4286), for IPv4 and IPv6.
var RouterAdvertisementGroups = [...]fabric.MAC{0x01_00_5e_00_00_6a, 0x33_33_00_00_00_6a}

// SwitchGroups are those outside IEEE 802.1's range whose frames switches act on: Cisco's for its discovery and trunk
// protocols and its spanning tree, and those above. A spanning tree frame from a guest could have its host's port shut.
var SwitchGroups = append([]fabric.MAC{0x01_00_0c_cc_cc_cc, 0x01_00_0c_cc_cc_cd}, RouterAdvertisementGroups[:]...)
