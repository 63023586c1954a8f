package datapath

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// places says where each field lies in the key of tables.h. An address takes two words.
var places = map[flow.Field]struct {
	word  fastpathWord
	shift int
}{
	flow.EthDst:   {fastpathWordWORD_LABEL, 0},
	flow.Tag:      {fastpathWordWORD_LABEL, 48},
	flow.EthSrc:   {fastpathWordWORD_SOURCE, 0},
	flow.EthType:  {fastpathWordWORD_SOURCE, 48},
	flow.DstPort:  {fastpathWordWORD_HEADERS, 0},
	flow.SrcPort:  {fastpathWordWORD_HEADERS, 16},
	flow.IPProto:  {fastpathWordWORD_HEADERS, 32},
	flow.ICMPType: {fastpathWordWORD_HEADERS, 40},
	flow.ARPOp:    {fastpathWordWORD_HEADERS, 48},
	flow.Fragment: {fastpathWordWORD_HEADERS, 56},
	flow.IPSrc:    {fastpathWordWORD_SRC_LO, 0},
	flow.Target:   {fastpathWordWORD_TARGET_LO, 0},
	flow.Network:  {fastpathWordWORD_STATE, 0},
	flow.Bucket:   {fastpathWordWORD_STATE, 32},
}

var replies = [...]fastpathReply{
	flow.ReplyARP:       fastpathReplyREPLY_ARP,
	flow.ReplySolicited: fastpathReplyREPLY_SOLICITED,
	flow.ReplyDuplicate: fastpathReplyREPLY_DUPLICATE,
}

// tests encodes the conditions on fields that the key has.
func tests(match flow.Match) (entry fastpathRule) {
	for _, cond := range match {
		place, ok := places[cond.Field]
		if !ok {
			continue
		}
		entry.Test[place.word].Value |= cond.Value.Lo << place.shift
		entry.Test[place.word].Mask |= cond.Mask.Lo << place.shift
		if cond.Mask.Hi != 0 {
			entry.Test[place.word+1].Value, entry.Test[place.word+1].Mask = cond.Value.Hi, cond.Mask.Hi
		}
	}
	return entry
}

// entry encodes a rule for a scan.
func (l *layout) entry(rule flow.Rule) fastpathRule {
	entry := tests(rule.Match)
	if !seesHeaders(rule.Table) {
		clear(entry.Test[fastpathWordWORD_LABEL+1:])
	}
	for _, cond := range rule.Match {
		place, inKey := places[cond.Field]
		// The lists of these two tables are made for one port.
		implied := cond.Field == flow.InPort && (rule.Table == flow.TableForward || rule.Table == flow.TableAdmit)
		if !implied && (!inKey || place.word != fastpathWordWORD_LABEL && !seesHeaders(rule.Table)) {
			return entry
		}
	}
	entry.Action = l.action(rule)
	return entry
}

// action encodes a rule's actions, or returns the zero action, which hands the frame over.
func (l *layout) action(rule flow.Rule) fastpathAction {
	var out fastpathAction
	setState := func(value uint64, shift int) {
		mask := uint64(0xffffffff) << shift
		out.StateValue, out.StateMask = out.StateValue&^mask|value<<shift, out.StateMask|mask
	}
	const tagBits uint64 = 0xffff << 48
	last, retags := len(rule.Actions)-1, false
	for _, action := range rule.Actions[:last] {
		switch {
		case action.Op == flow.OpSetEthDst:
			out.LabelValue, out.LabelMask = out.LabelValue&tagBits|action.Arg, out.LabelMask|^tagBits
		case action.Op == flow.OpPushVID && !retags:
			out.LabelValue, retags = out.LabelValue|(flow.TagPresent|action.Arg)<<48, true
		case action.Op == flow.OpPopVID && !retags:
			out.LabelMask, retags = out.LabelMask|tagBits, true
		case action.Op == flow.OpShiftVID && !retags:
			out.Shift, retags = uint8(action.Arg), true
		case action.Op == flow.OpSetEthSrc && action.Arg != 0 && rule.Table == flow.TableAdmit && rule.Actions[last] == flow.Goto(flow.TableRoute):
			out.Source = action.Arg
		case action.Op == flow.OpSetNetwork:
			setState(action.Arg, places[flow.Network].shift)
		case action.Op == flow.OpSetBucket && out.Buckets == 0:
			setState(action.Arg, places[flow.Bucket].shift)
		case action.Op == flow.OpHash && rule.Table == flow.TableHash:
			out.Buckets = uint16(action.Arg)
		case action.Op == flow.OpAdvertise && rule.Table == flow.TableResolve && rule.Actions[last] == flow.Goto(flow.TableAnswer):
			out.Advertise = true
		default:
			return fastpathAction{}
		}
	}
	// The parser goes by the frame's own tag, so a changed one may only leave or be delivered.
	if final := rule.Actions[last]; retags && final.Op != flow.OpOutput && final.Op != flow.OpReturn && final != flow.Goto(flow.TableDeliver) {
		return fastpathAction{}
	}
	// Only an answer writes the new type into the frame, so nothing else may let it out of that table.
	answering := rule.Table == flow.TableAnswer
	switch final := rule.Actions[last]; {
	case final.Op == flow.OpDrop:
		out.Verdict, out.Arg = fastpathVerdictVERDICT_DROP, reasonCounter(flow.Reason(final.Arg))
	case final.Op == flow.OpAnswer && answering:
		out.Verdict, out.Arg = fastpathVerdictVERDICT_ANSWER, uint32(replies[final.Arg])
	case final.Op == flow.OpGoto && !answering:
		if stage, ok := stages[flow.Table(final.Arg)]; ok {
			out.Verdict, out.Arg = fastpathVerdictVERDICT_GOTO, uint32(stage)
		}
	case final.Op == flow.OpReturn && !answering:
		out.Verdict = fastpathVerdictVERDICT_OUTPUT
	case final.Op == flow.OpOutput && !answering:
		if device, ok := l.devices[fabric.Port(final.Arg)]; ok {
			out.Verdict, out.Arg = fastpathVerdictVERDICT_OUTPUT, uint32(device.Index)
			if device.Direct {
				out.Verdict = fastpathVerdictVERDICT_OUTPUT_PEER
			}
		}
	}
	return out
}

func reasonCounter(why flow.Reason) uint32 {
	return uint32(fastpathCounterCOUNTER_REASONS) + uint32(why)
}
