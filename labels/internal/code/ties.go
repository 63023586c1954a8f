package code

import (
	"cmp"
	"context"
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
	"github.com/tinyfib/tinyfib/labels/internal/code/shrink"
)

const (
	// maxTieBits caps a destination's variants at 1024 in a graph without tiers.
	maxTieBits = 10
	// clashWork is roughly the most words to process in finding which switches follow each other.
	clashWork = 1 << 28
)

// tieBits is a set of the label bits that break ties; a variant is a value of them all.
type tieBits uint16

// spread moves the low bits of n to the places of the members of b.
func (b tieBits) spread(n uint64) (placed uint64) {
	for ; b != 0; b, n = b&(b-1), n>>1 {
		placed |= n & 1 * uint64(b&-b)
	}
	return placed
}

// choice is one way to break a tie: the variants with variant&mask == value take it.
type choice struct {
	value, mask tieBits
}

// ties lets labels choose among equal-cost next hops. Each switch reads its choice from some of
// the tie bits. All paths can be named if no two switches on one path read the same bit, which
// makes handing out the bits a colouring problem.
type ties struct {
	*nextHops
	// width is the number of tie bits in use, and own is those that each switch reads.
	width int
	own   []tieBits
	// choices[s][need] has an entry for each arc of that set, or for as many as the bits allow.
	choices [][][]choice
	// readFrom[d][s] is the bits that any switch reads on the way from s to dests[d].
	readFrom [][]tieBits
	// complete says that every path can be named.
	complete bool
}

// breakTies hands out at most width bits.
func breakTies(ctx context.Context, h *nextHops, width int) (*ties, error) {
	t := &ties{nextHops: h, own: h.colour(width), complete: true, choices: make([][][]choice, len(h.sets))}
	for s, own := range t.own {
		t.width = max(t.width, bits.Len16(uint16(own)))
		for _, set := range h.sets[s] {
			n := min(len(set), 1<<bits.OnesCount16(uint16(own)))
			t.choices[s] = append(t.choices[s], prefixChoices(n, own))
			t.complete = t.complete && n == len(set)
		}
	}
	for d, order := range h.nearestFirst {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		read := make([]tieBits, len(h.sets))
		for _, s := range order[1:] {
			for _, i := range h.towards(int32(s), d) {
				read[s] |= read[h.g.Arcs[s][i].To]
			}
			own := t.choices[s][h.needs[s][d]][0].mask
			t.complete = t.complete && read[s]&own == 0
			read[s] |= own
		}
		t.readFrom = append(t.readFrom, read)
	}
	return t, nil
}

// prefixChoices divides the values of the lowest bits of own among n choices. The first reads
// every bit that any does.
func prefixChoices(n int, own tieBits) []choice {
	choices := make([]choice, min(n, 1), n)
	for ; len(choices) < n; own &= own - 1 {
		bit := own & -own
		for i := range min(len(choices), n-len(choices)) {
			choices[i].mask |= bit
			choices = append(choices, choice{choices[i].value | bit, choices[i].mask})
		}
	}
	return choices
}

// colour gives each switch the bits for its widest tie. It takes the switches with the most
// clashes first, and gives each the lowest bits that the fewest of those it clashes with have.
func (h *nextHops) colour(width int) []tieBits {
	var tied []int32
	wants := make([]int, len(h.sets))
	for s, sets := range h.sets {
		for _, set := range sets {
			wants[s] = max(wants[s], min(widthFor(len(set)), width))
		}
		if wants[s] > 0 {
			tied = append(tied, int32(s))
		}
	}
	clash := h.clashes(len(tied))
	degree := make([]int, len(h.sets))
	for _, s := range tied {
		degree[s] = clash[s].Count()
	}
	slices.SortStableFunc(tied, func(a, b int32) int { return cmp.Compare(degree[b], degree[a]) })
	own := make([]tieBits, len(h.sets))
	for _, s := range tied {
		users := make([]int, width)
		for other := range clash[s].All() {
			for rest := own[other]; rest != 0; rest &= rest - 1 {
				users[bits.TrailingZeros16(uint16(rest))]++
			}
		}
		for range wants[s] {
			bit := slices.Index(users, slices.Min(users))
			own[s] |= 1 << bit
			users[bit] = len(own)
		}
	}
	return own
}

// clashes returns, for each switch, those that break a tie on a path on which it breaks one. On a
// large graph it looks at a sample of the destinations.
func (h *nextHops) clashes(tied int) []bitset.Set {
	n := len(h.sets)
	clash, later := make([]bitset.Set, n), make([]bitset.Set, n)
	arcs := 0
	for s := range n {
		clash[s], later[s] = bitset.New(n), bitset.New(n)
		arcs += len(h.g.Arcs[s])
	}
	stride := 1 + arcs*len(clash[0])/(clashWork/len(h.dests))
	for d := 0; d < len(h.dests) && tied > 0; d += stride {
		for _, s := range h.nearestFirst[d] {
			clear(later[s])
			set := h.towards(int32(s), d)
			for _, i := range set {
				later[s].Union(later[h.g.Arcs[s][i].To])
			}
			if len(set) > 1 {
				clash[s].Union(later[s])
				later[s].Add(int(s))
			}
		}
	}
	for s := range n {
		for other := range clash[s].All() {
			clash[other].Add(s)
		}
	}
	return clash
}

// appendVariants appends a variant for each path from s to dests[d] that agrees with the choices
// made so far. Paths that part late are next to each other.
func (t *ties) appendVariants(list []tieBits, s int32, d int, made choice) []tieBits {
	for t.readFrom[d][s]&^made.mask != 0 {
		need := t.needs[s][d]
		set, choices := t.sets[s][need], t.choices[s][need]
		if len(choices) == 1 {
			s = t.g.Arcs[s][set[0]].To
			continue
		}
		for i, c := range choices {
			if (c.value^made.value)&c.mask&made.mask == 0 {
				list = t.appendVariants(list, t.g.Arcs[s][set[i]].To, d, choice{made.value | c.value, made.mask | c.mask})
			}
		}
		return list
	}
	return append(list, made.value)
}

// offer overwrites set with the variants from src to dst: all if most is 0, and else that many, spaced
// evenly so that they part early.
func (t *ties) offer(src, dst int32, most int, set bitset.Set) {
	clear(set)
	if t.needs[src][t.place[dst]] == shrink.NoNeed {
		return
	}
	var room [32]tieBits
	list := t.appendVariants(room[:0], src, t.place[dst], choice{})
	if most == 0 || most > len(list) {
		most = len(list)
	}
	turn := t.place[src] + t.place[dst]
	for i := range most {
		set.Add(int(list[(turn+i*len(list)/most)%len(list)]))
	}
}
