package classifier

import (
	"math"
	"math/bits"
	"slices"
)

const (
	// sampleSize is how many entries stand for a larger set when cuts are compared.
	sampleSize = 1024
	// entryCost is the time to try an entry, where that to visit a node is 1.
	entryCost = 0.7
)

// expectedCost guesses the time to search a set of entries, once it is laid out well.
func expectedCost(entries float64) float64 {
	return min(entryCost*entries, 1+entryCost+0.3*math.Log2(max(entries, 1)))
}

// bestCut returns the cut that should make a search of the entries quickest, and whether that beats
// trying them in order. It starts from the bits that all entries test, and from those of a few single
// ones, and changes one field at a time for as long as that helps.
func (t *tree) bestCut(entries []*entry) (best cut, worthIt bool) {
	common := cut(entries[0].lengths[:len(best)])
	for _, e := range entries {
		for field := range common {
			common[field] = min(common[field], e.lengths[field])
		}
	}
	inOrder := entryCost * float64(len(entries))
	if inOrder <= 1+entryCost {
		return common, false
	}
	sample := entries
	if len(entries) > sampleSize {
		sample = make([]*entry, sampleSize)
		for i := range sample {
			stride := len(entries) / sampleSize
			sample[i] = entries[i*len(entries)/sampleSize+t.random.IntN(stride)]
		}
	}
	var lengths [len(best)][]uint8
	for field := range lengths {
		for _, e := range sample {
			if !slices.Contains(lengths[field], e.lengths[field]) {
				lengths[field] = append(lengths[field], e.lengths[field])
			}
		}
	}
	costs := map[cut]float64{}
	cost := func(c cut) float64 {
		if _, known := costs[c]; !known {
			costs[c] = t.cost(sample, len(entries), c)
		}
		return costs[c]
	}
	best = common
	for _, c := range []cut{common, cut(sample[0].lengths[:len(best)]), cut(sample[len(sample)/2].lengths[:len(best)])} {
		for before := math.Inf(1); cost(c) < before; {
			before = cost(c)
			for field := range c {
				for _, length := range lengths[field] {
					other := c
					other[field] = length
					if cost(other) < cost(c) {
						c = other
					}
				}
			}
		}
		if cost(c) < cost(best) {
			best = c
		}
	}
	if cost(best) >= hopeless {
		return cut{}, false
	}
	return best, cost(best) < inOrder
}

// hopeless is the cost of a cut that tells no entries apart.
const hopeless = 1e9

// cost is the expected time for a packet that matches one of the entries: the node, its cell and its sibling.
func (t *tree) cost(sample []*entry, entries int, c cut) float64 {
	masks, taken := t.masks(c), 0
	t.census.reset(len(sample))
	for _, e := range sample {
		if c.takes(e) {
			t.census.count(t.hash(e, &masks))
			taken++
		}
	}
	if taken == 0 || taken == len(sample) && len(t.census.used) == 1 {
		return hopeless
	}
	scale, cost := float64(entries)/float64(len(sample)), 1.0
	for _, slot := range t.census.used {
		group := float64(t.census.slots[slot].count)
		cost += group / float64(taken) * expectedCost(1+(group-1)*scale)
	}
	// Every packet visits the sibling. A cut that leaves it most entries only puts the work off.
	if left := len(sample) - taken; left > 0 {
		cost += 0.5 + 4*float64(left)/float64(len(sample))
	}
	return cost
}

// census counts equal keys. Comparing cuts is most of the work of a build, and Go's map takes several
// times as long.
type census struct {
	slots []struct {
		key   uint64
		count int
	}
	used []int
}

func (c *census) reset(keys int) {
	for _, slot := range c.used {
		c.slots[slot].count = 0
	}
	c.used = c.used[:0]
	if len(c.slots) < 2*keys {
		c.slots = slices.Grow(c.slots[:0], 2<<bits.Len(uint(keys)))[:2<<bits.Len(uint(keys))]
	}
}

func (c *census) count(key uint64) {
	at := int(key * addressMix >> bits.LeadingZeros(uint(len(c.slots)-1)))
	for c.slots[at].count > 0 && c.slots[at].key != key {
		at = (at + 1) & (len(c.slots) - 1)
	}
	if c.slots[at].count == 0 {
		c.used = append(c.used, at)
	}
	c.slots[at].key = key
	c.slots[at].count++
}
