package energy

import (
	"cmp"
	"slices"
)

const (
	// usualSteps is the effort for a network of usualUnits or more. Below that it falls with the square
	// of the units. The first descent may take descentSteps besides, which only a large network needs.
	usualSteps, usualUnits, descentSteps = 1.1e9, 150, 2e9
	// shorteningShare of the effort goes to shorter paths among plans that are otherwise as good.
	shorteningShare = 0.1
	// heat is in units: a plan with one more awake is accepted with the chance exp(-1/heat).
	heat = 0.2
	// changeCost, in units, is charged for each unit that differs from a neighbouring period.
	changeCost = 0.1
	// trialIdleRounds is how many rounds without progress end the negotiation for one more sleeping unit.
	trialIdleRounds = 3
	// maxFailures bounds the memory of sets that could not be routed.
	maxFailures = 1 << 20
)

// searcher is an iterated local search over the sets of awake units.
type searcher struct {
	*problem
	best, current snapshot
	bestRank      rank
	undo          routing
	// routedFor is the fingerprint for which the routing is known to hold.
	routedFor uint64
	failed    map[uint64]bool
	// proofs has, by unit, the prices that last showed that it must stay awake.
	proofs [][]float64
	keys   []float64
}

// rank orders plans: by score, and then by the length of the shortest paths.
type rank struct{ score, distance float64 }

func (a rank) beats(b rank) bool {
	return a.score < b.score-rounding || a.score < b.score+rounding && a.distance < b.distance
}

func newSearcher(p *problem) *searcher {
	return &searcher{problem: p, failed: map[uint64]bool{}, proofs: make([][]float64, len(p.arcs)), keys: make([]float64, len(p.arcs)), bestRank: rank{score: infinity}}
}

// noteBest keeps the present plan if it is the best so far.
func (s *searcher) noteBest() bool {
	if s.score() > s.bestRank.score+rounding {
		return false
	}
	now := rank{score: s.score(), distance: s.distance()}
	if !now.beats(s.bestRank) {
		return false
	}
	s.bestRank = now
	s.keep(&s.best)
	return true
}

// search starts from a routing with all links on, and leaves the best plan that it finds.
func (p *problem) search(bound int) {
	s := newSearcher(p)
	p.allow(int64(descentSteps * p.effort))
	s.start()
	s.descend()
	s.noteBest()
	if p.tables.filled {
		s.tryBlind()
	}

	size := min(1, float64(len(p.units))/usualUnits)
	budget, begin := usualSteps*size*size*p.effort, p.steps
	for _, phase := range [...]struct{ share, heat float64 }{{1 - shorteningShare, heat}, {shorteningShare, 0}} {
		p.restore(&s.best)
		p.allow(int64(phase.share * budget))
		for trial := 0; !p.spent() && p.awakeTrunks < len(p.trunks); trial++ {
			if phase.heat > 0 && s.best.awakeTrunks == bound && p.day.neighbours == nil {
				break
			}
			s.try(phase.heat)
			if trial%256 == 0 {
				p.opt.Progress(min(1, float64(p.steps-begin)/budget))
			}
		}
	}
	p.restore(&s.best)
	p.allow(descentSteps)
	s.straighten()
}

// start takes over the links of a neighbouring period if they will do. Otherwise it lets the flows
// keep together, which leaves whole parts of a regular network idle. If neither works, it reports so
// and changes nothing.
func (s *searcher) start() bool {
	s.keep(&s.best)
	for _, asleep := range append(slices.Clone(s.day.neighbours), make([]bool, len(s.arcs))) {
		for _, unit := range s.units {
			s.set(unit, !asleep[unit])
		}
		s.unrouteAll()
		if s.connected() && s.negotiate(4*trialIdleRounds) {
			return true
		}
	}
	s.restore(&s.best)
	return false
}

// descend prunes in the order of load, many units at a time while that goes well.
func (s *searcher) descend() {
	order := slices.DeleteFunc(slices.Clone(s.units), func(unit arcID) bool { return !s.awake[unit] })
	for batch := len(order); len(order) > 0 && !s.spent(); {
		slices.SortStableFunc(order, func(a, b arcID) int { return cmp.Compare(s.unitLoad(a), s.unitLoad(b)) })
		slept, tried := s.sleepSome(order, batch)
		if len(slept) == 0 || s.fits(slept[len(slept)-1]) {
			batch = min(len(order), 2*batch)
			order = order[tried:]
			continue
		}
		s.wake(slept)
		if len(slept) == 1 {
			order = order[tried:]
		}
		batch = max(1, len(slept)/2)
	}
}

// sleepSome puts units to sleep, in order, as far as connectivity allows.
func (s *searcher) sleepSome(order []arcID, most int) (slept []arcID, tried int) {
	for ; tried < len(order) && len(slept) < most && s.steps < s.deadline; tried++ {
		if s.trySleep(order[tried]) {
			slept = append(slept, order[tried])
		}
	}
	return slept, tried
}

// fits adapts the routing to the awake units, of which last is the latest to be missing. If that
// fails, the routing stays as it was.
func (s *searcher) fits(last arcID) bool {
	if s.failed[s.fingerprint] {
		return false
	}
	if s.proofs[last] == nil || !s.disproves(s.proofs[last]) {
		s.tidy()
		s.copyRouting(&s.undo, &s.routing)
		if s.negotiate(trialIdleRounds) {
			s.routedFor = s.fingerprint
			return true
		}
		s.copyRouting(&s.routing, &s.undo)
		if s.negotiator.proved {
			s.proofs[last] = append(s.proofs[last][:0], s.negotiator.strain...)
		}
	}
	if len(s.failed) >= maxFailures {
		clear(s.failed)
	}
	s.failed[s.fingerprint] = true
	return false
}

func (s *searcher) score() float64 {
	changes := 0
	for _, asleep := range s.day.neighbours {
		for _, unit := range s.units {
			if asleep[unit] == s.awake[unit] {
				changes++
			}
		}
	}
	return float64(s.awakeTrunks/s.arcsPerUnit()) + changeCost*float64(changes)
}

// distance is the sum of the stretches that shortest paths would have.
func (s *searcher) distance() (sum float64) {
	var hops []int32
	for i, g := range s.groups {
		if i == 0 || g.to != s.groups[i-1].to {
			hops = s.hopsTo(g.to)
		}
		for _, f := range s.flows[g.first:g.end] {
			sum += float64(hops[f.from]) / float64(max(1, f.fewest))
		}
	}
	s.steps += int64(len(s.flows))
	return sum
}

// try wakes a few units and prunes again. Without heat, it keeps only a new best plan.
func (s *searcher) try(heat float64) {
	s.tidy()
	s.save(&s.current)
	s.routedFor = s.fingerprint
	worst := s.score() + heat*s.random.ExpFloat64() + rounding
	order := s.shake()
	// Most trials fail on connectivity alone, and of the rest many fit as they are.
	slept, _ := s.sleepSome(order, len(order))
	promising := len(slept) > 0 && s.score() <= worst && s.fingerprint != s.current.fingerprint
	if promising && heat == 0 {
		promising = s.score() < s.bestRank.score-rounding || s.distance() < s.bestRank.distance
	}
	if promising && !s.fits(slept[len(slept)-1]) {
		s.wake(slept)
		s.pruneEach(order)
	}
	if !promising || s.routedFor != s.fingerprint || s.score() > worst {
		s.restore(&s.current)
		return
	}
	if !s.noteBest() && heat == 0 {
		s.restore(&s.current)
	}
}

func (s *searcher) pruneEach(order []arcID) {
	for _, unit := range order {
		// Once only the woken units are left, nothing new can come of it unless another has gone.
		if !s.current.awake[unit] && s.routedFor == s.current.fingerprint || s.steps >= s.deadline {
			return
		}
		if s.trySleep(unit) && !s.fits(unit) {
			s.set(unit, true)
		}
	}
}
