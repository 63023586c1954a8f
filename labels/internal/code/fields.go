package code

import "slices"

// field is a run of label bits that holds a number below radix.
type field struct {
	shift, radix int
}

func (f field) mask() uint64         { return (1<<widthFor(f.radix) - 1) << f.shift }
func (f field) put(n int) uint64     { return uint64(n) << f.shift & f.mask() }
func (f field) get(label uint64) int { return int(label & f.mask() >> f.shift) }

// selectors are the fields that choose among the cables between a tier and the one below it.
type selectors struct {
	// plane and peer name the switch to go up to, and child the one to go down to.
	plane, peer, child field
	// upCable and downCable choose among parallel cables.
	upCable, downCable field
}

// fields is the layout of a layered fabric's labels. From the lowest bit, they hold the exit, the
// destination's address, and each tier's selectors.
type fields struct {
	*tiers
	// used is the number of bits taken; detours may have the rest.
	used int
	// blockAddress is the address of each switch's own block, of which blockMask[tier] covers
	// the digits. address is the same for a leaf, and has one more digit for an upper terminal.
	blockAddress, address []uint64
	blockMask             []uint64
	// selectors is indexed by the upper tier.
	selectors []selectors
	// planes holds, in the plane selectors, the planes that each switch lies in.
	planes []uint64
	// peer numbers the switches of a tier that share both block and plane.
	peer []int
	// cable numbers each switch's parallel arcs.
	cable [][]int
}

// layFields lays out the labels. It reports false if they do not fit.
func layFields(t *tiers) (*fields, bool) {
	f := &fields{tiers: t, used: t.g.exitBits()}
	f.layAddresses()
	f.laySelectors()
	return f, f.used <= Width
}

func (f *fields) take(radix int) field {
	taken := field{shift: f.used, radix: max(radix, 1)}
	f.used += widthFor(radix)
	return taken
}

// numberWithin numbers the parts that inner names, from 0 within each part that outer names. It
// returns the number for each switch, and how many each outer part has.
func numberWithin(inner, outer []int32) (number, count []int) {
	number, count = make([]int, len(inner)), make([]int, len(inner))
	for s, first := range inner {
		switch {
		case int(first) == s:
			number[s] = count[outer[s]]
			count[outer[s]]++
		case first >= 0:
			number[s] = number[first]
		}
	}
	return number, count
}

func (f *fields) layAddresses() {
	n := len(f.of)
	f.blockAddress, f.address = make([]uint64, n), make([]uint64, n)
	f.blockMask = make([]uint64, f.top+1)
	for tier, blocks := range f.block {
		above := make([]int32, n)
		if tier < f.top {
			above = f.block[tier+1]
		}
		number, count := numberWithin(blocks, above)
		// A terminal of the next tier passes for one more block, which no cable leads down to.
		for s := range int32(n) {
			if int(f.of[s]) == tier+1 && f.g.hasExits(s) {
				number[s] = count[above[s]]
				count[above[s]]++
			}
		}
		digit := f.take(slices.Max(count))
		for s, block := range blocks {
			f.address[s] |= digit.put(number[s])
			if block >= 0 {
				f.blockAddress[s] |= digit.put(number[s])
			}
		}
		for lower := range tier + 1 {
			f.blockMask[lower] |= digit.mask()
		}
	}
}

func (f *fields) laySelectors() {
	n := len(f.of)
	f.planes, f.peer, f.cable = make([]uint64, n), make([]int, n), make([][]int, n)
	peers, cables := make([]int, f.top+1), make([]int, f.top+1)
	type cell struct{ tier, block, plane int32 }
	inCell := map[cell]int{}
	parallel := make([]int, n)
	for s, tier := range f.of {
		if tier < 0 {
			continue
		}
		c := cell{tier: tier, block: f.block[tier][s], plane: f.plane[tier][s]}
		f.peer[s] = inCell[c]
		inCell[c]++
		peers[tier] = max(peers[tier], inCell[c])
		for _, arc := range f.g.Arcs[s] {
			f.cable[s] = append(f.cable[s], parallel[arc.To])
			parallel[arc.To]++
			if f.of[arc.To] < tier {
				cables[tier] = max(cables[tier], parallel[arc.To])
			}
		}
		for _, arc := range f.g.Arcs[s] {
			parallel[arc.To] = 0
		}
	}

	f.selectors = make([]selectors, f.top+1)
	for tier := 1; tier <= f.top; tier++ {
		sel := &f.selectors[tier]
		number, count := numberWithin(f.plane[tier], f.plane[tier-1])
		sel.plane, sel.peer = f.take(slices.Max(count)), f.take(peers[tier])
		sel.upCable, sel.downCable = f.take(cables[tier]), f.take(cables[tier])
		sel.child = f.take(1)
		if f.forks(tier) {
			sel.child = f.take(peers[tier-1])
		}
		for s := range f.planes {
			f.planes[s] |= sel.plane.put(number[s])
		}
	}
}

// name returns the selector bits that tell s from the other switches of its tier and block.
func (f *fields) name(s int32) uint64 {
	return f.planes[s] | f.selectors[f.of[s]].peer.put(f.peer[s])
}

// hop is the rule for one cable between tiers.
type hop struct {
	Rule
	to int32
	up bool
}

// hops returns a rule for each cable from s to another tier. Those that lead down come first, so
// a frame turns as soon as its destination is below.
func (f *fields) hops(s int32) []hop {
	var down, up []hop
	tier := f.of[s]
	for i, arc := range f.g.Arcs[s] {
		h := hop{Rule: Rule{Port: arc.Port}, to: arc.To, up: f.of[arc.To] > tier}
		switch {
		case h.up:
			sel := f.selectors[tier+1]
			h.Mask = sel.plane.mask() | sel.peer.mask() | sel.upCable.mask()
			h.Value = f.name(arc.To)&h.Mask | sel.upCable.put(f.cable[s][i])
			up = append(up, h)
		case f.of[arc.To] < tier:
			sel := f.selectors[tier]
			h.Mask = f.blockMask[tier-1] | sel.child.mask() | sel.downCable.mask()
			h.Value = f.blockAddress[arc.To] | sel.child.put(f.peer[arc.To]) | sel.downCable.put(f.cable[s][i])
			down = append(down, h)
		}
	}
	return append(down, up...)
}

// turn is a variant's place in an order in which every selector changes from one variant to the
// next, the lowest tier's fastest. Neighbours in that order share few cables, and any run of
// them loads the cables evenly.
func (f *fields) turn(variant uint64) int {
	place, scale, skew := 0, 1, 0
	for _, sel := range f.selectors[1:] {
		for _, digit := range [...]field{sel.plane, sel.peer, sel.upCable, sel.child, sel.downCable} {
			n := (digit.get(variant) + digit.radix - skew%digit.radix) % digit.radix
			place += n * scale
			scale *= digit.radix
			skew += n
		}
	}
	return place
}
