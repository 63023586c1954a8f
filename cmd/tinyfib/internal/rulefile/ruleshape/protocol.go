package ruleshape

import (
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/matchfield"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/subtable"
)

const ethTypeRARP = 0x8035

// protocol is what a rule says of its packets; 0 stands for any. Older names such as nw_src and tp_dst
// mean another field for each protocol.
type protocol struct{ ethType, ip uint64 }

func (p protocol) isICMP() bool { return p.ip == flow.ProtoICMP || p.ip == flow.ProtoICMPv6 }

// resolve returns the field that f stands for in a rule of this protocol.
func (p protocol) resolve(f subtable.Field) subtable.Field {
	isARP := p.ethType == flow.TypeARP || p.ethType == ethTypeRARP
	switch f {
	case matchfield.IPProto:
		if isARP {
			return matchfield.ARPOp
		}
	case matchfield.IPv4Src, matchfield.IPv4Dst:
		if isARP {
			return matchfield.ARPSPA + f - matchfield.IPv4Src
		} else if p.ethType == flow.TypeIPv6 {
			return matchfield.IPv6Src + f - matchfield.IPv4Src
		}
	case matchfield.TCPSrc, matchfield.TCPDst, matchfield.ICMPv4Type, matchfield.ICMPv4Code:
		return p.resolveTransport(f)
	}
	return f
}

// resolveTransport relies on a source port or a type being followed by its destination port or code.
func (p protocol) resolveTransport(f subtable.Field) subtable.Field {
	var second subtable.Field
	if f == matchfield.TCPDst || f == matchfield.ICMPv4Code {
		second = 1
	}
	switch {
	case p.ip == flow.ProtoICMPv6, p.ip == flow.ProtoICMP && p.ethType == flow.TypeIPv6:
		return matchfield.ICMPv6Type + second
	case p.ip == flow.ProtoICMP:
		return matchfield.ICMPv4Type + second
	case p.ip == flow.ProtoIGMP:
		return matchfield.IGMPType + second
	case p.ip == flow.ProtoUDP:
		return matchfield.UDPSrc + second
	case p.ip == flow.ProtoSCTP:
		return matchfield.SCTPSrc + second
	}
	return f
}

// shape resolves the fields that a rule names.
func (p protocol) shape(named subtable.Set) (shape subtable.Set) {
	for f := range named.All() {
		shape = shape.Union(subtable.SetOf(p.resolve(f)))
	}
	return shape
}
