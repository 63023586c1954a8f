package subtable

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

const (
	// quickSteps and thoroughSteps are how many changes one run of a search tries.
	quickSteps, thoroughSteps = 400, 4000
	quickRuns, thoroughRuns   = 2, 8
	// stepWork is the shapes times sub-tables above which a search takes fewer steps.
	stepWork = 20_000
	// slack is the share of the wasted bits by which an early step may make the plan worse.
	slack = 0.07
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
	widths    []int
	maxTables int
	// shapes has the widest first, so that a narrow one can follow where a wide one has made room.
	shapes []group
	random *rand.Rand

	// members has the shapes in each sub-table of the current plan.
	members [][]*group

	// These are scratch space.
	fields  []Field
	needed  []Set
	orphans []*group
}

func newSearch(widths []int, entries map[Set]int, maxTables int) *search {
	s := &search{widths: widths, maxTables: max(maxTables, 1), random: rand.New(rand.NewPCG(1, 1))}
	for shape, count := range entries {
		if count > 0 {
			s.shapes = append(s.shapes, group{fields: shape, width: shape.Width(widths), entries: count})
		}
	}
	slices.SortFunc(s.shapes, func(a, b group) int { return cmp.Or(b.width-a.width, a.fields.Compare(b.fields)) })
	return s
}

// split keeps the best of several runs, since a run can end in a poor family of layouts.
func (s *search) split(runs, steps int) Layout {
	start := s.cluster()
	best := start
	for range runs {
		if p := s.improve(slices.Clone(start), steps); p.bits() < best.bits() {
			best = p
		}
	}
	return best.layout()
}

// improve tries random changes to a settled plan, and returns the best plan that it meets. It accepts
// a little harm, less and less, since a better layout is often several changes away.
func (s *search) improve(current plan, steps int) plan {
	floor := plan(s.shapes).bits()
	best, trial := slices.Clone(current), plan(nil)
	if work := len(s.shapes) * len(current); work > stepWork {
		steps = steps * stepWork / work
	}
	s.listMembers(current)
	for left := steps; left > 0 && s.maxTables > 1 && best.bits() > floor; left-- {
		trial = s.settle(s.change(append(trial[:0], current...)))
		for len(trial) > s.maxTables {
			trial = s.settle(s.merge(trial))
		}
		allowed := slack * float64(best.bits()-floor) * float64(left) / float64(steps)
		if float64(trial.bits()-current.bits()) > allowed*s.random.Float64() || slices.Equal(trial, current) {
			continue
		}
		current, trial = trial, current
		if current.bits() < best.bits() {
			best = append(best[:0], current...)
		}
		s.listMembers(current)
	}
	return best
}

func (s *search) listMembers(p plan) {
	s.members = slices.Grow(s.members[:0], len(p))[:len(p)]
	for i := range s.members {
		s.members[i] = s.members[i][:0]
	}
	for i := range s.shapes {
		at := 0
		for !p[at].fields.Holds(s.shapes[i].fields) {
			at++
		}
		s.members[at] = append(s.members[at], &s.shapes[i])
	}
}
