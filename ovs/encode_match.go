package ovs

import (
	"fmt"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

var networkRegister, bucketRegister = ofp.Register(0), ofp.Register(1)

// fields has those that OpenFlow names alike in all frames.
var fields = map[flow.Field]ofp.Field{
	flow.InPort: ofp.InPort, flow.Network: networkRegister, flow.Bucket: bucketRegister,
	flow.EthSrc: ofp.EthSrc, flow.EthDst: ofp.EthDst, flow.Tag: ofp.VID, flow.EthType: ofp.EthType,
	flow.IPProto: ofp.IPProto, flow.ARPOp: ofp.ARPOp, flow.TCPFlags: ofp.TCPFlags,
}

// fieldsByType and fieldsByProtocol have the others.
var (
	fieldsByType = map[uint64]map[flow.Field]ofp.Field{
		flow.TypeARP:  {flow.IPSrc: ofp.ARPSenderIP, flow.Target: ofp.ARPTargetIP},
		flow.TypeIPv4: {flow.IPSrc: ofp.IPv4Src, flow.IPDst: ofp.IPv4Dst},
		flow.TypeIPv6: {flow.IPSrc: ofp.IPv6Src, flow.IPDst: ofp.IPv6Dst, flow.Target: ofp.NDTarget},
	}
	fieldsByProtocol = map[uint64]map[flow.Field]ofp.Field{
		flow.ProtoTCP:    {flow.SrcPort: ofp.TCPSrc, flow.DstPort: ofp.TCPDst},
		flow.ProtoUDP:    {flow.SrcPort: ofp.UDPSrc, flow.DstPort: ofp.UDPDst},
		flow.ProtoSCTP:   {flow.SrcPort: ofp.SCTPSrc, flow.DstPort: ofp.SCTPDst},
		flow.ProtoICMP:   {flow.ICMPType: ofp.ICMPType, flow.ICMPCode: ofp.ICMPCode},
		flow.ProtoICMPv6: {flow.ICMPType: ofp.ICMPv6Type, flow.ICMPCode: ofp.ICMPv6Code},
	}
)

func required(match flow.Match, field flow.Field) uint64 {
	cond, _ := match.Find(field)
	return cond.Value.Lo
}

// fieldIn returns what OpenFlow calls a field in the frames of a match.
func fieldIn(match flow.Match, field flow.Field) (ofp.Field, bool) {
	if found, known := fields[field]; known {
		return found, true
	}
	if found, known := fieldsByType[required(match, flow.EthType)][field]; known {
		return found, true
	}
	found, known := fieldsByProtocol[required(match, flow.IPProto)][field]
	return found, known
}

// encodeMatch takes one without ranges. Its order puts each field behind those that OpenFlow wants first.
func encodeMatch(match flow.Match) ([]byte, error) {
	var tests []byte
	for _, cond := range match {
		if cond.Field == flow.Fragment || cond.Field == flow.Later {
			continue
		}
		field, known := fieldIn(match, cond.Field)
		if !known {
			return nil, fmt.Errorf("field %d has no encoding in this match", cond.Field)
		}
		// Open vSwitch leaves the target out of a datapath flow's mask unless the code is in it.
		if _, hasCode := match.Find(flow.ICMPCode); field == ofp.NDTarget && !hasCode {
			tests = append(tests, ofp.ICMPv6Code.With(0)...)
		}
		// OpenFlow has more flags than a rule.
		if cond.Exact() && field != ofp.TCPFlags {
			tests = append(tests, field.WithWide(cond.Value)...)
		} else {
			tests = append(tests, field.WithWide(cond.Value, cond.Mask)...)
		}
	}
	return ofp.Match(append(tests, encodeFragment(match)...)...), nil
}

// encodeFragment joins both conditions on fragments, as Open vSwitch has one field for them.
func encodeFragment(match flow.Match) []byte {
	const isFragment, isLater = 1, 2
	fragment, testsFragment := match.Find(flow.Fragment)
	later, testsLater := match.Find(flow.Later)
	switch {
	case later.Value.Lo == 1:
		return ofp.Fragment.With(isFragment | isLater)
	case testsLater && fragment.Value.Lo == 1:
		return ofp.Fragment.With(isFragment)
	case testsLater:
		return ofp.Fragment.With(0, isLater)
	case fragment.Value.Lo == 1:
		return ofp.Fragment.With(isFragment, isFragment)
	case testsFragment:
		return ofp.Fragment.With(0)
	}
	return nil
}
