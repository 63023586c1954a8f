package shrink

import (
	"math/bits"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

func (p Pattern) with(bit int, value uint64) Pattern {
	return Pattern{p.Value | value<<bit, p.Mask | 1<<bit}
}

func (p Pattern) without(bits uint64) Pattern { return Pattern{p.Value &^ bits, p.Mask &^ bits} }

// matching narrows among, a part of word w of a set of labels, to those that p matches.
func (s *solver) matching(p Pattern, w int, among uint64) uint64 {
	columns := &s.columns[w]
	for mask := p.Mask; mask != 0 && among != 0; mask &= mask - 1 {
		bit := bits.TrailingZeros64(mask)
		among &= columns[bit] ^ (p.Value>>bit&1 - 1)
		s.spent += 2
	}
	s.spent += 2
	return among
}

// tally counts some labels, and those of them that have each bit set.
type tally struct {
	total int
	ones  [maxWidth]int
}

func (t *tally) having(bit int, value uint64) int {
	if value == 1 {
		return t.ones[bit]
	}
	return t.total - t.ones[bit]
}

// count tallies the members of set that p matches.
func (s *solver) count(t *tally, set bitset.Set, p Pattern) {
	*t = tally{}
	for w, among := range set {
		among = s.matching(p, w, among)
		if among == 0 {
			continue
		}
		t.total += bits.OnesCount64(among)
		for bit, column := range s.columns[w][:s.testable] {
			t.ones[bit] += bits.OnesCount64(among & column)
		}
		s.spent += int64(s.testable)
	}
	s.spent += int64(s.testable)
}

// A pattern is judged by its worth: the members of s.gain that it matches, less those of s.loss.

// grow returns a pattern of high worth that matches word, and that worth. It adds the bit that
// best trades purity against reach until no loss is left, and keeps the best stage.
func (s *solver) grow(word uint64) (best Pattern, worth int) {
	var gain, loss tally
	for p := (Pattern{}); ; {
		s.count(&gain, s.gain, p)
		s.count(&loss, s.loss, p)
		if p.Mask == 0 || gain.total-loss.total > worth {
			best, worth = p, gain.total-loss.total
		}
		if loss.total == 0 || gain.total <= worth {
			return best, worth
		}
		next, top, first := -1, -1.0, s.random.IntN(s.testable)
		for i := range s.testable {
			bit := (first + i) % s.testable
			gained, lost := gain.having(bit, word>>bit&1), loss.having(bit, word>>bit&1)
			if score := float64(gained) * float64(gained) / float64(gained+lost+1); lost < loss.total && score > top {
				next, top = bit, score
			}
		}
		if next < 0 {
			return best, worth
		}
		p = p.with(next, word>>next&1)
	}
}

// extend returns the best of p and the patterns that test one more bit, and its worth.
func (s *solver) extend(p Pattern) (best Pattern, worth int) {
	var gain, loss tally
	s.count(&gain, s.gain, p)
	s.count(&loss, s.loss, p)
	best, worth = p, gain.total-loss.total
	if loss.total == 0 {
		return best, worth
	}
	total, bit := worth, s.random.IntN(s.testable)
	for range s.testable {
		bit++
		if bit == s.testable {
			bit = 0
		}
		ones := gain.ones[bit] - loss.ones[bit]
		if p.Mask>>bit&1 != 0 {
			continue
		}
		if ones > worth {
			best, worth = p.with(bit, 1), ones
		}
		if total-ones > worth {
			best, worth = p.with(bit, 0), total-ones
		}
	}
	s.spent += int64(2 * s.testable)
	return best, worth
}

// polishOneIn is the odds that a tested bit is reconsidered. Many light passes do better than a few
// thorough ones.
const polishOneIn = 3

// polish drops or exchanges some bits that p tests where that costs nothing, and adds one where
// that pays. Exchanges of equal worth let the search drift instead of sticking.
func (s *solver) polish(p Pattern) (Pattern, int) {
	for mask := p.Mask; mask != 0; mask &= mask - 1 {
		if s.random.IntN(polishOneIn) == 0 {
			p, _ = s.extend(p.without(mask & -mask))
		}
	}
	return s.extend(p)
}
