package datapath

import (
	"math/bits"
	"math/rand/v2"
	"slices"
)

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
	const mostTries = 1 << 16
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
			if try == mostTries {
				return nil, nil, false
			}
			seed := random.Uint32() | 1
			slot := func(i int) *fastpathEntry { return &slots[hashes[i]*uint64(seed)>>table.EntryShift] }
			for placed = 0; placed < len(group) && slot(group[placed]).Action == 0; placed++ {
				*slot(group[placed]) = entries[group[placed]]
			}
			seeds[hashes[group[0]]>>table.SeedShift] = seed
			if placed < len(group) {
				for _, i := range group[:placed] {
					*slot(i) = fastpathEntry{}
				}
			}
		}
	}
	return seeds, slots, true
}
