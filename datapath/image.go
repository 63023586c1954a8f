package datapath

import (
	"math/bits"
	"math/rand/v2"
	"slices"
)

const (
	blockRules = int(fastpathLimitBLOCK_RULES)
	// Frames that match none of a longer table's first rules go to Open vSwitch.
	longestList  = int(fastpathLimitLIST_MAX)
	longestChain = blockRules * int(fastpathLimitBLOCKS_MAX)
)

// image holds the lists, blocks and tables of tables.h, which lookup.h reads. Each of its methods
// returns the offset of what it adds.
type image struct {
	bytes   []byte
	actions map[fastpathAction]uint32
}

// newImage has room for some bytes, as growing would leave several times as many to the garbage collector.
func newImage(room int) image {
	return image{make([]byte, sizeOf[fastpathBank](), max(room, sizeOf[fastpathBank]())), map[fastpathAction]uint32{}}
}

// newRandom has a fixed seed, so that equal rules give equal images.
func newRandom() *rand.Rand { return rand.New(rand.NewPCG(1, 1)) }

// add starts each part on a new cache line.
func (m *image) add(pieces ...[]byte) uint32 {
	m.bytes = append(m.bytes, make([]byte, -len(m.bytes)&63)...)
	offset := len(m.bytes)
	for _, piece := range pieces {
		m.bytes = append(m.bytes, piece...)
	}
	return uint32(offset)
}

func (m *image) addAction(action fastpathAction) uint32 {
	if m.actions[action] == 0 {
		m.actions[action] = m.add(raw([]fastpathAction{action}))
	}
	return m.actions[action]
}

// shorten returns at most limit rules that do what some do, or else hand the frame over.
func shorten(rules []encoded, comfortable, limit int) []encoded {
	if len(rules) <= comfortable {
		return rules
	}
	rules = handOverLateCopies(rules, limit)
	// A node has a flooding rule for every sender; one can hand them all over.
	kept := rules[:1]
	for _, rule := range rules[1:] {
		last := &kept[len(kept)-1]
		if !rule.isMiss() || !last.isMiss() || rule.action.Priority != last.action.Priority {
			kept = append(kept, rule)
			continue
		}
		for i, other := range rule.pattern {
			test := &last.pattern[i]
			test.mask &= other.mask &^ (test.value ^ other.value)
			test.value &= test.mask
		}
	}
	if len(kept) > limit {
		kept = append(kept[:limit-1], encoded{action: fastpathAction{Priority: kept[limit-1].action.Priority}})
	}
	return kept
}

func (m *image) addList(rules []encoded) uint32 {
	var list []fastpathRule
	for _, rule := range shorten(rules, longestList, longestList) {
		entry := fastpathRule{Action: m.addAction(rule.action)}
		for i, test := range rule.pattern {
			entry.Test[i].Value, entry.Test[i].Mask = test.value, test.mask
		}
		list = append(list, entry)
	}
	return m.add(raw(list))
}

func (m *image) addBlocks(rules []encoded) (next uint32) {
	for _, part := range slices.Backward(slices.Collect(slices.Chunk(shorten(rules, blockRules, longestChain), blockRules))) {
		block := fastpathBlock{Next: next}
		label := windows(block.LabelShifts[:], part, fastpathWordWORD_LABEL)
		source := windows(block.SourceShifts[:], part, fastpathWordWORD_SOURCE)
		block.LabelWindows, block.SourceWindows = uint8(len(label)/256), uint8(len(source)/256)
		for i, rule := range part {
			block.Actions[placeInBlock(i)] = m.addAction(rule.action)
		}
		next = m.add(raw([]fastpathBlock{block}), raw(label), raw(source))
	}
	return next
}

// placeInBlock is where in_block looks for the action of a block's nth rule.
func placeInBlock(n int) uint64 {
	const deBruijn uint64 = 0x03f79d71b4cb0a89
	return deBruijn << n >> 58
}

// windows covers the bits that some rules test in a word. It notes where each window begins, and returns
// the sets of all.
func windows(shifts []uint8, rules []encoded, word fastpathWord) (all []uint64) {
	var tested uint64
	for _, rule := range rules {
		tested |= rule.pattern[word].mask
	}
	count := 0
	for ; tested != 0; count++ {
		shift := bits.TrailingZeros64(tested)
		shifts[count], tested = uint8(shift), tested&^(0xff<<shift)
	}
	all = make([]uint64, 0, 256*count)
	for _, shift := range shifts[:count] {
		all = append(all, window(rules, word, int(shift))...)
	}
	return all
}

// window returns, for each value of eight bits of a word, the set of rules that allow it.
func window(rules []encoded, word fastpathWord, shift int) []uint64 {
	sets := make([]uint64, 256)
	for i, rule := range rules {
		value, free := uint8(rule.pattern[word].value>>shift), ^uint8(rule.pattern[word].mask>>shift)
		for others := free; ; others = (others - 1) & free {
			sets[value|others] |= 1 << i
			if others == 0 {
				break
			}
		}
	}
	return sets
}
