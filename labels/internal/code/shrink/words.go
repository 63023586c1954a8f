package shrink

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

// The candidates for bits are the busiest cutsPerSource actions of the cutSources largest tables.
const (
	cutSources    = 1024
	cutsPerSource = 4
)

// firstWords returns the words to start from. Their low bits say which halves a destination lies
// in, which makes them distinct. Each other bit marks the destinations that some action of some
// switch serves: that switch can then do with one rule for them, and switches near it with few.
func (s *solver) firstWords() []uint64 {
	words := make([]uint64, s.Dests)
	markHalves(words, 1)

	var cuts []bitset.Set
	// novelty is the number of destinations on which a cut differs from the bit most like it.
	var novelty []int
	for _, t := range s.largestFirst()[:min(len(s.tables), cutSources)] {
		anyLane := Switch{Needs: t.Needs, Serves: t.Serves, Cost: t.Cost}
		_, served := anyLane.index()
		slices.SortStableFunc(served, func(a, b bitset.Set) int { return b.Count() - a.Count() })
		for _, cut := range served[:min(len(served), cutsPerSource)] {
			cuts = append(cuts, cut)
			novelty = append(novelty, min(cut.Count(), s.Dests-cut.Count()))
		}
	}
	for bit := bits.Len(uint(s.Dests - 1)); bit < s.Width; bit++ {
		chosen := cuts[slices.Index(novelty, slices.Max(novelty))]
		for dest := range chosen.All() {
			words[dest] |= 1 << bit
		}
		for i, cut := range cuts {
			differ := 0
			for w := range cut {
				differ += bits.OnesCount64(cut[w] ^ chosen[w])
			}
			novelty[i] = min(novelty[i], differ, s.Dests-differ)
		}
	}
	return words
}

func markHalves(words []uint64, bit uint64) {
	if len(words) < 2 {
		return
	}
	middle := Middle(0, len(words))
	for i := middle; i < len(words); i++ {
		words[i] |= bit
	}
	markHalves(words[:middle], bit<<1)
	markHalves(words[middle:], bit<<1)
}

func (s *solver) setWords(words []uint64) {
	s.words = words
	s.taken = make(map[uint64]bool, len(words))
	s.columns = make([][maxWidth]uint64, s.lanes*s.laneWords)
	for dest, word := range words {
		s.taken[word] = true
		for ; word != 0; word &= word - 1 {
			s.columns[dest/64][bits.TrailingZeros64(word)] |= 1 << (dest % 64)
		}
	}
	for w := s.laneWords; w < len(s.columns); w++ {
		s.columns[w] = s.columns[w%s.laneWords]
		for lane := uint(w / s.laneWords); lane != 0; lane &= lane - 1 {
			s.columns[w][s.Width+bits.TrailingZeros(lane)] = ^uint64(0)
		}
	}
	s.spent += int64((len(words) + len(s.columns)) * s.Width)
}

// split returns the lane and the destination of a member of a set of labels.
func (s *solver) split(label int) (lane, dest int) {
	return label / (64 * s.laneWords), label % (64 * s.laneWords)
}

// flip is the inversion of one bit of a destination's word.
type flip struct {
	dest, bit int
}

func (s *solver) apply(f flip) {
	dest, bit := f.dest, f.bit
	delete(s.taken, s.words[dest])
	s.words[dest] ^= 1 << bit
	s.taken[s.words[dest]] = true
	for w := dest / 64; w < len(s.columns); w += s.laneWords {
		s.columns[w][bit] ^= 1 << (dest % 64)
	}
}

// recode flips the bit of a destination's word that does the most good, if any does no harm on
// balance. Unless mayHarm is set, the flip must break no table at all.
func (s *solver) recode(dest int, mayHarm bool) (flip, bool) {
	var cost [maxWidth]int
	var harmful uint64
	s.upset = s.upset[:0]
	for _, t := range s.tables {
		right, upset := s.upsetting(t, dest)
		s.upset = append(s.upset, upset)
		if upset == 0 {
			continue
		}
		weight := 1 + t.weight
		if right {
			harmful |= upset
			for ; upset != 0; upset &= upset - 1 {
				cost[bits.TrailingZeros64(upset)] += weight
			}
			continue
		}
		for ; upset != 0; upset &= upset - 1 {
			cost[bits.TrailingZeros64(upset)] -= weight
		}
	}
	best, first := -1, s.random.IntN(s.Width)
	for i := range s.Width {
		bit := (first + i) % s.Width
		noBetter := cost[bit] > 0 || best >= 0 && cost[bit] >= cost[best]
		forbidden := !mayHarm && harmful>>bit&1 != 0
		if noBetter || forbidden {
			continue
		}
		if !s.taken[s.words[dest]^1<<bit] {
			best = bit
		}
	}
	if best < 0 {
		return flip{}, false
	}
	s.apply(flip{dest: dest, bit: best})
	for i, upset := range s.upset {
		if mayHarm && upset>>best&1 != 0 {
			s.suspect(s.tables[i])
		}
	}
	return flip{dest: dest, bit: best}, true
}

// upsetting reports whether t routes dest well, and which single flips of its word change that.
func (s *solver) upsetting(t *table, dest int) (right bool, flips uint64) {
	need := t.Needs[dest]
	if need == NoNeed {
		return true, 0
	}
	all := uint64(1)<<s.Width - 1
	good := all | unflipped
	for lane := range 1 << t.LaneBits {
		good = servedFlips(t.rules, s.words[dest]|uint64(lane)<<s.Width, good, t.serving(need, lane))
	}
	s.spent += int64(24+2*len(t.rules)) << t.LaneBits
	if good&unflipped != 0 {
		return true, all &^ good
	}
	return false, good
}

// unflipped stands for a word as it is, as the flip of a bit that no rule tests.
const unflipped = 1 << maxWidth

// servedFlips returns those of the flips after which the rules give word one of the wanted actions.
// One pass answers for them all, since a flip can only reach a rule that is at most one bit away.
func servedFlips(rules []Rule, word, flips uint64, wanted []Action) (served uint64) {
	for _, r := range rules {
		differ := (word ^ r.Value) & r.Mask
		if differ&(differ-1) != 0 {
			continue
		}
		caught := flips & differ
		if differ == 0 {
			caught = flips &^ r.Mask
		}
		if caught != 0 && slices.Contains(wanted, r.Action) {
			served |= caught
		}
		flips &^= caught
	}
	return served
}
