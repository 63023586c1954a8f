package classbench

import (
	"math/rand/v2"
	"net/netip"

	"github.com/tinyfib/tinyfib/fabric"
)

// Headers draws count flows, for rule sets that come without a trace: each picks a rule, as [Policy] reads
// it, and then every field from inside that rule, all uniformly. An earlier rule may match the flow too.
// Where a rule takes any protocol, the flow has TCP, UDP or ICMP. Fields that its protocol lacks are 0.
func Headers(rules []Rule, count int, seed uint64) []Header {
	if len(rules) == 0 {
		return nil
	}
	random := rand.New(rand.NewPCG(seed, 2))
	headers := make([]Header, count)
	for i := range headers {
		headers[i] = drawHeader(random, rules[random.IntN(len(rules))].match())
	}
	return headers
}

func drawHeader(random *rand.Rand, rule fabric.PolicyRule) Header {
	h := Header{Src: drawAddress(random, rule.Src[0]), Dst: drawAddress(random, rule.Dst[0])}
	icmp := icmpOf(h.Src)
	if len(rule.Protocols) == 0 {
		rule.Protocols = []fabric.Protocol{fabric.TCP, fabric.UDP, icmp}
	}
	protocol := rule.Protocols[random.IntN(len(rule.Protocols))]
	h.Protocol = uint8(protocol)
	if protocol.HasPorts() {
		h.SrcPort, h.DstPort = drawPort(random, rule.SrcPorts), drawPort(random, rule.DstPorts)
	}
	switch protocol {
	case fabric.TCP:
		h.Flags = uint16(fabric.TCPFlags(random.Uint32())&^rule.FlagsClear|rule.FlagsSet) << 8
	case icmp:
		// From 130 on, ICMPv6 has neighbour discovery and listener reports, which hosts act on.
		h.Flags = drawByte(random, rule.ICMPTypes, 130)<<8 | drawByte(random, rule.ICMPCodes, 256)
	}
	return h
}

func drawAddress(random *rand.Rand, prefix netip.Prefix) netip.Addr {
	octets := prefix.Addr().AsSlice()
	for i := range octets {
		free := uint8(0xff) >> max(0, prefix.Bits()-8*i)
		octets[i] = octets[i]&^free | uint8(random.Uint32())&free
	}
	addr, _ := netip.AddrFromSlice(octets) // as long as the prefix's
	return addr
}

func drawPort(random *rand.Rand, ranges []fabric.PortRange) uint16 {
	if len(ranges) == 0 {
		return uint16(random.Uint32())
	}
	return ranges[0].First + uint16(random.IntN(int(ranges[0].Last-ranges[0].First)+1))
}

// drawByte picks one of the values or, if there are none, a number below the limit.
func drawByte(random *rand.Rand, values []uint8, limit int) uint16 {
	if len(values) == 0 {
		return uint16(random.IntN(limit))
	}
	return uint16(values[random.IntN(len(values))])
}
