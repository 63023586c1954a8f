package flow

import (
	"encoding/binary"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	ethHeader  = 14
	ipv6Header = 40
	ndHeader   = 24 // type, code, checksum, flags, target

	protoFragment = 44
	protoAuth     = 51

	optSourceMAC = 1
	optTargetMAC = 2
)

// packet is a frame on its way through a pipeline. Parsing follows Open vSwitch to the letter,
// odd frames included, as that is the one reader whose view of them cannot be changed.
type packet struct {
	frame  []byte
	fields [fieldCount]Value
	// network and transport are parts of frame, without padding; nil where missing or malformed.
	network, transport []byte
}

func be16(b []byte) uint64 { return uint64(binary.BigEndian.Uint16(b)) }

// parse fills in the fields of a frame that has at least an Ethernet header.
func (p *packet) parse() {
	p.fields[EthDst].Lo = uint64(fabric.MACFrom([6]byte(p.frame)))
	p.fields[EthSrc].Lo = uint64(fabric.MACFrom([6]byte(p.frame[6:])))
	rest := p.frame[12:]
	if tag := be16(rest); (tag == 0x8100 || tag == 0x88a8) && len(rest) >= 6 {
		p.fields[Tag].Lo = TagPresent | be16(rest[2:])&0xfff
		rest = rest[4:]
	}
	p.fields[EthType].Lo, rest = etherType(rest)
	switch p.fields[EthType].Lo {
	case TypeARP:
		p.parseARP(rest)
	case TypeIPv4:
		p.parseIPv4(rest)
	case TypeIPv6:
		p.parseIPv6(rest)
	}
}

// etherType looks through a SNAP header, behind which an endpoint could otherwise hide IP.
func etherType(b []byte) (uint64, []byte) {
	const (
		firstType = 0x600
		noType    = 0x5ff
		snap      = "\xaa\xaa\x03\x00\x00\x00"
	)
	switch {
	case be16(b) >= firstType:
		return be16(b), b[2:]
	case len(b) >= 10 && string(b[2:8]) == snap && be16(b[8:]) >= firstType:
		return be16(b[8:]), b[10:]
	}
	return noType, nil
}

func (p *packet) parseARP(b []byte) {
	const ethernetAndIPv4 = "\x00\x01\x08\x00\x06\x04"
	if len(b) < 28 || string(b[:6]) != ethernetAndIPv4 {
		return
	}
	p.network = b[:28]
	if op := be16(b[6:]); op <= 0xff {
		p.fields[ARPOp].Lo = op
	}
	p.fields[IPSrc], p.fields[Target] = addrValue(b[14:18]), addrValue(b[24:28])
}

func (p *packet) parseIPv4(b []byte) {
	if len(b) < 20 {
		return
	}
	header, total := int(b[0]&0xf)*4, int(be16(b[2:]))
	if header < 20 || header > total || total > len(b) {
		return
	}
	p.network = b[:total]
	p.fields[IPSrc], p.fields[IPDst] = addrValue(b[12:16]), addrValue(b[16:20])
	if be16(b[6:])&0x1fff != 0 {
		p.laterFragment(b[9])
		return
	}
	p.parseTransport(b[9], be16(b[6:])&0x2000 != 0, b[header:total])
}

func (p *packet) parseIPv6(b []byte) {
	if len(b) < ipv6Header || ipv6Header+int(be16(b[4:])) > len(b) {
		return
	}
	p.network = b[:ipv6Header+be16(b[4:])]
	p.fields[IPSrc], p.fields[IPDst] = addrValue(b[8:24]), addrValue(b[24:40])
	proto, rest, fragment := b[6], p.network[ipv6Header:], false
	for fabric.Protocol(proto).IsExtensionHeader() {
		if len(rest) < 8 {
			return
		}
		size := (int(rest[1]) + 1) * 8
		switch proto {
		case protoAuth:
			size = (int(rest[1]) + 2) * 4
		case protoFragment:
			size = 8
			fragment = fragment || be16(rest[2:]) != 0
			if later := be16(rest[2:])>>3 != 0; later {
				p.laterFragment(protoFragment)
				return
			}
		}
		if size > len(rest) {
			return
		}
		proto, rest = rest[0], rest[size:]
	}
	p.parseTransport(proto, fragment, rest)
}

func (p *packet) laterFragment(proto uint8) {
	p.fields[IPProto].Lo, p.fields[Fragment].Lo, p.fields[Later].Lo = uint64(proto), 1, 1
}

func (p *packet) parseTransport(proto uint8, fragment bool, b []byte) {
	p.fields[IPProto].Lo = uint64(proto)
	if fragment {
		p.fields[Fragment].Lo = 1
	}
	switch ipv6 := p.fields[EthType].Lo == TypeIPv6; {
	case proto == ProtoTCP && len(b) >= 20 && b[12]>>4 >= 5 && int(b[12]>>4)*4 <= len(b):
		p.fields[TCPFlags].Lo = uint64(b[13])
		fallthrough
	case proto == ProtoUDP && len(b) >= 8, proto == ProtoSCTP && len(b) >= 12:
		p.fields[SrcPort].Lo, p.fields[DstPort].Lo = be16(b), be16(b[2:])
	case proto == ProtoICMP && !ipv6 && len(b) >= 8:
		p.fields[ICMPType].Lo, p.fields[ICMPCode].Lo = uint64(b[0]), uint64(b[1])
	case proto == ProtoICMPv6 && ipv6 && len(b) >= 8:
		p.transport = b
		p.fields[ICMPType].Lo, p.fields[ICMPCode].Lo = uint64(b[0]), uint64(b[1])
		isND := (b[0] == NeighbourSolicitation || b[0] == NeighbourAdvertisement) && b[1] == 0
		if isND && len(b) >= ndHeader && !repeatsMACOption(b[ndHeader:]) {
			p.fields[Target] = addrValue(b[8:ndHeader])
		}
	}
}

// macOptions returns the neighbour discovery options that hold a MAC, up to the first broken one.
func macOptions(b []byte) (options [][]byte) {
	for len(b) >= 8 && b[1] != 0 && int(b[1])*8 <= len(b) {
		if b[1] == 1 && (b[0] == optSourceMAC || b[0] == optTargetMAC) {
			options = append(options, b[:8])
		}
		b = b[int(b[1])*8:]
	}
	return options
}

func repeatsMACOption(b []byte) bool {
	var seen [optTargetMAC + 1]bool
	for _, option := range macOptions(b) {
		if seen[option[0]] {
			return true
		}
		seen[option[0]] = [6]byte(option[2:]) != [6]byte{}
	}
	return false
}
