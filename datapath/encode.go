package datapath

import (
	"slices"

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
	flow.ICMPCode: {fastpathWordWORD_HEADERS, 0},
	flow.SrcPort:  {fastpathWordWORD_HEADERS, 16},
	flow.ICMPType: {fastpathWordWORD_HEADERS, 16},
	flow.ARPOp:    {fastpathWordWORD_HEADERS, 16},
	flow.IPProto:  {fastpathWordWORD_HEADERS, 32},
	flow.TCPFlags: {fastpathWordWORD_HEADERS, 40},
	flow.Fragment: {fastpathWordWORD_HEADERS, 48},
	flow.Later:    {fastpathWordWORD_HEADERS, 49},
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

type test struct{ value, mask uint64 }

// pattern is a match on the words of the key.
type pattern [fastpathWordWORD_COUNT]test

func (p *pattern) set(cond flow.Cond) {
	place := places[cond.Field]
	p[place.word].value |= cond.Value.Lo << place.shift
	p[place.word].mask |= cond.Mask.Lo << place.shift
	if cond.Mask.Hi != 0 {
		p[place.word+1] = test{cond.Value.Hi, cond.Mask.Hi}
	}
}

// encoded is a rule as the program sees it.
type encoded struct {
	pattern
	action fastpathAction
}

func (e encoded) isMiss() bool { return e.action.Verdict == fastpathVerdictVERDICT_MISS }

// sees reports whether the program knows a field when it searches a table.
func sees(table flow.Table, field flow.Field) bool {
	if _, inKey := places[field]; !inKey {
		return false
	}
	switch {
	case table == flow.TableAdmit:
		return places[field].word < fastpathWordWORD_STATE
	case table.Spec().FastPath == flow.OnHeaders:
		return true
	}
	return field == flow.Tag || field == flow.EthDst || field == flow.EthSrc
}

// encode turns a rule that the program cannot test into one that matches at least the same frames, and
// hands them over. It takes the tests of given fields as passed.
func (l *layout) encode(rule flow.Rule, given ...flow.Field) (e encoded) {
	e.action = l.action(rule)
	for _, cond := range rule.Match {
		switch {
		case slices.Contains(given, cond.Field):
		case !sees(rule.Table, cond.Field) || cond.Range != fabric.PortRange{}:
			e.action = fastpathAction{}
		default:
			e.set(cond)
		}
	}
	if rule.Table == flow.TableForward {
		// Open vSwitch, or the copies' own test, can tell which broadcasts to flood. Every other frame is spared the test.
		floods := e.isMiss() || e.action.Verdict == fastpathVerdictVERDICT_COPY
		if floods && fabric.MAC(e.pattern[fastpathWordWORD_LABEL].value).IsMulticast() {
			e.pattern[fastpathWordWORD_SOURCE] = test{}
		}
		e.action.Priority = uint32(rule.Priority) + 1
	}
	return e
}

// action encodes a rule's actions, or returns the zero action, which hands the frame over.
func (l *layout) action(rule flow.Rule) fastpathAction {
	if copying, ok := l.copyAction(rule); ok {
		return copying
	}
	out := fastpathAction{LabelKeep: ^uint64(0), StateKeep: ^uint64(0)}
	setState := func(value uint64, shift int) {
		mask := uint64(0xffffffff) << shift
		out.StateValue, out.StateKeep = out.StateValue&^mask|value<<shift, out.StateKeep&^mask
	}
	const tagBits uint64 = 0xffff << 48
	last, retags := len(rule.Actions)-1, false
	// The shortcuts take no frame that goes back, and so need not look for its source.
	echoes := rule.Table == flow.TableDeliver && rule.Actions[last].Op == flow.OpReturn
	for _, action := range rule.Actions[:last] {
		switch {
		case action.Op == flow.OpSetEthDst:
			out.LabelValue, out.LabelKeep = out.LabelValue&tagBits|action.Arg, out.LabelKeep&tagBits
		case action.Op == flow.OpPushVID && !retags:
			out.LabelValue, retags = out.LabelValue|(flow.TagPresent|action.Arg)<<48, true
		case action.Op == flow.OpPopVID && !retags:
			out.LabelKeep, retags = out.LabelKeep&^tagBits, true
		case action.Op == flow.OpShiftVID && !retags:
			out.Shift, retags = uint8(action.Arg), true
		case action.Op == flow.OpSetEthSrc && action.Arg != 0 && rule.Table == flow.TableAdmit &&
			(rule.Actions[last] == flow.Goto(flow.TableRoute) || rule.Actions[last] == flow.Goto(flow.TablePolicy)):
			out.Source = action.Arg
		case action.Op == flow.OpSetEthSrc && action.Arg != 0 && (rule.Table == flow.TableDepart || rule.Table == flow.TableSender || echoes):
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
	case l.yields(rule):
	case final.Op == flow.OpAnswer && answering:
		out.Verdict, out.Arg = fastpathVerdictVERDICT_ANSWER, uint32(replies[final.Arg])
	case final == flow.Goto(flow.TablePolicy):
		// The rule names the network, so the program need not look its policy up.
		if roots, ok := l.policies[uint32(out.StateValue)]; ok && uint32(out.StateKeep) == 0 {
			out.Verdict, out.Arg = goTo(fastpathStageSTAGE_POLICY), roots
		}
	case final.Op == flow.OpGoto && !answering:
		if stage, ok := stageOf(flow.Table(final.Arg)); ok {
			out.Verdict = goTo(stage)
		}
	case final.Op == flow.OpReturn && !answering:
		out.Verdict = fastpathVerdictVERDICT_OUTPUT
	case final.Op == flow.OpOutput && !answering:
		if device, ok := l.devices[fabric.Port(final.Arg)]; ok && !device.Shaped {
			out.Verdict, out.Arg = fastpathVerdictVERDICT_OUTPUT, uint32(device.Index)
			out.ToGuest = device.Guest
			if device.Direct {
				out.Verdict = fastpathVerdictVERDICT_OUTPUT_PEER
			}
		}
	}
	return out
}

// yields reports whether a rule admits frames for forwarding that have yet to pass their port's filters.
func (l *layout) yields(rule flow.Rule) bool {
	if rule.Table != flow.TableAdmit {
		return false
	}
	in, _ := rule.Match.Find(flow.InPort)
	return l.devices[fabric.Port(in.Value.Lo)].Filtered && rule.Actions[len(rule.Actions)-1] != flow.Goto(flow.TableResolve)
}

func goTo(stage fastpathStage) fastpathVerdict {
	return fastpathVerdictVERDICT_GOTO + fastpathVerdict(stage)
}
