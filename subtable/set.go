package subtable

import (
	"cmp"
	"iter"
	"math/bits"
)

// Field is the caller's number for a match field, and the index of its width.
type Field uint8

// Set is a set of fields: those that a rule matches, which is its shape, or those that a sub-table
// stores. The zero value is empty, and sets compare with ==.
type Set struct {
	// The compiler keeps four words in registers, and an array of four in memory.
	a, b, c, d uint64
}

// SetOf returns the set of the given fields.
func SetOf(fields ...Field) Set {
	var words [4]uint64
	for _, f := range fields {
		words[f/64] |= 1 << (f % 64)
	}
	return Set{words[0], words[1], words[2], words[3]}
}

// Has reports whether f is in s.
func (s Set) Has(f Field) bool { return s.Holds(SetOf(f)) }

// Holds reports whether s has every field of t.
func (s Set) Holds(t Set) bool { return t.a&^s.a|t.b&^s.b|t.c&^s.c|t.d&^s.d == 0 }

// Union returns the fields that are in either set.
func (s Set) Union(t Set) Set { return Set{s.a | t.a, s.b | t.b, s.c | t.c, s.d | t.d} }

// Without returns the fields of s that are not in t.
func (s Set) Without(t Set) Set { return Set{s.a &^ t.a, s.b &^ t.b, s.c &^ t.c, s.d &^ t.d} }

// All yields the fields in rising order.
func (s Set) All() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for i, word := range [...]uint64{s.a, s.b, s.c, s.d} {
			for ; word != 0; word &= word - 1 {
				if !yield(Field(64*i + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// Width returns the sum of the fields' widths.
func (s Set) Width(widths []int) int {
	return wordWidth(s.a, widths, 0) + wordWidth(s.b, widths, 64) + wordWidth(s.c, widths, 128) + wordWidth(s.d, widths, 192)
}

func wordWidth(word uint64, widths []int, first int) (width int) {
	for ; word != 0; word &= word - 1 {
		width += widths[first+bits.TrailingZeros64(word)]
	}
	return width
}

// Compare orders sets for sorting. The order is fixed, and means nothing more.
func (s Set) Compare(t Set) int {
	return cmp.Or(cmp.Compare(s.a, t.a), cmp.Compare(s.b, t.b), cmp.Compare(s.c, t.c), cmp.Compare(s.d, t.d))
}
