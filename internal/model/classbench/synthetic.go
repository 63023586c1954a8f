package classbench

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Synthetic makes up count IPv4 rules like a firewall's, for where ClassBench's files are absent. Prefixes
// of mixed lengths nest in a few sites, so rules overlap; some fields are wildcards and some are ranges.
// Narrow rules come first, as broad ones would else hide them.
func Synthetic(count int, seed uint64) []Rule {
	random := rand.New(rand.NewPCG(seed, 3))
	sites := make([]netip.Prefix, 8+count/64)
	for i := range sites {
		sites[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(1 + random.IntN(126)), byte(random.Uint32())}), 16)
	}
	prefix := func(lengths ...int) netip.Prefix {
		return netip.PrefixFrom(drawAddress(random, pick(random, sites...)), pick(random, lengths...)).Masked()
	}
	rules := make([]Rule, count)
	for i := range rules {
		// One side is always narrow, so that the early rules leave traffic for the late ones.
		rule := Rule{Src: prefix(0, 0, 8, 12, 16, 20, 24, 24, 27, 32, 32), Dst: prefix(21, 23, 24, 24, 26, 28, 30, 32, 32, 32), SrcPorts: AllPorts, DstPorts: AllPorts}
		if random.IntN(3) == 0 {
			rule.Src, rule.Dst = rule.Dst, rule.Src
		}
		rule.drawService(random)
		rules[i] = rule
	}
	slices.SortStableFunc(rules, func(a, b Rule) int { return cmp.Compare(b.Src.Bits()+b.Dst.Bits(), a.Src.Bits()+a.Dst.Bits()) })
	for i := range rules {
		rules[i].Line = i + 1
	}
	return rules
}

func (r *Rule) drawService(random *rand.Rand) {
	const anything, gre, syn, ack = 0, 47, 0x0200, 0x1000
	protocol := pick(random, fabric.TCP, fabric.TCP, fabric.TCP, fabric.TCP, fabric.TCP, fabric.UDP, fabric.UDP, fabric.UDP, fabric.ICMP, gre, anything)
	if protocol != anything {
		r.Protocol, r.ProtocolMask = uint8(protocol), 0xff
	}
	if protocol.HasPorts() {
		known, other := pick[uint16](random, 22, 25, 53, 80, 123, 443, 3306, 5432, 8080), uint16(1024+random.IntN(60000))
		unprivileged := fabric.PortRange{First: 1024, Last: math.MaxUint16}
		r.SrcPorts = pick(random, AllPorts, AllPorts, AllPorts, AllPorts, AllPorts, AllPorts, unprivileged, fabric.PortRange{First: known, Last: known})
		r.DstPorts = pick(random, fabric.PortRange{First: known, Last: known}, fabric.PortRange{First: known, Last: known}, fabric.PortRange{First: known, Last: known}, fabric.PortRange{First: other, Last: other},
			fabric.PortRange{First: other, Last: other + uint16(random.IntN(100))}, fabric.PortRange{First: 0, Last: 1023}, unprivileged, AllPorts)
	}
	switch {
	case protocol == fabric.TCP && random.IntN(4) == 0:
		flags := pick(random, [2]uint16{syn, syn | ack}, [2]uint16{ack, ack})
		r.Flags, r.FlagsMask = flags[0], flags[1]
	case protocol == fabric.ICMP && random.IntN(2) == 0:
		r.Flags, r.FlagsMask = pick[uint16](random, 0, 3, 8, 11)<<8, 0xff00
	}
}

func pick[T int | uint16 | [2]uint16 | fabric.PortRange | fabric.Protocol | netip.Prefix](random *rand.Rand, choices ...T) T {
	return choices[random.IntN(len(choices))]
}
