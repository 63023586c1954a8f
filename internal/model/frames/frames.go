// Package frames builds the Ethernet frames that tinyfib itself sends or traces.
package frames

import (
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/tinyfib/tinyfib/fabric"
)

// Broadcast is the MAC of all endpoints.
const Broadcast fabric.MAC = 1<<48 - 1

// Party is the sender or the receiver of a frame.
type Party struct {
	MAC  fabric.MAC
	Addr netip.Addr
	Port uint16
}

// Dst returns a frame's destination MAC.
func Dst(frame []byte) fabric.MAC { return fabric.MACFrom([6]byte(frame)) }

// Src returns a frame's source MAC.
func Src(frame []byte) fabric.MAC { return fabric.MACFrom([6]byte(frame[6:])) }

// VID returns that of a frame's 802.1Q tag, or 0.
func VID(frame []byte) uint16 {
	if len(frame) < 16 || frame[12] != 0x81 || frame[13] != 0 {
		return 0
	}
	return uint16(frame[14]&0xf)<<8 | uint16(frame[15])
}

// HardwareAddr returns a MAC in the form of package net.
func HardwareAddr(mac fabric.MAC) net.HardwareAddr {
	octets := mac.Octets()
	return octets[:]
}

// AddressRequest is the ARP request or neighbour solicitation with which from asks for target.
func AddressRequest(from Party, target netip.Addr) []byte {
	if target.Is4() {
		return arpRequest(from, target)
	}
	t := target.As16()
	group := Party{Addr: netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, t[13], t[14], t[15]})}
	group.MAC = GroupMAC(group.Addr)
	return ICMPv6(from, group, layers.ICMPv6TypeNeighborSolicitation, &layers.ICMPv6NeighborSolicitation{
		TargetAddress: t[:],
		Options:       layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: HardwareAddr(from.MAC)}},
	})
}

// Announcement is the gratuitous ARP or unsolicited advertisement which says that an address is at a MAC.
func Announcement(of Party) []byte {
	if of.Addr.Is4() {
		return arpRequest(of, of.Addr)
	}
	const routerAndOverride = 0xa0 // as in the answers of package flow
	allNodes := Party{MAC: 0x3333_0000_0001, Addr: netip.IPv6LinkLocalAllNodes()}
	return ICMPv6(of, allNodes, layers.ICMPv6TypeNeighborAdvertisement, &layers.ICMPv6NeighborAdvertisement{
		Flags:         routerAndOverride,
		TargetAddress: of.Addr.AsSlice(),
		Options:       layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: HardwareAddr(of.MAC)}},
	})
}

// Use is the addresses that a frame shows its sender to have. Either may be the zero value.
type Use struct {
	// Announced is what an ARP frame, a neighbour advertisement or a duplicate address probe speaks for.
	Announced netip.Addr
	// Source is that of an IPv6 packet.
	Source netip.Addr
}

// IsProbe reports whether the frame comes from a guest that has no address to send from yet.
func (u Use) IsProbe() bool { return u.Source.IsUnspecified() }

// Uses takes any bytes.
func Uses(frame []byte) (use Use) {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	for _, layer := range packet.Layers() {
		switch layer := layer.(type) {
		case *layers.ARP:
			use.Announced, _ = netip.AddrFromSlice(layer.SourceProtAddress)
		case *layers.IPv6:
			if use.Source.IsValid() {
				return use // the rest is in a tunnel
			}
			use.Source, _ = netip.AddrFromSlice(layer.SrcIP)
		case *layers.ICMPv6NeighborAdvertisement:
			use.Announced, _ = netip.AddrFromSlice(layer.TargetAddress)
		case *layers.ICMPv6NeighborSolicitation:
			if use.IsProbe() {
				use.Announced, _ = netip.AddrFromSlice(layer.TargetAddress)
			}
		}
	}
	return use
}

func arpRequest(from Party, target netip.Addr) []byte {
	return serialize(ethernet(from, Party{MAC: Broadcast}, layers.EthernetTypeARP), &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
		SourceHwAddress: HardwareAddr(from.MAC), SourceProtAddress: from.Addr.AsSlice(),
		DstHwAddress: HardwareAddr(0), DstProtAddress: target.AsSlice(),
	})
}

// ICMPv6 is a message with the hop limit that neighbour discovery demands.
func ICMPv6(from, to Party, kind uint8, body gopacket.SerializableLayer) []byte {
	return overIP(from, to, layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)}, body)
}

// UDP is a datagram.
func UDP(from, to Party, payload []byte) []byte {
	header := &layers.UDP{SrcPort: layers.UDPPort(from.Port), DstPort: layers.UDPPort(to.Port)}
	return overIP(from, to, layers.IPProtocolUDP, header, gopacket.Payload(payload))
}

// TCP is the first segment of a connection.
func TCP(from, to Party) []byte { return Segment(from, to, SYN) }

// SYN is the flag that opens a connection.
const SYN fabric.TCPFlags = 1 << 1

// Segment is a TCP segment without data.
func Segment(from, to Party, flags fabric.TCPFlags) []byte {
	has := func(bit int) bool { return flags>>bit&1 != 0 }
	header := &layers.TCP{
		SrcPort: layers.TCPPort(from.Port), DstPort: layers.TCPPort(to.Port),
		FIN: has(0), SYN: has(1), RST: has(2), PSH: has(3), ACK: has(4), URG: has(5), ECE: has(6), CWR: has(7),
	}
	return overIP(from, to, layers.IPProtocolTCP, header, gopacket.Payload(nil))
}

// IP is a packet whose payload is taken as it is, so a checksum in there is the caller's business.
func IP(from, to Party, proto fabric.Protocol, payload []byte) []byte {
	link, ip := ipHeaders(from, to, layers.IPProtocol(proto))
	return serialize(link, ip, gopacket.Payload(payload))
}

// Plain is a frame without IP, of the type that IEEE 802 sets aside for experiments.
func Plain(from, to fabric.MAC) []byte {
	return serialize(ethernet(Party{MAC: from}, Party{MAC: to}, 0x88b5))
}

type transport interface {
	gopacket.SerializableLayer
	SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
}

type ipHeader interface {
	gopacket.SerializableLayer
	gopacket.NetworkLayer
}

func overIP(from, to Party, proto layers.IPProtocol, header transport, body gopacket.SerializableLayer) []byte {
	link, ip := ipHeaders(from, to, proto)
	must(header.SetNetworkLayerForChecksum(ip))
	return serialize(link, ip, header, body)
}

func ipHeaders(from, to Party, proto layers.IPProtocol) (*layers.Ethernet, ipHeader) {
	src, dst := from.Addr.AsSlice(), to.Addr.AsSlice()
	if from.Addr.Is4() {
		return ethernet(from, to, layers.EthernetTypeIPv4), &layers.IPv4{Version: 4, TTL: 255, Protocol: proto, SrcIP: src, DstIP: dst}
	}
	return ethernet(from, to, layers.EthernetTypeIPv6), &layers.IPv6{Version: 6, HopLimit: 255, NextHeader: proto, SrcIP: src, DstIP: dst}
}

func ethernet(from, to Party, kind layers.EthernetType) *layers.Ethernet {
	return &layers.Ethernet{SrcMAC: HardwareAddr(from.MAC), DstMAC: HardwareAddr(to.MAC), EthernetType: kind}
}

func serialize(stack ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	must(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return buffer.Bytes()
}

// must guards against the one way in which building fails: a caller that mixes address families.
func must(err error) {
	if err != nil {
		panic(err)
	}
}
