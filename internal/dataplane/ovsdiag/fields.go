package ovsdiag

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// field is a part of a header.
type field struct {
	// name is OpenFlow's, and key is HEADER.FIELD as a datapath's set action has them.
	name, key    string
	offset, size int
	format       func([]byte) string
}

func number(bytes []byte) string {
	var value uint64
	for _, b := range bytes {
		value = value<<8 | uint64(b)
	}
	return strconv.FormatUint(value, 10)
}

func mac(bytes []byte) string { return net.HardwareAddr(bytes).String() }

func address(bytes []byte) string {
	addr, _ := netip.AddrFromSlice(bytes) // the tables give only the two sizes
	return addr.String()
}

// These list a field behind those that it presupposes, which is the order that ofproto/trace needs.
var (
	macFields = []field{{"dl_dst", "eth.dst", 0, 6, mac}, {"dl_src", "eth.src", 6, 6, mac}}
	arpFields = []field{
		{"arp_op", "arp.op", 6, 2, number},
		{"arp_sha", "arp.sha", 8, 6, mac}, {"arp_spa", "arp.sip", 14, 4, address},
		{"arp_tha", "arp.tha", 18, 6, mac}, {"arp_tpa", "arp.tip", 24, 4, address},
	}
	ipv4Fields = []field{
		{"nw_ttl", "ipv4.ttl", 8, 1, number}, {"nw_proto", "ipv4.proto", 9, 1, number},
		{"nw_src", "ipv4.src", 12, 4, address}, {"nw_dst", "ipv4.dst", 16, 4, address},
	}
	ipv6Fields = []field{
		{"nw_proto", "ipv6.proto", 6, 1, number}, {"nw_ttl", "ipv6.hlimit", 7, 1, number},
		{"ipv6_src", "ipv6.src", 8, 16, address}, {"ipv6_dst", "ipv6.dst", 24, 16, address},
	}
	portFields = map[fabric.Protocol][]field{
		flow.ProtoTCP:  {{"tcp_src", "tcp.src", 0, 2, number}, {"tcp_dst", "tcp.dst", 2, 2, number}, {"tcp_flags", "", 13, 1, number}},
		flow.ProtoUDP:  {{"udp_src", "udp.src", 0, 2, number}, {"udp_dst", "udp.dst", 2, 2, number}},
		flow.ProtoSCTP: {{"sctp_src", "sctp.src", 0, 2, number}, {"sctp_dst", "sctp.dst", 2, 2, number}},
	}
	icmpFields   = []field{{"icmp_type", "icmp.type", 0, 1, number}, {"icmp_code", "icmp.code", 1, 1, number}}
	icmpv6Fields = []field{{"icmpv6_type", "icmpv6.type", 0, 1, number}, {"icmpv6_code", "icmpv6.code", 1, 1, number}}
	ndFields     = []field{
		{"nd_reserved", "nd_ext.nd_reserved", 4, 4, number}, {"nd_target", "nd.target", 8, 16, address},
		{"nd_options_type", "nd_ext.nd_options_type", 24, 1, number},
	}
	// ndOptionFields is by the type of the first option.
	ndOptionFields = map[byte][]field{1: {{"nd_sll", "nd.sll", 26, 6, mac}}, 2: {{"nd_tll", "nd.tll", 26, 6, mac}}}
)

// Sizes and types of headers.
const (
	macsSize, tagSize, ipv4Size, ipv6Size, ndSize = 12, 4, 20, 40, 24
	typeVLAN                                      = 0x8100
)

// extensionHeaders are those that Open vSwitch looks behind in IPv6.
var extensionHeaders = []fabric.Protocol{0, 43, 44, 51, 60}

// value is a field of one frame.
type value struct{ name, key, text string }

// headers is a frame as Open vSwitch sees it.
type headers struct {
	// vids has the tags, the outermost first.
	vids   []uint16
	values []value
}

// add reads those of the fields that a header is long enough for.
func (h *headers) add(fields []field, header []byte) {
	for _, f := range fields {
		if end := f.offset + f.size; end <= len(header) {
			h.values = append(h.values, value{name: f.name, key: f.key, text: f.format(header[f.offset:end])})
		}
	}
}

// get returns the text of a field by its name, or nothing.
func (h headers) get(name string) string {
	at := slices.IndexFunc(h.values, func(v value) bool { return v.name == name })
	if at < 0 {
		return ""
	}
	return h.values[at].text
}

// vid returns that of the outermost tag, or 0.
func (h headers) vid() uint16 {
	if len(h.vids) == 0 {
		return 0
	}
	return h.vids[0]
}

func (h headers) clone() headers {
	return headers{vids: slices.Clone(h.vids), values: slices.Clone(h.values)}
}

// readHeaders reads the frames that a trace builds: with one tag at most, and without IP options or fragments.
func readHeaders(frame []byte) (headers, error) {
	var h headers
	if len(frame) < macsSize+tagSize+2 {
		return h, errors.New("the frame is too short")
	}
	h.add(macFields, frame)
	rest := frame[macsSize:]
	if binary.BigEndian.Uint16(rest) == typeVLAN {
		h.vids = []uint16{binary.BigEndian.Uint16(rest[2:]) & 0xfff}
		rest = rest[tagSize:]
	}
	h.add([]field{{name: "dl_type", size: 2, format: number}}, rest)
	ethType, packet := binary.BigEndian.Uint16(rest), rest[2:]
	switch {
	case ethType == flow.TypeARP:
		h.add(arpFields, packet)
	case ethType == flow.TypeIPv4 && len(packet) >= ipv4Size:
		protocol, payload := fabric.Protocol(packet[9]), packet[ipv4Size:]
		h.add(ipv4Fields, packet)
		h.add(portFields[protocol], payload)
		if protocol == flow.ProtoICMP {
			h.add(icmpFields, payload)
		}
	case ethType == flow.TypeIPv6 && len(packet) >= ipv6Size:
		protocol, payload := fabric.Protocol(packet[6]), packet[ipv6Size:]
		if slices.Contains(extensionHeaders, protocol) {
			return h, fmt.Errorf("ofproto/trace cannot be told of the IPv6 extension header %d", protocol)
		}
		h.add(ipv6Fields, packet)
		h.add(portFields[protocol], payload)
		if protocol == flow.ProtoICMPv6 {
			h.addICMPv6(payload)
		}
	}
	return h, nil
}

func (h *headers) addICMPv6(message []byte) {
	h.add(icmpv6Fields, message)
	if len(message) < ndSize {
		return
	}
	kind, code := message[0], message[1]
	isND := kind == flow.NeighbourSolicitation || kind == flow.NeighbourAdvertisement
	if !isND || code != 0 {
		return
	}
	h.add(ndFields, message)
	if len(message) > ndSize {
		h.add(ndOptionFields[message[ndSize]], message)
	}
}
