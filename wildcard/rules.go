package wildcard

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Local is the port of a switch's own bare-metal endpoints.
const Local fabric.Port = 0xfffe

// MaxMaskPairs is the most distinct pairs of a source mask and a destination mask in one table.
const MaxMaskPairs = 8

// Prefix matches the addresses that equal Value in the bits of Mask. Mask 0 is the wildcard, and an
// exact mask has as many bits as [Addresses] reports.
type Prefix struct{ Value, Mask Address }

// Rule sends the flows from Src to Dst out of Port.
type Rule struct {
	Src, Dst Prefix
	Port     fabric.Port
}

type maskPair struct{ src, dst Address }

func (r Rule) masks() maskPair { return maskPair{r.Src.Mask, r.Dst.Mask} }

// noPort stands for the lack of a matching rule. Real ports count from 1.
const noPort fabric.Port = 0

// ruleList is a table's rules, with a hash index for each pair of masks.
type ruleList struct {
	// slots runs from the lowest priority, so that a new rule goes at the end. A rule that was
	// dropped leaves a gap, whose port is noPort.
	slots   []Rule
	count   int
	indexes []maskIndex
}

type maskIndex struct {
	maskPair
	slots map[uint64]int32
	// top is no lower than any of the slots.
	top int32
}

func (m maskPair) key(src, dst Address) uint64 { return uint64(src&m.src)<<32 | uint64(dst&m.dst) }

// newRuleList takes rules in priority order.
func newRuleList(rules []Rule) ruleList {
	l := ruleList{slots: make([]Rule, 0, len(rules))}
	for _, rule := range slices.Backward(rules) {
		l.push(rule)
	}
	return l
}

// push puts a rule in front of all others.
func (l *ruleList) push(rule Rule) {
	// The indexes are kept in the order of their tops, so that a lookup can stop early.
	at := l.indexOf(rule)
	if at < 0 {
		at, l.indexes = len(l.indexes), append(l.indexes, maskIndex{maskPair: rule.masks(), slots: map[uint64]int32{}})
	}
	index := l.indexes[at]
	copy(l.indexes[1:], l.indexes[:at])
	index.top = int32(len(l.slots))
	index.slots[index.key(rule.Src.Value, rule.Dst.Value)] = index.top
	l.indexes[0], l.slots, l.count = index, append(l.slots, rule), l.count+1
}

func (l *ruleList) indexOf(rule Rule) int {
	return slices.IndexFunc(l.indexes, func(index maskIndex) bool { return index.maskPair == rule.masks() })
}

func (l *ruleList) drop(slot int32) {
	rule := l.slots[slot]
	index := l.indexes[l.indexOf(rule)]
	if key := index.key(rule.Src.Value, rule.Dst.Value); index.slots[key] == slot {
		delete(index.slots, key)
	}
	l.slots[slot].Port, l.count = noPort, l.count-1
}

// match returns the slot of the first rule that matches, or -1.
func (l *ruleList) match(src, dst Address) int32 {
	best := int32(-1)
	for i := range l.indexes {
		index := &l.indexes[i]
		if index.top < best {
			break
		}
		if slot, ok := index.slots[index.key(src, dst)]; ok {
			best = max(best, slot)
		}
	}
	return best
}

func (l *ruleList) lookup(src, dst Address) fabric.Port {
	if slot := l.match(src, dst); slot >= 0 {
		return l.slots[slot].Port
	}
	return noPort
}

// list returns the rules in priority order.
func (l *ruleList) list() []Rule {
	rules := make([]Rule, 0, l.count)
	for _, rule := range slices.Backward(l.slots) {
		if rule.Port != noPort {
			rules = append(rules, rule)
		}
	}
	return rules
}
