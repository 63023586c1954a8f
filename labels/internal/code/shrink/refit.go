package shrink

import (
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

const (
	// reorderOneIn is the odds that a refit moves a rule instead of adding one.
	reorderOneIn = 4
	// tolerance is how many more labels an edit may misroute and still be kept. Without any, a
	// table is stuck with the same misrouted labels, which no flip may be able to fix.
	tolerance = 2
	// rebuildTries is the number of proposals for each rule of a new table.
	rebuildTries = 3
	// sweepsPerLength is about how often a new table is swept while it grows by its own length.
	sweepsPerLength = 4
)

// survey fills s.rightBelow and s.wrong for t, and returns the number of misrouted labels.
func (s *solver) survey(t *table) int {
	for len(s.rightBelow) <= len(t.rules) {
		s.rightBelow = append(s.rightBelow, nil)
	}
	for i, set := range s.rightBelow[:len(t.rules)+1] {
		s.rightBelow[i] = resized(set, len(t.needy))
	}
	clear(s.rightBelow[len(t.rules)])
	for i, r := range slices.Backward(t.rules) {
		right, served := s.rightBelow[i], t.served[r.Action]
		for w, below := range s.rightBelow[i+1] {
			right[w] = below ^ s.matching(r.Pattern, w, below^served[w])
		}
	}
	for w, right := range s.rightBelow[0] {
		s.wrong[w] = t.needy[w] &^ right
	}
	return s.wrong.Count()
}

// weigh fills s.gain and s.loss with the labels of s.reach that a rule would set right and
// wrong, if it caught them before the rules that route those in rightBelow well.
func (s *solver) weigh(served, rightBelow bitset.Set) {
	for w, reach := range s.reach {
		s.gain[w] = reach & served[w] &^ rightBelow[w]
		s.loss[w] = reach &^ served[w] & rightBelow[w]
	}
	s.spent += int64(2 * len(s.reach))
}

// pass takes the labels that p matches out of s.reach.
func (s *solver) pass(p Pattern) {
	for w, reach := range s.reach {
		s.reach[w] &^= s.matching(p, w, reach)
	}
}

// sweep polishes each rule of a surveyed table in turn and drops those that do no good. It fills
// s.worth, surveys the table again, and returns the number of misrouted labels.
func (s *solver) sweep(t *table) int {
	copy(s.reach, t.needy)
	kept := t.rules[:0]
	s.worth = s.worth[:0]
	for i, r := range t.rules {
		s.weigh(t.served[r.Action], s.rightBelow[i+1])
		if p, worth := s.polish(r.Pattern); worth > 0 {
			kept = append(kept, Rule{Pattern: p, Action: r.Action})
			s.worth = append(s.worth, worth)
			s.pass(p)
		}
	}
	t.rules = kept
	return s.survey(t)
}

// proposal is a rule to insert at a position in a table.
type proposal struct {
	Rule
	at, worth int
}

// propose finds a rule for a random misrouted label of a surveyed table. Half the time it goes just
// above the rule that catches the label now, where it can harm the fewest others.
func (s *solver) propose(t *table) proposal {
	lane, dest := s.split(s.wrong.Nth(s.random.IntN(s.wrong.Count())))
	word, serves := s.words[dest]|uint64(lane)<<s.Width, t.serving(t.Needs[dest], lane)
	action := serves[s.random.IntN(len(serves))]
	copy(s.reach, t.needy)
	at, lowest := 0, s.random.IntN(2*len(t.rules)+1)
	for ; at < min(lowest, len(t.rules)) && word&t.rules[at].Mask != t.rules[at].Value; at++ {
		s.pass(t.rules[at].Pattern)
	}
	s.weigh(t.served[action], s.rightBelow[at])
	p, worth := s.grow(word)
	return proposal{Rule: Rule{Pattern: p, Action: action}, at: at, worth: worth}
}

// addFixingRule adds the best of a few tries at a new rule to a surveyed table that misroutes, surveys it
// again, and returns the number of misrouted labels.
func (s *solver) addFixingRule(t *table, tries int) int {
	best := s.propose(t)
	for range tries - 1 {
		if p := s.propose(t); p.worth > best.worth {
			best = p
		}
	}
	t.rules = slices.Insert(t.rules, best.at, best.Rule)
	return s.survey(t)
}

// trim drops the rules of least worth from a table that was just swept until it is within its
// limit. It returns the number of misrouted labels, given that number before.
func (s *solver) trim(t *table, wrong int) int {
	for t.size() > t.limit {
		least, first := -1, s.random.IntN(len(t.rules))
		for n := range t.rules {
			i := (first + n) % len(t.rules)
			cheaper := least < 0 || s.worth[i]*t.Cost[t.rules[least].Action] < s.worth[least]*t.Cost[t.rules[i].Action]
			if cheaper && !t.indispensable(i) {
				least = i
			}
		}
		t.rules = slices.Delete(t.rules, least, least+1)
		s.survey(t)
		wrong = s.sweep(t)
	}
	return wrong
}

// refit edits t's rules to misroute fewer labels within its limit, which must not be below
// its floor. It returns their number, and leaves them in s.wrong.
func (s *solver) refit(t *table) int {
	s.focus(t)
	wrong := s.survey(t)
	if wrong > 0 || t.size() > t.limit {
		wrong = s.trim(t, s.sweep(t))
	}
	if wrong == 0 {
		return 0
	}
	before := slices.Clone(t.rules)
	if s.random.IntN(reorderOneIn) == 0 && len(t.rules) > 1 {
		from, to := s.random.IntN(len(t.rules)), s.random.IntN(len(t.rules))
		r := t.rules[from]
		t.rules = slices.Insert(slices.Delete(t.rules, from, from+1), to, r)
		s.survey(t)
	} else {
		s.addFixingRule(t, 1)
	}
	if now := s.trim(t, s.sweep(t)); now <= wrong+tolerance {
		return now
	}
	t.rules = before
	return s.survey(t)
}

// rebuild learns a table for t from nothing, and keeps it if it is smaller than the one t has.
func (s *solver) rebuild(t *table, end int64) {
	before, size := t.rules, t.size()
	if size == t.floor {
		return
	}
	s.focus(t)
	t.rules = nil
	for wrong := s.survey(t); wrong > 0; {
		if t.size() >= size || s.spent > end || s.ctx.Err() != nil {
			t.rules = before
			return
		}
		// A sweep costs as much as many new rules in a long table, so they grow rarer.
		wrong = s.addFixingRule(t, rebuildTries)
		if s.random.IntN(len(t.rules)) < sweepsPerLength || wrong == 0 {
			wrong = s.sweep(t)
		}
	}
	if t.size() >= size {
		t.rules = before
	}
}
