// Package bitset holds sets of small numbers as words of bits, so that 64 destinations or paths
// can be tested at a time.
package bitset

import (
	"iter"
	"math/bits"
)

// Set has member i as bit i%64 of word i/64.
type Set []uint64

// Words returns the length of a set with room for the numbers below size.
func Words(size int) int { return (size + 63) / 64 }

// New returns an empty set with room for the numbers below size.
func New(size int) Set { return make(Set, Words(size)) }

// Add makes i a member.
func (s Set) Add(i int) { s[i>>6] |= 1 << (i & 63) }

// Count returns the number of members.
func (s Set) Count() int {
	n := 0
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// All yields the members in rising order.
func (s Set) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for w, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(w<<6 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// Nth returns the member that has n smaller ones, or -1 if there are too few.
func (s Set) Nth(n int) int {
	for w, word := range s {
		if count := bits.OnesCount64(word); n >= count {
			n -= count
			continue
		}
		for range n {
			word &= word - 1
		}
		return w<<6 + bits.TrailingZeros64(word)
	}
	return -1
}

// ClearRange removes the members from lo up to, but not including, hi.
func (s Set) ClearRange(lo, hi int) {
	for lo < hi {
		n := min(hi-lo, 64-lo&63)
		s[lo>>6] &^= (1<<n - 1) << (lo & 63)
		lo += n
	}
}

// Union adds the members of other, which must have the same room.
func (s Set) Union(other Set) {
	for w, word := range other {
		s[w] |= word
	}
}
