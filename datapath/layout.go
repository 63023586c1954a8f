package datapath

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// longestScan bounds a list of masked rules, and with it the verifier's work. Frames that match
// none of a longer table's first rules go to Open vSwitch.
const longestScan = 512

var stages = map[flow.Table]fastpathStage{
	flow.TableForward: fastpathStageSTAGE_FORWARD,
	flow.TableAdmit:   fastpathStageSTAGE_ADMIT,
	flow.TableResolve: fastpathStageSTAGE_RESOLVE,
	flow.TableAnswer:  fastpathStageSTAGE_ANSWER,
	flow.TableRoute:   fastpathStageSTAGE_ROUTE,
	flow.TableHash:    fastpathStageSTAGE_HASH,
	flow.TableSpread:  fastpathStageSTAGE_SPREAD,
	flow.TableFlow:    fastpathStageSTAGE_FLOW,
	flow.TableDeliver: fastpathStageSTAGE_DELIVER,
}

// seesHeaders reports whether the program has parsed the frame when it scans a table. The other
// tables' scans see only the tag and the destination MAC.
func seesHeaders(table flow.Table) bool {
	return table == flow.TableAdmit || table == flow.TableResolve || table == flow.TableAnswer || table == flow.TableHash
}

// layout is the content of one generation's maps.
//
// A table's leading rules go to a hash map for as long as they have its key's shape, and the rest to
// a list that is scanned in order of priority. A rule that the program cannot test or carry out
// stays in its place in the list, matching at least what it did, and hands the frame over.
type layout struct {
	devices map[fabric.Port]Device
	fixed
	pairs  pairSet
	hashed bool
}

// fixed is the part of a layout that only a new program can change.
type fixed struct {
	settings  fastpathSettings
	ports     map[uint32]fastpathPort
	rules     []fastpathRule
	macs      map[fastpathMacKey]fastpathAction
	questions map[fastpathQuestionKey]fastpathAction
}

// newLayout takes the layout that it replaces, or nil.
func newLayout(rules []flow.Rule, devices map[fabric.Port]Device, before *layout) *layout {
	l := &layout{devices: devices, pairs: pairSet{entries: map[fastpathPairKey]fastpathAction{}}}
	l.ports, l.macs, l.questions = map[uint32]fastpathPort{}, map[fastpathMacKey]fastpathAction{}, map[fastpathQuestionKey]fastpathAction{}
	l.settings.HairpinCounter, l.settings.NoRuleCounter = reasonCounter(flow.Hairpin), reasonCounter(flow.NoRule)
	tables := map[flow.Table][]flow.Rule{}
	for _, rule := range rules {
		tables[rule.Table] = append(tables[rule.Table], rule)
		l.settings.Level0 = l.settings.Level0 || rule.Table != flow.TableForward ||
			slices.ContainsFunc(rule.Actions, func(a flow.Action) bool { return a.Op == flow.OpSetEthDst })
	}
	// A node that routes by flow may get a rule with a tag at any time.
	l.settings.Tags = slices.ContainsFunc(rules, func(r flow.Rule) bool {
		return r.Table == flow.TableFlow || slices.ContainsFunc(r.Actions, func(a flow.Action) bool {
			return a.Op == flow.OpPushVID || a.Op == flow.OpShiftVID || a.Op == flow.OpPopVID
		})
	})
	for _, table := range tables {
		slices.SortStableFunc(table, func(a, b flow.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	}
	tables[flow.TableForward] = l.addPairs(tables[flow.TableForward], before != nil && before.hashed)
	tables[flow.TableFlow], l.settings.Pairs = l.addGates(tables[flow.TableFlow]), l.hashed
	// The order is fixed, so that equal rules give equal layouts.
	for _, table := range slices.Sorted(maps.Keys(stages)) {
		if table != flow.TableForward && table != flow.TableAdmit {
			l.settings.Spans[stages[table]] = l.addList(table, l.addExact(tables[table]))
		}
	}
	for _, number := range slices.Sorted(maps.Keys(devices)) {
		l.ports[uint32(devices[number].Index)] = fastpathPort{
			Forward: l.addList(flow.TableForward, forPort(tables[flow.TableForward], number)),
			Admit:   l.addList(flow.TableAdmit, forPort(tables[flow.TableAdmit], number)),
		}
	}
	return l
}

// forPort returns the rules that a frame from one port can match.
func forPort(rules []flow.Rule, port fabric.Port) (kept []flow.Rule) {
	for _, rule := range rules {
		if in, ok := rule.Match.Find(flow.InPort); !ok || in.Value.Lo == uint64(port) {
			kept = append(kept, rule)
		}
	}
	return kept
}

// addExact moves a table's leading rules to the hash maps, and returns the others.
func (l *layout) addExact(rules []flow.Rule) []flow.Rule {
	for i, rule := range rules {
		if key, ok := l.macKey(rule, i == 0); ok {
			keepFirst(l.macs, key, l.action(rule))
		} else if key, ok := questionKey(rule); ok {
			keepFirst(l.questions, key, l.action(rule))
		} else {
			return rules[i:]
		}
	}
	return nil
}

func keepFirst[K comparable](entries map[K]fastpathAction, key K, action fastpathAction) {
	if _, taken := entries[key]; !taken {
		entries[key] = action
	}
}

func (l *layout) macKey(rule flow.Rule, first bool) (fastpathMacKey, bool) {
	dst, _ := rule.Match.Find(flow.EthDst)
	key := fastpathMacKey{Mac: dst.Value.Lo, Stage: uint32(stages[rule.Table])}
	switch {
	case rule.Table == flow.TableRoute && testsExactly(rule.Match, flow.Network, flow.EthDst),
		rule.Table == flow.TableSpread && testsExactly(rule.Match, flow.Bucket, flow.EthDst):
		key.Scope = uint32(rule.Match[0].Value.Lo)
		return key, true
	case rule.Table == flow.TableDeliver && len(rule.Match) == 1 && rule.Match[0].Field == flow.EthDst:
		if first {
			l.settings.DeliverMask = dst.Mask.Lo
		}
		return key, dst.Mask.Lo == l.settings.DeliverMask
	}
	return key, false
}

func questionKey(rule flow.Rule) (fastpathQuestionKey, bool) {
	if rule.Table != flow.TableResolve {
		return fastpathQuestionKey{}, false
	}
	// The key's other header fields are zero in any frame that these shapes can match.
	fits := testsExactly(rule.Match, flow.Network, flow.EthType, flow.ARPOp, flow.Target) ||
		testsExactly(rule.Match, flow.Network, flow.EthType, flow.IPProto, flow.ICMPType, flow.Target)
	test := tests(rule.Match).Test
	return fastpathQuestionKey{
		TargetLo: test[fastpathWordWORD_TARGET_LO].Value,
		TargetHi: test[fastpathWordWORD_TARGET_HI].Value,
		Headers:  test[fastpathWordWORD_HEADERS].Value,
		Network:  uint32(test[fastpathWordWORD_STATE].Value),
		Type:     uint32(test[fastpathWordWORD_SOURCE].Value >> 48),
	}, fits
}

func testsExactly(match flow.Match, fields ...flow.Field) bool {
	return slices.EqualFunc(match, fields, func(cond flow.Cond, field flow.Field) bool {
		return cond.Field == field && cond.Exact()
	})
}

// addList appends a table's rules to the array of scanned rules.
func (l *layout) addList(table flow.Table, rules []flow.Rule) fastpathSpan {
	var list []fastpathRule
	for i, rule := range append(slices.Clip(rules), flow.Rule{Table: table, Actions: []flow.Action{flow.Drop(flow.NoRule)}}) {
		entry := l.entry(rule)
		if i == len(rules) && table == flow.TableForward && l.hashed {
			entry.Action = fastpathAction{Verdict: fastpathVerdictVERDICT_PAIRS}
		}
		if len(list) == longestScan-1 {
			entry = fastpathRule{}
		}
		if last := len(list) - 1; last >= 0 && isMiss(entry) && isMiss(list[last]) {
			// A node has a flooding rule for every sender; one entry can hand them all over.
			widen(&list[last], entry)
		} else {
			list = append(list, entry)
		}
		if list[len(list)-1].Test == (fastpathRule{}).Test {
			break
		}
	}
	longest := &l.settings.LongestLabelScan
	if seesHeaders(table) {
		longest = &l.settings.LongestFullScan
	}
	*longest = max(*longest, uint32(len(list)))
	span := fastpathSpan{First: uint32(len(l.rules)), Count: uint32(len(list))}
	l.rules = append(l.rules, list...)
	return span
}

func isMiss(entry fastpathRule) bool { return entry.Action.Verdict == fastpathVerdictVERDICT_MISS }

// widen makes entry match whatever other does, too.
func widen(entry *fastpathRule, other fastpathRule) {
	for i := range entry.Test {
		test := &entry.Test[i]
		test.Mask &= other.Test[i].Mask &^ (test.Value ^ other.Test[i].Value)
		test.Value &= test.Mask
	}
}
