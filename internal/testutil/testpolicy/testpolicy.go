// Package testpolicy draws seeded policies, and packets to try on them.
package testpolicy

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// The values are few and close together, so that rules overlap and packets land on their edges.
var (
	somePrefixes  = []string{"0.0.0.0/0", "10.0.0.0/30", "10.0.0.2/31", "10.0.0.1/32", "10.0.0.4/32", "::/0", "fd00::/126", "fd00::2/127", "fd00::1/128", "fd00::4/128"}
	somePorts     = []uint16{0, 1, 2, 7, 8, 9, 1023, 1024, 65534, 65535}
	someProtocols = []fabric.Protocol{fabric.TCP, fabric.TCP, fabric.UDP, fabric.SCTP, fabric.ICMP, fabric.ICMPv6, 47}
)

// Dice draw policies and packets.
type Dice struct{ *rand.Rand }

func (d Dice) port() uint16              { return somePorts[d.IntN(len(somePorts))] }
func (d Dice) protocol() fabric.Protocol { return someProtocols[d.IntN(len(someProtocols))] }
func (d Dice) small() uint8              { return uint8(d.IntN(4)) }
func (d Dice) flags() fabric.TCPFlags    { return fabric.TCPFlags(d.IntN(256) & 0x92) }
func (d Dice) prefix() netip.Prefix {
	return netip.MustParsePrefix(somePrefixes[d.IntN(len(somePrefixes))])
}

func (d Dice) ports() fabric.PortRange {
	a, b := d.port(), d.port()
	return fabric.PortRange{First: min(a, b), Last: max(a, b)}
}

func several[T comparable](d Dice, draw func() T) (list []T) {
	for range max(0, d.IntN(6)-2) {
		list = append(list, draw())
	}
	return list
}

func (d Dice) rule() fabric.PolicyRule {
	r := fabric.PolicyRule{Verdict: fabric.Verdict(d.IntN(2)), Src: several(d, d.prefix), Dst: several(d, d.prefix)}
	switch d.IntN(4) {
	case 0:
		r.Protocols = several(d, d.protocol)
	case 1:
		r.Protocols = []fabric.Protocol{d.protocol()}
		r.ICMPTypes = several(d, d.small)
		r.ICMPCodes = several(d, d.small)
	case 2:
		r.Protocols, r.SrcPorts, r.DstPorts = several(d, d.protocol), several(d, d.ports), several(d, d.ports)
	default:
		r.Protocols = []fabric.Protocol{fabric.TCP}
		r.DstPorts = several(d, d.ports)
		r.FlagsSet = d.flags()
		r.FlagsClear = d.flags()
	}
	return r
}

// FabricWith returns a fabric of just one network.
func FabricWith(policy *fabric.Policy) *fabric.Fabric {
	return &fabric.Fabric{Networks: []fabric.Network{{Name: "n", Policy: policy}}}
}

// Policy draws a valid policy of fewer rules than limit.
func (d Dice) Policy(limit int) *fabric.Policy {
	policy := &fabric.Policy{Default: fabric.Verdict(d.IntN(2))}
	for range d.IntN(limit) {
		if r := d.rule(); FabricWith(&fabric.Policy{Rules: []fabric.PolicyRule{r}}).Validate() == nil {
			policy.Rules = append(policy.Rules, r)
		}
	}
	return policy
}

// Packet is a whole packet, or a fragment of one.
type Packet struct {
	Src, Dst         netip.Addr
	Protocol         fabric.Protocol
	SrcPort, DstPort uint16
	Kind, Code       uint8
	Flags            fabric.TCPFlags
	First, Later     bool
}

// Packet draws one.
func (d Dice) Packet() Packet {
	p := Packet{Protocol: d.protocol(), SrcPort: d.port(), DstPort: d.port(), Kind: d.small(), Code: d.small(), Flags: d.flags()}
	p.Src, p.Dst = netip.AddrFrom4([4]byte{10, 3: 1 + d.small()}), netip.AddrFrom4([4]byte{10, 3: 1 + d.small()})
	if p.Protocol == fabric.ICMPv6 || p.Protocol != fabric.ICMP && d.IntN(2) == 0 {
		p.Src, p.Dst = netip.AddrFrom16([16]byte{0xfd, 15: 1 + d.small()}), netip.AddrFrom16([16]byte{0xfd, 15: 1 + d.small()})
	}
	part := d.IntN(4)
	p.First, p.Later = part == 0, part == 1
	return p
}

// Frame has 0 for both MACs.
func (p Packet) Frame() []byte {
	header := make([]byte, 24)
	binary.BigEndian.PutUint32(header, uint32(p.SrcPort)<<16|uint32(p.DstPort))
	header[12], header[13] = 5<<4, byte(p.Flags)
	if !p.Protocol.HasPorts() {
		header[0], header[1] = p.Kind, p.Code
	}
	from, to := frames.Party{Addr: p.Src}, frames.Party{Addr: p.Dst}
	var offset, more byte
	if p.First {
		more = 1
	} else if p.Later {
		offset = 3
	}
	if p.Src.Is6() && offset+more > 0 {
		return frames.IP(from, to, 44, append([]byte{byte(p.Protocol), 0, 0, offset<<3 | more, 0, 0, 0, 1}, header...))
	}
	frame := frames.IP(from, to, p.Protocol, header)
	if p.Src.Is4() {
		frame[20], frame[21] = more<<5, offset
	}
	return frame
}
