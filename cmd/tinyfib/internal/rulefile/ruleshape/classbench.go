package ruleshape

import (
	"math"
	"net/netip"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/matchfield"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
	"github.com/tinyfib/tinyfib/subtable"
)

// flagsWidth is that of ClassBench's column, whose rules use more bits than Open vSwitch's tcp_flags has.
const flagsWidth = 16

func protocolOf(address netip.Addr, ip uint8) protocol {
	if address.Is6() {
		return protocol{ethType: flow.TypeIPv6, ip: uint64(ip)}
	}
	return protocol{ip: uint64(ip)}
}

func when(matched bool, fields ...subtable.Field) subtable.Set {
	if !matched {
		return subtable.Set{}
	}
	return subtable.SetOf(fields...)
}

func isRange(ports fabric.PortRange) bool {
	return ports != classbench.AllPorts && ports.First != ports.Last
}

func (r *Rules) readClassBench(f *userfile.File) error {
	rules, err := classbench.ReadRules(f)
	r.Widths[matchfield.TCPFlags] = flagsWidth
	for _, rule := range rules {
		p := protocolOf(rule.Src.Addr(), rule.Protocol)
		if rule.ProtocolMask != math.MaxUint8 {
			p.ip = 0
		}
		flags := when(rule.FlagsMask != 0, matchfield.TCPFlags)
		if p.isICMP() {
			flags = when(rule.FlagsMask>>8 != 0, matchfield.ICMPv4Type).Union(when(rule.FlagsMask&0xff != 0, matchfield.ICMPv4Code))
		}
		named := flags.Union(when(rule.ProtocolMask != 0, matchfield.IPProto)).
			Union(when(rule.Src.Bits() > 0, matchfield.IPv4Src)).Union(when(rule.Dst.Bits() > 0, matchfield.IPv4Dst)).
			Union(when(rule.SrcPorts != classbench.AllPorts, matchfield.TCPSrc)).Union(when(rule.DstPorts != classbench.AllPorts, matchfield.TCPDst))
		r.add(p.shape(named), isRange(rule.SrcPorts) || isRange(rule.DstPorts))
	}
	return err
}

// readTrace makes an entry of each packet, as the authors of H-SOFT did with theirs.
func (r *Rules) readTrace(f *userfile.File) error {
	headers, err := classbench.ReadTrace(f)
	if err != nil {
		return err
	}
	for _, header := range headers {
		p := protocolOf(header.Src, header.Protocol)
		hasPorts := fabric.Protocol(header.Protocol).HasPorts() || p.isICMP()
		named := subtable.SetOf(matchfield.IPv4Src, matchfield.IPv4Dst, matchfield.IPProto)
		r.add(p.shape(named.Union(when(hasPorts, matchfield.TCPSrc, matchfield.TCPDst))), false)
	}
	f.Warnf(0, "this is a trace of packets, not of rules; each line is read as an entry that matches its packet exactly")
	return nil
}
