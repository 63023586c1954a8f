package ovs

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

// This file encodes what [flow.Rule.String] prints, and a test holds the two equal. The reasons for each step are there.

// niciraVendor marks Open vSwitch's own actions and messages.
var niciraVendor = []byte{0, 0, 0x23, 0x20}

func niciraAction(subtype byte, body ...byte) []byte {
	const experimenter = 0xffff
	return ofp.TLV(experimenter, slices.Concat(niciraVendor, []byte{0, subtype}, body)...)
}

func words(values ...uint16) (b []byte) {
	for _, value := range values {
		b = wire.AppendUint16(b, value)
	}
	return b
}

func width(field ofp.Field) uint16 { return 8 * uint16(field.Size) }

func moveBits(count uint16, from ofp.Field, fromBit uint16, to ofp.Field, toBit uint16) []byte {
	const subtype = 6
	return niciraAction(subtype, slices.Concat(words(count, fromBit, toBit), from.Header(), to.Header())...)
}

func move(from, to ofp.Field) []byte { return moveBits(width(from), from, 0, to, 0) }

const push, pop = 27, 28

func stack(pushOrPop byte, field ofp.Field) []byte {
	return niciraAction(pushOrPop, slices.Concat(words(0), field.Header(), words(width(field)))...)
}

func swap(a, b ofp.Field) []byte { return slices.Concat(stack(push, a), move(b, a), stack(pop, b)) }

func resubmit(table flow.Table) []byte {
	const subtype, samePort = 14, 0xfff8
	return niciraAction(subtype, append(words(samePort), byte(table))...)
}

func encodeDrop(why flow.Reason) []byte {
	return append(ofp.Register(reasonRegister).Set(uint64(why)), resubmit(dropTable)...)
}

// encodeInstructions returns all that a rule does.
func encodeInstructions(rule flow.Rule) ([]byte, error) {
	const gotoTable = 1
	var actions, goTo []byte
	if why := dropReason(rule); why != flow.NotDropped {
		if rule.Counter != 0 {
			actions = ofp.Metadata.Set(rule.Counter)
		}
		return ofp.Apply(append(actions, encodeDrop(why)...)), nil
	}
	for _, action := range rule.Actions {
		if action.Op == flow.OpGoto && flow.Table(action.Arg) >= rule.Table {
			goTo = ofp.TLV(gotoTable, byte(action.Arg))
			continue
		}
		encoded, known := encodeAction(rule.Match, action)
		if !known {
			return nil, fmt.Errorf("action %d has no encoding", action.Op)
		}
		actions = append(actions, encoded...)
	}
	if len(actions) > ofp.MaxActions {
		return nil, fmt.Errorf("its %d actions are more than an OpenFlow message holds", len(rule.Actions))
	}
	return append(ofp.Apply(actions), goTo...), nil
}

func encodeAction(match flow.Match, action flow.Action) (_ []byte, known bool) {
	switch action.Op {
	case flow.OpGoto:
		return resubmit(flow.Table(action.Arg)), true
	case flow.OpSetNetwork:
		return networkRegister.Set(action.Arg), true
	case flow.OpSetBucket:
		return bucketRegister.Set(action.Arg), true
	case flow.OpShiftVID:
		return encodeShift(uint16(action.Arg)), true
	case flow.OpHash:
		return encodeHash(match, uint16(action.Arg)), true
	case flow.OpAdvertise:
		return ofp.ICMPv6Type.Set(flow.NeighbourAdvertisement), true
	case flow.OpAnswer:
		return encodeAnswer(flow.Reply(action.Arg)), true
	}
	return ofp.Action(action)
}

func encodeShift(bits uint16) []byte {
	const vidBits, wholeVID, maskedSet = 12, 0xfff, 33
	vacated := wholeVID &^ (uint64(wholeVID) >> bits)
	return append(moveBits(vidBits-bits, ofp.TCI, bits, ofp.TCI, 0), niciraAction(maskedSet, ofp.TCI.With(0, vacated)...)...)
}

func encodeHash(match flow.Match, buckets uint16) []byte {
	const multipath, ofEthSrc, modulo, padding = 10, 0, 0, 0
	actions := stack(push, ofp.EthSrc)
	bit := width(ofp.EthSrc)
	for _, part := range []struct {
		field flow.Field
		bits  uint16
	}{{flow.SrcPort, 16}, {flow.DstPort, 16}, {flow.IPSrc, 8}, {flow.IPDst, 8}} {
		field, _ := fieldIn(match, part.field) // a rule that hashes has them all
		bit -= part.bits
		actions = append(actions, moveBits(part.bits, field, 0, ofp.EthSrc, bit)...)
	}
	basis := uint16(required(match, flow.IPProto))
	settings := words(ofEthSrc, basis, padding, modulo, buckets-1, padding, padding, padding, width(bucketRegister)-1)
	return slices.Concat(actions, niciraAction(multipath, append(settings, bucketRegister.Header()...)...), stack(pop, ofp.EthSrc))
}

func encodeAnswer(form flow.Reply) []byte {
	const arpReply, targetMACOption, solicitedFlags, duplicateFlags, allNodesMAC = 2, 2, 0xe0000000, 0xa0000000, 0x3333_0000_0001
	advertise := func(flags uint64) []byte {
		return slices.Concat(move(ofp.NDTarget, ofp.IPv6Src), move(ofp.EthSrc, ofp.NDTargetMAC),
			ofp.NDOptionType.Set(targetMACOption), ofp.NDFlags.Set(flags), ofp.Output(ofp.PortIn))
	}
	switch form {
	case flow.ReplyARP:
		return slices.Concat(swap(ofp.EthSrc, ofp.EthDst), move(ofp.ARPSenderMAC, ofp.ARPTargetMAC), move(ofp.EthSrc, ofp.ARPSenderMAC),
			swap(ofp.ARPSenderIP, ofp.ARPTargetIP), ofp.ARPOp.Set(arpReply), ofp.Output(ofp.PortIn))
	case flow.ReplySolicited:
		return slices.Concat(swap(ofp.EthSrc, ofp.EthDst), move(ofp.IPv6Src, ofp.IPv6Dst), advertise(solicitedFlags))
	}
	toAllNodes := ofp.TLV(ofp.ActionSetField, ofp.IPv6Dst.WithWide(flow.Value{Hi: 0xff02 << 48, Lo: 1})...)
	return slices.Concat(move(ofp.EthDst, ofp.EthSrc), ofp.EthDst.Set(allNodesMAC), toAllNodes, advertise(duplicateFlags))
}
