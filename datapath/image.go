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

func newImage() image {
	return image{make([]byte, sizeOf[fastpathBank]()), map[fastpathAction]uint32{}}
}

// newRandom has a fixed seed, so that equal rules give equal images.
func newRandom() *rand.Rand { return rand.New(rand.NewPCG(1, 1)) }

// add starts each part on a new cache line.
func (m *image) add(part []byte) uint32 {
	m.bytes = append(m.bytes, make([]byte, -len(m.bytes)&63)...)
	m.bytes = append(m.bytes, part...)
	return uint32(len(m.bytes) - len(part))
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
		next = m.add(slices.Concat(raw([]fastpathBlock{block}), raw(label), raw(source)))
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
	for n := 0; tested != 0; n++ {
		shift, sets := bits.TrailingZeros64(tested), make([]uint64, 256)
		for i, rule := range rules {
			value, free := uint8(rule.pattern[word].value>>shift), ^uint8(rule.pattern[word].mask>>shift)
			for others := free; ; others = (others - 1) & free {
				if sets[value|others] |= 1 << i; others == 0 {
					break
				}
			}
		}
		all, shifts[n], tested = append(all, sets...), uint8(shift), tested&^(0xff<<shift)
	}
	return all
}

// size is the number of entries that a table has room for.
func (t fastpathTable) size() uint64 { return 1 << (64 - t.EntryShift) }

// addTable fills in a table's hash. Of entries with one key, the first counts.
//
// It is "hash and displace": the keys fall into small groups, and from the largest down, each group tries
// seeds until one sends all of its keys to free slots.
func (m *image) addTable(table *fastpathTable, entries []fastpathEntry, words int) {
	seen := make(map[[3]uint64]bool, len(entries))
	entries = slices.DeleteFunc(entries, func(entry fastpathEntry) (repeated bool) {
		repeated, seen[entry.Key] = seen[entry.Key], true
		return repeated
	})
	size := max(3, bits.Len(uint(len(entries)*5/4)))
	table.EntryShift, table.SeedShift = uint8(64-size), uint8(64-size+2)
	for random := newRandom(); ; {
		table.Multiplier = random.Uint64() | 1
		if seeds, slots, ok := displace(table, entries, words, random); ok {
			table.Seeds, table.Entries = m.add(raw(seeds)), m.add(raw(slots))
			return
		}
	}
}

// displace fails only if two keys have nearly the same hash.
func displace(table *fastpathTable, entries []fastpathEntry, words int, random *rand.Rand) (seeds []uint32, slots []fastpathEntry, ok bool) {
	const patience = 1 << 16
	seeds, slots = make([]uint32, 1<<(64-table.SeedShift)), make([]fastpathEntry, table.size())
	hashes, groups := make([]uint64, len(entries)), make([][]int, len(seeds))
	for i, entry := range entries {
		for _, word := range entry.Key[:words] {
			hashes[i] = (hashes[i] ^ hashes[i]>>32 ^ word) * table.Multiplier
		}
		groups[hashes[i]>>table.SeedShift] = append(groups[hashes[i]>>table.SeedShift], i)
	}
	slices.SortStableFunc(groups, func(a, b []int) int { return len(b) - len(a) })
	for _, group := range groups {
		for try, placed := 0, 0; placed < len(group); try++ {
			if try == patience {
				return nil, nil, false
			}
			seed := random.Uint32() | 1
			slot := func(i int) *fastpathEntry { return &slots[hashes[i]*uint64(seed)>>table.EntryShift] }
			for placed = 0; placed < len(group) && slot(group[placed]).Action == 0; placed++ {
				*slot(group[placed]) = entries[group[placed]]
			}
			if seeds[hashes[group[0]]>>table.SeedShift] = seed; placed < len(group) {
				for _, i := range group[:placed] {
					*slot(i) = fastpathEntry{}
				}
			}
		}
	}
	return seeds, slots, true
}
