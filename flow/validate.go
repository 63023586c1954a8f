package flow

import (
	"errors"
	"fmt"
	"math"
)

// Validate reports a rule that the three readers would not agree on, such as one from a later
// version. The other methods of this package take only valid rules.
func (r Rule) Validate() error {
	if !r.Table.Declared() {
		return fmt.Errorf("unknown table %d", r.Table)
	}
	for i, cond := range r.Match {
		switch {
		case cond.Field >= fieldCount:
			return fmt.Errorf("unknown field %d", cond.Field)
		case i > 0 && r.Match[i-1].Field >= cond.Field:
			return errors.New("conditions are out of order")
		case cond.Value.and(cond.Mask) != cond.Value || cond.Mask.and(lowBits(fieldBits[cond.Field])) != cond.Mask:
			return fmt.Errorf("field %d has bits outside its mask or width", cond.Field)
		case cond.hasRange() && (cond.Field != SrcPort && cond.Field != DstPort || cond.Mask != Value{} || cond.Range.First > cond.Range.Last):
			return fmt.Errorf("field %d cannot have this range", cond.Field)
		case !r.Match.allows(cond):
			return fmt.Errorf("field %d lacks the match on the header that holds it, or cannot be masked", cond.Field)
		}
	}
	if len(r.Actions) == 0 {
		return errors.New("no actions")
	}
	if r.Counter != 0 && r.Table != TablePolicy {
		return errors.New("only a policy's rules have counters")
	}
	if _, _, _, sends := r.nextHop(); r.NextHops != 0 && !sends {
		return errors.New("a rule with next hops must set a label, and end with an output")
	}
	tagged := r.Match.value(Tag) != 0
	for i, action := range r.Actions {
		switch {
		case (action.Op == OpShiftVID || action.Op == OpPopVID) && !tagged, action.Op == OpPushVID && tagged:
			return fmt.Errorf("action %d does not suit the frame's tag", action.Op)
		case action.Op >= opCount:
			return fmt.Errorf("unknown action %d", action.Op)
		case action.Op.isFinal() && i != len(r.Actions)-1, action.Op == OpDrop && i != 0:
			return fmt.Errorf("action %d is out of place", action.Op)
		case !r.allows(action):
			return fmt.Errorf("action %d does not suit the rule's table or match, or has a bad argument", action.Op)
		}
		tagged = action.Op == OpPushVID || tagged && action.Op != OpPopVID
	}
	return nil
}

func (m Match) isIP() bool { return m.value(EthType) == TypeIPv4 || m.value(EthType) == TypeIPv6 }

// hasHeader reports whether the frames that match are of a protocol, and may hold its header.
func (m Match) hasHeader(proto uint64) bool { return m.value(IPProto) == proto && m.value(Later) == 0 }

func (m Match) hasPorts() bool {
	return m.hasHeader(ProtoTCP) || m.hasHeader(ProtoUDP) || m.hasHeader(ProtoSCTP)
}

func (m Match) isICMPv6() bool { return m.value(EthType) == TypeIPv6 && m.hasHeader(ProtoICMPv6) }

// allows checks OpenFlow's prerequisites for a condition.
func (m Match) allows(cond Cond) bool {
	switch cond.Field {
	case InPort, EthType:
		return cond.Exact()
	case Tag:
		return cond.Mask.Lo&TagPresent != 0
	case IPProto, Fragment:
		return cond.Exact() && m.isIP()
	case Later:
		fragment, tested := m.Find(Fragment)
		return cond.Exact() && m.isIP() && (!tested || fragment.Value.Lo == 1)
	case TCPFlags:
		return m.hasHeader(ProtoTCP)
	case IPSrc, IPDst:
		return m.isIP() || cond.Field == IPSrc && m.value(EthType) == TypeARP
	case SrcPort, DstPort:
		return m.hasPorts()
	case ICMPType, ICMPCode:
		return cond.Exact() && (m.isICMPv6() || m.value(EthType) == TypeIPv4 && m.hasHeader(ProtoICMP))
	case ARPOp:
		return cond.Exact() && m.value(EthType) == TypeARP
	case Target:
		icmp := m.value(ICMPType)
		return m.value(EthType) == TypeARP || m.isICMPv6() && m.value(ICMPCode) == 0 && (icmp == NeighbourSolicitation || icmp == NeighbourAdvertisement)
	}
	return true
}

func (r Rule) allows(action Action) bool {
	switch action.Op {
	case OpDrop:
		return action.Arg != 0 && action.Arg < uint64(reasonCount)
	case OpOutput:
		return action.Arg != 0 && action.Arg < 0xff00
	case OpGoto:
		return action.Arg <= math.MaxUint8 && r.Table.precedes(Table(action.Arg))
	case OpSetEthSrc, OpSetEthDst:
		return action.Arg < 1<<48
	case OpPushVID:
		return action.Arg != 0 && action.Arg < 4095
	case OpShiftVID:
		return action.Arg != 0 && action.Arg < 12
	case OpHash:
		fragment, tested := r.Match.Find(Fragment)
		return action.Arg != 0 && action.Arg < 1<<16 && r.Match.hasPorts() && tested && fragment.Value.Lo == 0
	case OpAdvertise:
		return r.Match.isICMPv6() && r.Match.value(ICMPType) == NeighbourSolicitation
	case OpAnswer:
		if action.Arg == uint64(ReplyARP) {
			return r.Match.value(EthType) == TypeARP
		}
		return action.Arg <= uint64(ReplyDuplicate) && r.Match.isICMPv6() && r.Match.value(ICMPType) == NeighbourAdvertisement
	}
	return action.Arg < 1<<32
}
