package subtable

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

const (
	// splitSteps is how many changes a search from nothing tries.
	splitSteps = 1500
	// stepWork is the shapes times sub-tables above which a search takes fewer steps.
	stepWork = 20_000
	// slack is the share of the wasted bits by which an early step may make the plan worse.
	slack = 0.15
)

// plan is a layout in the making.
type plan []group

func (p plan) bits() (total int) {
	for i := range p {
		total += p[i].width * p[i].entries
	}
	return total
}

func (p plan) layout() Layout {
	layout := make(Layout, len(p))
	for i := range p {
		layout[i] = p[i].fields
	}
	return layout
}

type search struct {
	widths []int
	k      int
	// shapes has the widest first, so that a narrow one can follow where a wide one has made room.
	shapes []group
	random *rand.Rand

	// These are scratch space for settle.
	needed  []Set
	orphans []*group
}

func newSearch(widths []int, entries map[Set]int, k int) *search {
	s := &search{widths: widths, k: max(k, 1), random: rand.New(rand.NewPCG(1, 1))}
	for shape, count := range entries {
		if count > 0 {
			s.shapes = append(s.shapes, group{shape, shape.Width(widths), count})
		}
	}
	slices.SortFunc(s.shapes, func(a, b group) int { return cmp.Or(b.width-a.width, a.fields.Compare(b.fields)) })
	return s
}

// improve tries random changes to a settled plan, and returns the best plan that it meets. It accepts
// a little harm, less and less, since a better layout is often several changes away.
func (s *search) improve(current plan, steps int) plan {
	floor := plan(s.shapes).bits()
	best, trial := slices.Clone(current), plan(nil)
	if work := len(s.shapes) * len(current); work > stepWork {
		steps = steps * stepWork / work
	}
	for left := steps; left > 0 && s.k > 1 && best.bits() > floor; left-- {
		trial = s.settle(s.change(append(trial[:0], current...)))
		for len(trial) > s.k {
			trial = s.settle(s.merge(trial))
		}
		allowed := slack * float64(best.bits()-floor) * float64(left) / float64(steps)
		if float64(trial.bits()-current.bits()) <= allowed*s.random.Float64() {
			if current, trial = trial, current; current.bits() < best.bits() {
				best = append(best[:0], current...)
			}
		}
	}
	return best
}

// change alters the fields of a plan at random, and leaves it to be settled.
func (s *search) change(p plan) plan {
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
	var room [math.MaxUint8 + 1]Field
	fields := slices.AppendSeq(room[:0], set.All())
	for again := len(fields) > 0; again; again = s.random.IntN(2) == 0 {
		set = set.Without(SetOf(fields[s.random.IntN(len(fields))]))
	}
	return set
}

// merge joins two sub-tables: the cheapest pair among a few that it looks at.
func (s *search) merge(p plan) plan {
	a, b, least := 0, 0, math.MaxInt
	for range 3 {
		i := s.random.IntN(len(p))
		if j, cost := s.partner(p, i); cost < least {
			a, b, least = i, j, cost
		}
	}
	s.absorb(&p[a], &p[b])
	return slices.Delete(p, b, b+1)
}

// settle puts each shape into the narrowest sub-table that holds it, or else widens the one where
// that costs least. It drops the fields and sub-tables that no shape needs, and repeats until
// nothing moves. Of the plan that it is given, only the fields count.
func (s *search) settle(p plan) plan {
	for changed := true; changed; {
		for i := range p {
			p[i].width, p[i].entries = p[i].fields.Width(s.widths), 0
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
	s.needed, s.orphans = append(s.needed[:0], make([]Set, len(p))...), s.orphans[:0]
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
			p[i].fields, p[i].width = needed, needed.Width(s.widths)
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
