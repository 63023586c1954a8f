package subtable

import (
	"math"
	"slices"
)

// A move is the best of this many drawn at random, since weighing one costs far less than settling it.
const shiftTries, mergeTries = 16, 3

// change alters the fields of a plan at random, and leaves it to be settled.
func (s *search) change(p plan) plan {
	if s.random.IntN(2) == 0 {
		return s.shift(p)
	}
	table := &p[s.random.IntN(len(p))].fields
	switch s.random.IntN(8) {
	case 0:
		*table = table.Union(s.anyShape())
	case 1:
		*table = s.narrowed(*table)
	case 2, 3:
		*table = s.candidate(p)
	case 4:
		p = append(p, group{fields: s.candidate(p)})
		fallthrough
	default:
		p = append(p, group{fields: s.candidate(p)})
	}
	return p
}

// shift takes some fields from a sub-table of the current plan, and moves all the shapes that need
// them to another: the best of several such moves. Moving one shape alone seldom frees a field.
func (s *search) shift(p plan) plan {
	var from, to int
	var kept, moved Set
	least := math.MaxInt
	for range shiftTries {
		i := s.random.IntN(len(p))
		stay, leave := s.divide(s.members[i], s.narrowed(p[i].fields))
		saved := s.mergeCost(&stay, &leave)
		for j := range p {
			if cost := s.mergeCost(&p[j], &leave) - saved; cost < least && j != i && leave.entries > 0 {
				from, to = i, j
				kept, moved = stay.fields, leave.fields
				least = cost
			}
		}
	}
	if least < math.MaxInt {
		p[from].fields = kept
		p[to].fields = p[to].fields.Union(moved)
	}
	return p
}

// divide groups the shapes that some fields hold, and the others.
func (s *search) divide(shapes []*group, fields Set) (held, others group) {
	for _, shape := range shapes {
		g := &others
		if fields.Holds(shape.fields) {
			g = &held
		}
		g.fields = g.fields.Union(shape.fields)
		g.entries += shape.entries
	}
	held.width, others.width = held.fields.Width(s.widths), others.fields.Width(s.widths)
	return held, others
}

// candidate returns fields that may make a good sub-table.
func (s *search) candidate(p plan) Set {
	switch s.random.IntN(4) {
	case 0:
		return s.anyShape()
	case 1:
		return s.anyShape().Union(s.anyShape())
	case 2:
		return s.anyShape().Union(p[s.random.IntN(len(p))].fields)
	default:
		return s.narrowed(p[s.random.IntN(len(p))].fields)
	}
}

// anyShape favours the shapes with more rules, which have more to gain.
func (s *search) anyShape() Set {
	a, b := &s.shapes[s.random.IntN(len(s.shapes))], &s.shapes[s.random.IntN(len(s.shapes))]
	if a.entries < b.entries {
		return b.fields
	}
	return a.fields
}

// narrowed returns the set without one or more of its fields.
func (s *search) narrowed(set Set) Set {
	s.fields = s.fields[:0]
	for f := range set.All() {
		s.fields = append(s.fields, f)
	}
	for again := len(s.fields) > 0; again; again = s.random.IntN(2) == 0 {
		set = set.Without(SetOf(s.fields[s.random.IntN(len(s.fields))]))
	}
	return set
}

// merge joins two sub-tables: the cheapest pair among a few that it looks at.
func (s *search) merge(p plan) plan {
	a, b, least := 0, 0, math.MaxInt
	for range mergeTries {
		i := s.random.IntN(len(p))
		if j, cost := s.partner(p, i); cost < least {
			a, b, least = i, j, cost
		}
	}
	s.absorb(&p[a], &p[b])
	return slices.Delete(p, b, b+1)
}
