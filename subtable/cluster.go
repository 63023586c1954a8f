package subtable

import (
	"math"
	"slices"
)

// group is some entries stored at one width: the rules of a shape, or a sub-table.
type group struct {
	fields         Set
	width, entries int
}

// mergeCost is the bits that two groups gain by sharing a sub-table.
func (s *search) mergeCost(a, b *group) int {
	width := a.width + b.fields.Without(a.fields).Width(s.widths)
	return a.entries*(width-a.width) + b.entries*(width-b.width)
}

func (s *search) absorb(into, other *group) {
	into.width += other.fields.Without(into.fields).Width(s.widths)
	into.fields = into.fields.Union(other.fields)
	into.entries += other.entries
}

// cluster starts from a sub-table for each shape, and merges the cheapest pair until k are left.
func (s *search) cluster() plan {
	p := plan(slices.Clone(s.shapes))
	// An offer is a group's cheapest merger, as last seen. Mergers mostly get dearer as groups grow,
	// so only the lowest offer is checked again, which keeps the whole quadratic.
	offers := make([]int, len(p))
	for len(p) > s.k {
		a := slices.Index(offers, slices.Min(offers))
		b, cost := s.partner(p, a)
		if cost > offers[a] {
			offers[a] = cost
			continue
		}
		s.absorb(&p[a], &p[b])
		offers[a] = 0
		p, offers = slices.Delete(p, b, b+1), slices.Delete(offers, b, b+1)
	}
	return s.settle(p)
}

// partner returns the sub-table that is cheapest to merge with the one at a.
func (s *search) partner(p plan, a int) (partner, cost int) {
	cost = math.MaxInt
	for b := range p {
		if b == a {
			continue
		}
		if c := s.mergeCost(&p[a], &p[b]); c < cost {
			partner, cost = b, c
		}
	}
	return partner, cost
}
