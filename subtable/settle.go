package subtable

import (
	"math"
	"slices"
)

// settle puts each shape into the narrowest sub-table that holds it, or else widens the one where
// that costs least. It drops the fields and sub-tables that no shape needs, and repeats until
// nothing moves. Of the plan that it is given, only the fields count.
func (s *search) settle(p plan) plan {
	for changed := true; changed; {
		for i := range p {
			p[i].width = p[i].fields.Width(s.widths)
			p[i].entries = 0
		}
		slices.SortStableFunc(p, func(a, b group) int { return a.width - b.width })
		changed = s.fill(p)
		p = slices.DeleteFunc(p, func(table group) bool { return table.entries == 0 })
	}
	return p
}

// fill is one round of settle, on empty sub-tables in order of width. It reports whether the fields
// of one that is in use have changed.
func (s *search) fill(p plan) (changed bool) {
	s.needed = append(s.needed[:0], make([]Set, len(p))...)
	s.orphans = s.orphans[:0]
	first := len(p)
	for i := range s.shapes {
		shape := &s.shapes[i]
		for first > 0 && p[first-1].width >= shape.width {
			first--
		}
		at := first
		for at < len(p) && !p[at].fields.Holds(shape.fields) {
			at++
		}
		if at == len(p) {
			s.orphans = append(s.orphans, shape)
			continue
		}
		s.needed[at] = s.needed[at].Union(shape.fields)
		p[at].entries += shape.entries
	}
	for i, needed := range s.needed {
		if p[i].fields != needed {
			changed = changed || p[i].entries > 0
			p[i].fields = needed
			p[i].width = needed.Width(s.widths)
		}
	}
	for _, shape := range s.orphans {
		home, least := 0, math.MaxInt
		for i := range p {
			if cost := s.mergeCost(&p[i], shape); cost < least {
				home, least = i, cost
			}
		}
		s.absorb(&p[home], shape)
	}
	return changed || len(s.orphans) > 0
}
