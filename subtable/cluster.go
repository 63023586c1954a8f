package subtable

import (
	"math"
	"slices"
)

const batchSize = 128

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

// cluster starts from a sub-table for each shape, and merges until few enough are left. It takes the
// shapes in batches, since merging is quadratic.
func (s *search) cluster() plan {
	var p plan
	size := max(s.maxTables, batchSize)
	for batch := range slices.Chunk(s.shapes, size) {
		p = append(s.mergeDown(p, size), batch...)
	}
	return s.useSpare(s.settle(s.mergeDown(p, s.maxTables)))
}

// useSpare gives the sub-tables that settling has emptied to the shapes that waste most.
func (s *search) useSpare(p plan) plan {
	if len(p) >= min(s.maxTables, len(s.shapes)) {
		return p
	}
	s.listMembers(p)
	var wasteful []group
	for i, members := range s.members {
		for _, shape := range members {
			wasteful = append(wasteful, group{fields: shape.fields, width: p[i].width - shape.width, entries: shape.entries})
		}
	}
	slices.SortStableFunc(wasteful, func(a, b group) int { return b.width*b.entries - a.width*a.entries })
	return s.settle(append(p, wasteful[:min(s.maxTables-len(p), len(wasteful))]...))
}

// mergeDown merges the cheapest pair of sub-tables until few enough are left.
func (s *search) mergeDown(p plan, size int) plan {
	// An offer is a sub-table's cheapest merger, as last seen. Mergers mostly get dearer as sub-tables
	// grow, so only the lowest offer is checked again.
	offers := make([]int, len(p))
	for len(p) > size {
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
	return p
}

// partner returns the sub-table that is cheapest to merge with the one at a.
func (s *search) partner(p plan, a int) (partner, cost int) {
	cost = math.MaxInt
	for b := range p {
		// The narrower one must grow to the other's width at least.
		if gap := p[a].width - p[b].width; b == a || max(gap*p[b].entries, -gap*p[a].entries) >= cost {
			continue
		}
		if c := s.mergeCost(&p[a], &p[b]); c < cost {
			partner, cost = b, c
		}
	}
	return partner, cost
}
