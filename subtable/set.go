package subtable

import (
	"iter"
	"math/bits"
	"slices"
)

// Field is the caller's number for a match field, and the index of its width.
type Field uint8

// Set is a set of fields: those that a rule matches, which is its shape, or those that a sub-table
// stores. The zero value is empty, and sets compare with ==.
type Set struct{ words [4]uint64 }

// SetOf returns the set of the given fields.
func SetOf(fields ...Field) Set {
	var s Set
	for _, f := range fields {
		s.words[f/64] |= 1 << (f % 64)
	}
	return s
}

// Has reports whether f is in s.
func (s Set) Has(f Field) bool { return s.words[f/64]>>(f%64)&1 != 0 }

// Holds reports whether s has every field of other.
func (s Set) Holds(other Set) bool {
	return other.words[0]&^s.words[0]|other.words[1]&^s.words[1]|other.words[2]&^s.words[2]|other.words[3]&^s.words[3] == 0
}

// Union returns the fields that are in either set.
func (s Set) Union(other Set) Set {
	for i, word := range other.words {
		s.words[i] |= word
	}
	return s
}

// Without returns the fields of s that are not in other.
func (s Set) Without(other Set) Set {
	for i, word := range other.words {
		s.words[i] &^= word
	}
	return s
}

// All yields the fields in rising order.
func (s Set) All() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for i, word := range s.words {
			for ; word != 0; word &= word - 1 {
				if !yield(Field(64*i + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// Width returns the sum of the fields' widths.
func (s Set) Width(widths []int) (width int) {
	for f := range s.All() {
		width += widths[f]
	}
	return width
}

// Compare orders sets for sorting. The order is fixed, and means nothing more.
func (s Set) Compare(other Set) int { return slices.Compare(s.words[:], other.words[:]) }
