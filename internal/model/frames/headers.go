package frames

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames/spelling"
)

var wire = binary.BigEndian

// Headers is the start of a frame, decoded for people, with zeros for what it lacks. Anyone may have written the
// frame, so it holds only numbers, addresses and names of its own: never the frame's bytes as text.
type Headers struct {
	SrcMAC string `json:"src_mac,omitempty"`
	DstMAC string `json:"dst_mac,omitempty"`
	// VID is that of the outer tag, and EtherType follows the last.
	VID       *uint16 `json:"vid,omitempty"`
	EtherType uint16  `json:"ether_type,omitempty"`
	// Protocol is the innermost that can be read: a name such as "arp" or "tcp", or else "type_0x88b5" or "protocol_253".
	Protocol string     `json:"protocol,omitempty"`
	SrcIP    netip.Addr `json:"src_ip,omitzero"`
	DstIP    netip.Addr `json:"dst_ip,omitzero"`
	Fragment bool       `json:"fragment,omitempty"`
	SrcPort  *uint16    `json:"src_port,omitempty"`
	DstPort  *uint16    `json:"dst_port,omitempty"`
	// Detail is the flags of TCP or the type of ICMP, as a policy spells them, or the operation of ARP.
	Detail string `json:"detail,omitempty"`
	// Target is the address that ARP or neighbour discovery is about.
	Target netip.Addr `json:"target,omitzero"`
	// Malformed is set if a header makes no sense, or is cut short.
	Malformed bool `json:"malformed,omitempty"`
}

// ReadHeaders stops at the transport header, so it never looks into a payload or a tunnel.
// It does not use gopacket, which goes on to decode payloads and trusts the counts in some of them.
func ReadHeaders(frame []byte) (h Headers) {
	h.Malformed = !h.ethernet(frame)
	return h
}

// Each of these readers reports whether its header, and all behind it, were whole.

func (h *Headers) ethernet(b []byte) bool {
	const macs, tag, customerTag, serviceTag = 12, 4, 0x8100, 0x88a8
	if len(b) < macs+2 {
		return false
	}
	h.SrcMAC, h.DstMAC = Src(b).String(), Dst(b).String()
	for b = b[macs:]; wire.Uint16(b) == customerTag || wire.Uint16(b) == serviceTag; b = b[tag:] {
		if len(b) < tag+2 {
			return false
		}
		if h.VID == nil {
			h.VID = new(wire.Uint16(b[2:]) & 0xfff)
		}
	}
	h.EtherType = wire.Uint16(b)
	b = b[2:]
	switch h.EtherType {
	case flow.TypeARP:
		return h.arp(b)
	case flow.TypeIPv4:
		return h.ipv4(b)
	case flow.TypeIPv6:
		return h.ipv6(b)
	}
	h.Protocol = fmt.Sprintf("type_%#04x", h.EtherType)
	return true
}

func (h *Headers) arp(b []byte) bool {
	const ipv4OverEthernet = "\x00\x01\x08\x00\x06\x04"
	h.Protocol = "arp"
	if len(b) < 28 || string(b[:6]) != ipv4OverEthernet {
		return false
	}
	h.SrcIP, h.Target = netip.AddrFrom4([4]byte(b[14:])), netip.AddrFrom4([4]byte(b[24:]))
	h.Detail = map[uint16]string{1: "request", 2: "reply"}[wire.Uint16(b[6:])]
	return true
}

func (h *Headers) ipv4(b []byte) bool {
	const fixedPart, moreFragments, offset = 20, 0x2000, 0x1fff
	h.Protocol = "ipv4"
	if len(b) < fixedPart || b[0]>>4 != 4 {
		return false
	}
	h.SrcIP, h.DstIP = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
	h.Fragment = wire.Uint16(b[6:])&(moreFragments|offset) != 0
	h.setProtocol(b[9])
	size := 4 * int(b[0]&0xf)
	b = within(b, int(wire.Uint16(b[2:])))
	if size < fixedPart || size > len(b) {
		return false
	}
	return wire.Uint16(b[6:])&offset != 0 || h.transport(b[9], b[size:])
}

func (h *Headers) ipv6(b []byte) bool {
	const fixedPart, fragment, authentication = 40, 44, 51
	h.Protocol = "ipv6"
	if len(b) < fixedPart || b[0]>>4 != 6 {
		return false
	}
	h.SrcIP, h.DstIP = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
	next := b[6]
	b = within(b[fixedPart:], int(wire.Uint16(b[4:])))
	for fabric.Protocol(next).IsExtensionHeader() {
		if len(b) < 8 {
			return false
		}
		size := 8 + 8*int(b[1])
		switch next {
		case authentication:
			size = 8 + 4*int(b[1])
		case fragment:
			size, h.Fragment = 8, true
			if wire.Uint16(b[2:])>>3 != 0 {
				h.setProtocol(b[0])
				return true
			}
		}
		if size > len(b) {
			return false
		}
		next, b = b[0], b[size:]
	}
	h.setProtocol(next)
	return h.transport(next, b)
}

// within cuts off a frame's padding. A packet that has yet to be segmented may give its length as 0.
func within(b []byte, length int) []byte {
	if length == 0 {
		return b
	}
	return b[:min(len(b), length)]
}

func (h *Headers) setProtocol(number byte) {
	h.Protocol = spelling.Protocol(fabric.Protocol(number))
	if h.Protocol == fmt.Sprint(number) {
		h.Protocol = "protocol_" + h.Protocol
	}
}

var transportSizes = map[fabric.Protocol]int{fabric.TCP: 20, fabric.UDP: 8, fabric.SCTP: 12, fabric.ICMP: 4, fabric.ICMPv6: 4}

func (h *Headers) transport(number byte, b []byte) bool {
	const solicitation, advertisement = 135, 136
	protocol := fabric.Protocol(number)
	if len(b) < transportSizes[protocol] {
		return false
	}
	switch protocol {
	case fabric.TCP:
		h.Detail = spelling.TCPFlags(fabric.TCPFlags(b[13]), 0)
		fallthrough
	case fabric.UDP, fabric.SCTP:
		h.SrcPort, h.DstPort = new(wire.Uint16(b)), new(wire.Uint16(b[2:]))
	case fabric.ICMP, fabric.ICMPv6:
		h.Detail = spelling.ICMPType(protocol, b[0])
		if protocol == fabric.ICMPv6 && (b[0] == solicitation || b[0] == advertisement) {
			if len(b) < 24 {
				return false
			}
			h.Target = netip.AddrFrom16([16]byte(b[8:]))
		}
	}
	return true
}

// String returns one line, much as tcpdump -e would.
func (h Headers) String() string {
	var words []string
	say := func(when bool, word string) {
		if when {
			words = append(words, word)
		}
	}
	end := func(ip netip.Addr, port *uint16) string {
		if port == nil {
			return ip.String()
		}
		return netip.AddrPortFrom(ip, *port).String()
	}
	say(h.SrcMAC != "", h.SrcMAC+" > "+h.DstMAC)
	if h.VID != nil {
		say(true, fmt.Sprint("vlan ", *h.VID))
	}
	say(h.Protocol != "", h.Protocol)
	say(h.DstIP.IsValid(), end(h.SrcIP, h.SrcPort)+" > "+end(h.DstIP, h.DstPort))
	say(h.Detail != "", h.Detail)
	say(h.Target.IsValid(), "for "+h.Target.String())
	say(h.SrcIP.IsValid() && !h.DstIP.IsValid(), "from "+h.SrcIP.String())
	say(h.Fragment, "fragment")
	say(h.Malformed, "malformed")
	return strings.Join(words, " ")
}
