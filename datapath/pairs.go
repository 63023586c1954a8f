package datapath

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// worthHashing is the length from which a scan of destinations is slower than hashing them.
const worthHashing = 64

// gateTuple marks the flow table's entries in the map of pairs.
const gateTuple = 0xff

// pairSet is the rules that come and go with flows, as one bank holds them.
type pairSet struct {
	bank    fastpathBank
	entries map[fastpathPairKey]fastpathAction
}

// addPairs moves the end of a switch's table to the pairs, as far as its rules test only the two MACs
// and have few masks, and returns the rules before that. A short table of labels is faster to scan, and
// stays whole unless the table has been hashed before, and so seems to be one that changes with flows.
func (l *layout) addPairs(rules []flow.Rule, hashedBefore bool) []flow.Rule {
	bank := &l.pairs.bank
	var masks [][2]uint64
	first, testsSource := len(rules), false
	for ; first > 0; first-- {
		values, mask, ok := pairOf(rules[first-1].Match)
		// Flooding comes before all pairs, and would cost each frame a probe.
		if !ok || fabric.MAC(values[1]).IsMulticast() || len(masks) == len(bank.Tuples) && !slices.Contains(masks, mask) {
			break
		}
		if testsSource = testsSource || mask[0] != 0; !slices.Contains(masks, mask) {
			masks = append(masks, mask)
		}
	}
	if l.hashed = hashedBefore || testsSource || first == len(rules) || len(rules)-first >= worthHashing; !l.hashed {
		return rules
	}
	masks = nil
	for _, rule := range rules[first:] {
		values, mask, _ := pairOf(rule.Match)
		index := slices.Index(masks, mask)
		if index < 0 {
			index, masks = len(masks), append(masks, mask)
			tuple := &bank.Tuples[index]
			tuple.SrcMask, tuple.DstMask, tuple.Best = mask[0], mask[1], rule.Priority
		}
		action := l.action(rule)
		action.Priority = rule.Priority
		keepFirst(l.pairs.entries, fastpathPairKey{Src: uint64(index)<<48 | values[0], Dst: values[1]}, action)
	}
	bank.TupleCount = uint32(len(masks))
	return rules[:first]
}

// addGates moves the flow table's leading rules to the pairs, as far as they test the same bits of the
// destination, and returns the others.
func (l *layout) addGates(rules []flow.Rule) []flow.Rule {
	for i, rule := range rules {
		values, masks, ok := pairOf(rule.Match)
		if i == 0 {
			l.pairs.bank.GateMask = masks[1]
		}
		if !ok || masks[1] == 0 || masks != [2]uint64{0, l.pairs.bank.GateMask} {
			return rules[i:]
		}
		keepFirst(l.pairs.entries, fastpathPairKey{Src: gateTuple << 48, Dst: values[1]}, l.action(rule))
	}
	return nil
}

// pairOf returns what a match wants of the source and the destination MAC, if it tests nothing else.
func pairOf(match flow.Match) (values, masks [2]uint64, ok bool) {
	for _, cond := range match {
		if cond.Field != flow.EthSrc && cond.Field != flow.EthDst {
			return values, masks, false
		}
		values[cond.Field-flow.EthSrc], masks[cond.Field-flow.EthSrc] = cond.Value.Lo, cond.Mask.Lo
	}
	return values, masks, true
}
