package energy

import (
	"cmp"
	"math"
	"slices"
)

const (
	// mostWoken is the most units that one move wakes, other than by turning a path round.
	mostWoken = 6
	// loadNoise is the spread of the logarithm of the factor by which loads are blurred.
	loadNoise = 1.0
)

// The keys by which units are pruned, besides their blurred loads.
const (
	displacedKey = -1
	wokenKey     = math.MaxFloat64
)

// shake wakes a few units, and returns all that are awake in the order in which to prune them: those
// that the move displaces, the rest by a blurred load, and last the woken ones.
func (s *searcher) shake() (order []arcID) {
	for _, unit := range s.units {
		if s.awake[unit] {
			s.keys[unit] = (s.unitLoad(unit) + rounding) * math.Exp(loadNoise*s.random.NormFloat64())
		}
	}
	count := 1 + s.random.IntN(mostWoken)
	switch move := s.random.IntN(4); {
	case move == 0:
		for range count {
			s.rouse(s.randomUnit(false))
		}
	case move == 1 && s.opt.Arcs:
		s.turnRound()
	default:
		s.chain(s.randomUnit(false), count)
	}
	order = slices.DeleteFunc(slices.Clone(s.units), func(unit arcID) bool { return !s.awake[unit] })
	s.random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	slices.SortFunc(order, func(a, b arcID) int { return cmp.Compare(s.keys[a], s.keys[b]) })
	s.steps += int64(2*len(s.units) + 40*len(order) + 100)
	return order
}

// randomUnit returns one of the units that are awake, or asleep, or else noArc.
func (s *searcher) randomUnit(awake bool) arcID {
	count := s.awakeTrunks / s.arcsPerUnit()
	if !awake {
		count = len(s.units) - count
	}
	for count > 0 {
		s.steps += 4
		if unit := s.units[s.random.IntN(len(s.units))]; s.awake[unit] == awake {
			return unit
		}
	}
	return noArc
}

// randomTrunk returns one of the edges that are awake, or asleep, and untouched by this move.
func (s *searcher) randomTrunk(edges []edge, awake bool) arcID {
	found, count := noArc, 0
	for _, e := range edges {
		key := s.keys[s.unitOf(e.arc)]
		touched := awake && (key == displacedKey || key == wokenKey)
		if s.awake[e.arc] == awake && s.isTrunk(e.arc) && !touched {
			count++
			if s.random.IntN(count) == 0 {
				found = e.arc
			}
		}
	}
	return found
}

func (s *searcher) rouse(a arcID) {
	if a != noArc && !s.awake[a] {
		s.set(s.unitOf(a), true)
		s.keys[s.unitOf(a)] = wokenKey
	}
}

// chain wakes an arc, which displaces another into the same switch, whose tail then wakes a new way
// out, and so on. Such exchanges keep the degrees, so they succeed far more often than random ones.
func (s *searcher) chain(a arcID, length int) {
	if a != noArc && !s.opt.Arcs {
		a += arcID(s.random.IntN(2))
	}
	for ; a != noArc && length > 0; length-- {
		s.rouse(a)
		at := s.arcs[a].to
		if displaced := s.randomTrunk(s.in[at], true); displaced != noArc {
			s.keys[s.unitOf(displaced)], at = displacedKey, s.arcs[displaced].from
		}
		a = s.randomTrunk(s.out[at], false)
	}
}

// turnRound wakes the way back along an awake path, and new arcs at its ends. No few single arcs can
// change the direction of a ring.
func (s *searcher) turnRound() {
	a := s.randomUnit(true)
	if a == noArc {
		return
	}
	first, last := s.arcs[a].from, s.arcs[a].to
	for length := 1 + s.random.IntN(1+s.random.IntN(int(s.switches))); a != noArc && length > 0; length-- {
		s.keys[a], last = displacedKey, s.arcs[a].to
		s.rouse(a ^ 1)
		a = s.randomTrunk(s.out[last], true)
	}
	s.chain(s.randomTrunk(s.out[first], false), 1+s.random.IntN(2))
	s.rouse(s.randomTrunk(s.in[last], false))
}
