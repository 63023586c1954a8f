// Package matchfield lists the match fields of OpenFlow 1.3 and of Open vSwitch: their names, their
// widths, and which of them a packet has together or never together.
package matchfield

import (
	"fmt"

	"github.com/tinyfib/tinyfib/subtable"
)

// The fields of OpenFlow 1.3, by their numbers in its specification.
const (
	InPort subtable.Field = iota
	InPhyPort
	Metadata
	EthDst
	EthSrc
	EthType
	VlanVID
	VlanPCP
	IPDSCP
	IPECN
	IPProto
	IPv4Src
	IPv4Dst
	TCPSrc
	TCPDst
	UDPSrc
	UDPDst
	SCTPSrc
	SCTPDst
	ICMPv4Type
	ICMPv4Code
	ARPOp
	ARPSPA
	ARPTPA
	ARPSHA
	ARPTHA
	IPv6Src
	IPv6Dst
	IPv6FlowLabel
	ICMPv6Type
	ICMPv6Code
	NDTarget
	NDSLL
	NDTLL
	MPLSLabel
	MPLSTC
	MPLSBOS
	PBBISID
	TunnelID
	IPv6ExtHeader

	// TCPFlags is the first of the extensions.
	TCPFlags
	PacketType
	IGMPType
	IGMPCode
)

// registers is how many 32-bit registers Open vSwitch has.
const registers = 32

// Info describes a field.
type Info struct {
	Name string
	// Width is in bits. It is 0 for a tunnel option, whose width a switch's configuration sets.
	Width int
	// Symbolic is set if values may be words, such as a port's name or flags.
	Symbolic bool

	header header
}

// All describes every field, by its number. Readers must not change it.
var All = append([]Info{
	InPort:        {Name: "in_port", Width: 32, Symbolic: true},
	InPhyPort:     {Name: "in_phy_port", Width: 32, Symbolic: true},
	Metadata:      {Name: "metadata", Width: 64},
	EthDst:        in(ethernet, "eth_dst", 48),
	EthSrc:        in(ethernet, "eth_src", 48),
	EthType:       in(ethernet, "eth_type", 16),
	VlanVID:       in(vlan, "vlan_vid", 13), // the 13th bit says whether there is a tag
	VlanPCP:       in(vlan, "vlan_pcp", 3),
	IPDSCP:        in(ip, "ip_dscp", 6),
	IPECN:         in(ip, "ip_ecn", 2),
	IPProto:       in(ip, "ip_proto", 8),
	IPv4Src:       in(ipv4, "ipv4_src", 32),
	IPv4Dst:       in(ipv4, "ipv4_dst", 32),
	TCPSrc:        in(tcp, "tcp_src", 16),
	TCPDst:        in(tcp, "tcp_dst", 16),
	UDPSrc:        in(udp, "udp_src", 16),
	UDPDst:        in(udp, "udp_dst", 16),
	SCTPSrc:       in(sctp, "sctp_src", 16),
	SCTPDst:       in(sctp, "sctp_dst", 16),
	ICMPv4Type:    in(icmpv4, "icmpv4_type", 8),
	ICMPv4Code:    in(icmpv4, "icmpv4_code", 8),
	ARPOp:         in(arp, "arp_op", 16),
	ARPSPA:        in(arp, "arp_spa", 32),
	ARPTPA:        in(arp, "arp_tpa", 32),
	ARPSHA:        in(arp, "arp_sha", 48),
	ARPTHA:        in(arp, "arp_tha", 48),
	IPv6Src:       in(ipv6, "ipv6_src", 128),
	IPv6Dst:       in(ipv6, "ipv6_dst", 128),
	IPv6FlowLabel: in(ipv6, "ipv6_flabel", 20),
	ICMPv6Type:    in(icmpv6, "icmpv6_type", 8),
	ICMPv6Code:    in(icmpv6, "icmpv6_code", 8),
	NDTarget:      in(discovery, "ipv6_nd_target", 128),
	NDSLL:         in(solicitation, "ipv6_nd_sll", 48),
	NDTLL:         in(advertisement, "ipv6_nd_tll", 48),
	MPLSLabel:     in(mpls, "mpls_label", 20),
	MPLSTC:        in(mpls, "mpls_tc", 3),
	MPLSBOS:       in(mpls, "mpls_bos", 1),
	PBBISID:       in(pbb, "pbb_isid", 24),
	TunnelID:      {Name: "tunnel_id", Width: 64},
	IPv6ExtHeader: {Name: "ipv6_exthdr", Width: 9, Symbolic: true, header: ipv6},
	TCPFlags:      {Name: "tcp_flags", Width: 12, Symbolic: true, header: tcp},
	PacketType:    {Name: "packet_type", Width: 32, Symbolic: true},
	IGMPType:      in(igmp, "igmp_type", 8),
	IGMPCode:      in(igmp, "igmp_code", 8),
}, extensions()...)

func in(h header, name string, width int) Info { return Info{Name: name, Width: width, header: h} }

// extensions are the other fields of Open vSwitch, at the width of the bits that can be set.
func extensions() []Info {
	fields := []Info{
		{Name: "actset_output", Width: 32, Symbolic: true},
		{Name: "ct_state", Width: 32, Symbolic: true},
		{Name: "tun_flags", Width: 1, Symbolic: true},
		{Name: "ip_frag", Width: 2, Symbolic: true, header: ip},
		in(ip, "nw_ttl", 8),
		in(discovery, "nd_reserved", 32), in(discovery, "nd_options_type", 8),
		in(mpls, "mpls_ttl", 8), in(mpls, "mpls_lse1", 32), in(mpls, "mpls_lse2", 32),
		in(pbb, "pbb_uca", 1),
		in(nsh, "nsh_flags", 8), in(nsh, "nsh_ttl", 8), in(nsh, "nsh_mdtype", 8), in(nsh, "nsh_np", 8),
		in(nsh, "nsh_spi", 24), in(nsh, "nsh_si", 8),
		in(nsh, "nsh_c1", 32), in(nsh, "nsh_c2", 32), in(nsh, "nsh_c3", 32), in(nsh, "nsh_c4", 32),
		in(trackedIPv4, "ct_nw_src", 32), in(trackedIPv4, "ct_nw_dst", 32),
		in(trackedIPv6, "ct_ipv6_src", 128), in(trackedIPv6, "ct_ipv6_dst", 128),
		in(tracked, "ct_nw_proto", 8), in(tracked, "ct_tp_src", 16), in(tracked, "ct_tp_dst", 16),
		in(none, "ct_zone", 16), in(none, "ct_mark", 32), in(none, "ct_label", 128),
		in(none, "conj_id", 32), in(none, "dp_hash", 32), in(none, "recirc_id", 32),
		in(none, "pkt_mark", 32), in(none, "skb_priority", 32), in(none, "vlan_tci1", 16),
		in(none, "tun_src", 32), in(none, "tun_dst", 32), in(none, "tun_ipv6_src", 128), in(none, "tun_ipv6_dst", 128),
		in(none, "tun_ttl", 8), in(none, "tun_tos", 8), in(none, "tun_gbp_id", 16), in(none, "tun_gbp_flags", 8),
		in(none, "tun_erspan_ver", 4), in(none, "tun_erspan_idx", 20), in(none, "tun_erspan_dir", 1), in(none, "tun_erspan_hwid", 6),
		in(none, "tun_gtpu_flags", 8), in(none, "tun_gtpu_msgtype", 8),
	}
	for n := range registers {
		fields = append(fields, in(none, fmt.Sprint("reg", n), 32))
	}
	for n := range 64 {
		fields = append(fields, in(none, fmt.Sprint("tun_metadata", n), 0))
	}
	return fields
}
