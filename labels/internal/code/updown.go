package code

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

// maxLayeredVariants is the most variants of a layered fabric: enough for a fat tree of
// 1024-port switches.
const maxLayeredVariants = 1 << 18

// upDown knows which variants lead from one terminal up to a peak and down to another.
//
// A variant names its peak, so it works for a pair exactly if the source can climb to that peak
// as the variant says, and the peak can descend to the destination. Each half depends on one
// terminal only.
type upDown struct {
	*fields
	variants []uint64
	index    map[uint64]int
	// halves is indexed by terminal, and then by the tier of the peak.
	halves [][]halves
}

// halves holds the variants on which a terminal reaches the peaks of a tier, and the reverse.
type halves struct {
	climbs, descents bitset.Set
}

// ascent is a way from a terminal up to a peak, as the selector bits for either direction. Both
// include the peak's name.
type ascent struct {
	peak           int32
	climb, descent uint64
}

// ascents appends the ways up from a terminal, the empty one included. It stops early once there
// are more than can be offered.
func (f *fields) ascents(list []ascent, terminal int32) []ascent {
	list = append(list, ascent{peak: terminal, climb: f.name(terminal), descent: f.name(terminal)})
	for next := 0; next < len(list) && len(list) <= 2*maxLayeredVariants; next++ {
		a := list[next]
		for i, arc := range f.g.Arcs[a.peak] {
			if f.of[arc.To] <= f.of[a.peak] {
				continue
			}
			sel, cable := f.selectors[f.of[arc.To]], f.cable[a.peak][i]
			down := a.descent&^f.name(a.peak) | sel.child.put(f.peer[a.peak]) | sel.downCable.put(cable)
			list = append(list, ascent{
				peak:    arc.To,
				climb:   a.climb | f.name(arc.To) | sel.upCable.put(cable),
				descent: down | f.name(arc.To),
			})
		}
	}
	return list
}

// peak is the switches of one tier that have the same name, one in each block.
type peak struct {
	tier int32
	name uint64
}

// ways is the selector bits of all the ways up to and down from a peak.
type ways struct {
	climbs, descents map[uint64]bool
}

// findUpDown lists the variants, given the terminals in groups that have the same ways up. It
// reports false if there are too many.
func findUpDown(f *fields, groups [][]int32) (*upDown, bool) {
	peaks := map[peak]ways{}
	var list []ascent
	for _, group := range groups {
		list = f.ascents(list[:0], group[0])
		if len(list) > 2*maxLayeredVariants {
			return nil, false
		}
		for _, a := range list {
			p := peak{tier: f.of[a.peak], name: f.name(a.peak)}
			w, ok := peaks[p]
			if !ok {
				w = ways{climbs: map[uint64]bool{}, descents: map[uint64]bool{}}
				peaks[p] = w
			}
			w.climbs[a.climb], w.descents[a.descent] = true, true
		}
	}

	u := &upDown{fields: f, index: map[uint64]int{}, halves: make([][]halves, len(f.of))}
	for _, w := range peaks {
		for climb := range w.climbs {
			for descent := range w.descents {
				u.index[climb|descent] = 0
			}
			if len(u.index) > maxLayeredVariants {
				return nil, false
			}
		}
	}
	u.variants = slices.SortedFunc(maps.Keys(u.index), func(a, b uint64) int { return cmp.Compare(f.turn(a), f.turn(b)) })
	for i, variant := range u.variants {
		u.index[variant] = i
	}

	for _, group := range groups {
		sets := make([]halves, f.top+1)
		for tier := range sets {
			sets[tier] = halves{climbs: bitset.New(len(u.variants)), descents: bitset.New(len(u.variants))}
		}
		list = f.ascents(list[:0], group[0])
		for _, a := range list {
			tier := f.of[a.peak]
			w := peaks[peak{tier: tier, name: f.name(a.peak)}]
			for descent := range w.descents {
				sets[tier].climbs.Add(u.index[a.climb|descent])
			}
			for climb := range w.climbs {
				sets[tier].descents.Add(u.index[climb|a.descent])
			}
		}
		for _, s := range group {
			u.halves[s] = sets
		}
	}
	return u, true
}

// between overwrites set with the variants that lead from src to dst over the lowest peaks, and
// returns the length of their paths, or unreached if there are none.
func (u *upDown) between(src, dst int32, set bitset.Set) int32 {
	clear(set)
	meet := int(max(u.of[src], u.of[dst]))
	for meet <= u.top && u.block[meet][src] != u.block[meet][dst] {
		meet++
	}
	// A frame can climb through the block that holds its destination only at tier 1, whose rules
	// name single leaves. A higher switch would turn it whether or not it has a way down.
	for tier := meet; tier <= min(max(meet, 2), u.top); tier++ {
		descents := u.halves[dst][tier].descents
		var found uint64
		for w, climbs := range u.halves[src][tier].climbs {
			set[w] = climbs & descents[w]
			found |= set[w]
		}
		if found != 0 {
			return 2*int32(tier) - u.of[src] - u.of[dst]
		}
	}
	return unreached
}
