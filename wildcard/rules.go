package wildcard

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// maxMaskPairs is the most distinct pairs of a source mask and a destination mask in one table.
const maxMaskPairs = 8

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

// ruleList is a table's rules, with a hash index that takes one probe for each pair of masks.
type ruleList struct {
	// slots runs from the lowest priority, so that a new rule goes at the end. A rule that was
	// dropped leaves a gap, whose port is noPort.
	slots []Rule
	count int
	// index is probed linearly, and is at most half full. Routing waits mostly for memory, and a
	// built-in map takes several dependent reads where this takes one.
	index  []indexEntry
	shapes int
	masks  [maxMaskPairs]maskPair
}

// indexEntry is free if its key is 0. That of a dropped rule stays, with noPort and the slot -1.
type indexEntry struct {
	key  uint64
	slot int32
	port fabric.Port
}

// newRuleList takes rules in priority order. With an exact rule, they must have at most
// maxMaskPairs pairs of masks.
func newRuleList(rules []Rule) ruleList {
	l := ruleList{slots: slices.Clone(rules), count: len(rules)}
	slices.Reverse(l.slots)
	l.reindex()
	return l
}

func (l *ruleList) reindex() {
	l.index = make([]indexEntry, 2<<bits.Len(uint(len(l.slots))))
	l.shapes = 0
	for slot, rule := range l.slots {
		if rule.Port != noPort {
			l.enter(int32(slot))
		}
	}
}

func (l *ruleList) enter(slot int32) {
	rule := l.slots[slot]
	shape := slices.Index(l.masks[:l.shapes], rule.masks())
	if shape < 0 {
		shape = l.shapes
		l.masks[l.shapes] = rule.masks()
		l.shapes++
	}
	entry, key := l.probe(shape, rule.Src.Value, rule.Dst.Value)
	*entry = indexEntry{key: key, slot: slot, port: rule.Port}
}

// probe returns the entry that has a key, or else the free one where the key belongs.
func (l *ruleList) probe(shape int, src, dst Address) (*indexEntry, uint64) {
	const goldenRatio = 0x9e3779b97f4a7c15
	masks, last := l.masks[shape], uint64(len(l.index)-1)
	key := uint64(shape+1)<<(2*maxAddressBits) | uint64(src&masks.src)<<maxAddressBits | uint64(dst&masks.dst)
	for at := key * goldenRatio >> bits.LeadingZeros64(last); ; at++ {
		if entry := &l.index[at&last]; entry.key == key || entry.key == 0 {
			return entry, key
		}
	}
}

// push puts a rule in front of all others.
func (l *ruleList) push(rule Rule) {
	l.slots = append(l.slots, rule)
	l.count++
	if 2*len(l.slots) > len(l.index) {
		l.reindex()
	} else {
		l.enter(int32(len(l.slots) - 1))
	}
}

func (l *ruleList) drop(slot int32) {
	rule := l.slots[slot]
	if entry, _ := l.probe(slices.Index(l.masks[:], rule.masks()), rule.Src.Value, rule.Dst.Value); entry.slot == slot {
		entry.slot, entry.port = -1, noPort
	}
	l.slots[slot].Port, l.count = noPort, l.count-1
}

// match returns the slot and the port of the first rule that matches, or -1 and noPort.
func (l *ruleList) match(src, dst Address) (slot int32, port fabric.Port) {
	slot = -1
	for shape := range l.shapes {
		if entry, _ := l.probe(shape, src, dst); entry.key != 0 && entry.slot > slot {
			slot, port = entry.slot, entry.port
		}
	}
	return slot, port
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
