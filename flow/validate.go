package flow

import (
	"errors"
	"fmt"
)

// Validate reports a rule that the three readers would not agree on, such as one from a later
// version. The other methods of this package take only valid rules.
func (r Rule) Validate() error {
	if r.Table != TableForward && (r.Table < TableAdmit || r.Table > lastTable) {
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
		case !r.Match.allows(cond):
			return fmt.Errorf("field %d lacks the match on the header that holds it, or cannot be masked", cond.Field)
		}
	}
	if len(r.Actions) == 0 {
		return errors.New("no actions")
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

func (m Match) hasPorts() bool { return m.value(IPProto) == ProtoTCP || m.value(IPProto) == ProtoUDP }

// allows checks OpenFlow's prerequisites for a condition.
func (m Match) allows(cond Cond) bool {
	switch cond.Field {
	case InPort, EthType:
		return cond.Exact()
	case Tag:
		return cond.Mask.Lo&TagPresent != 0
	case IPProto, Fragment:
		return cond.Exact() && m.isIP()
	case IPSrc, IPDst:
		return m.isIP()
	case SrcPort, DstPort:
		return m.hasPorts()
	case ICMPType:
		return cond.Exact() && m.value(EthType) == TypeIPv6 && m.value(IPProto) == ProtoICMPv6
	case ARPOp:
		return cond.Exact() && m.value(EthType) == TypeARP
	case Target:
		icmp := m.value(ICMPType)
		return m.value(EthType) == TypeARP || icmp == NeighbourSolicitation || icmp == NeighbourAdvertisement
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
		return action.Arg > uint64(r.Table) && action.Arg >= uint64(TableAdmit) && action.Arg <= uint64(lastTable)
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
		return r.Match.value(ICMPType) == NeighbourSolicitation
	case OpAnswer:
		if action.Arg == uint64(ReplyARP) {
			return r.Match.value(EthType) == TypeARP
		}
		return action.Arg <= uint64(ReplyDuplicate) && r.Match.value(ICMPType) == NeighbourAdvertisement
	}
	return action.Arg < 1<<32
}
