package shrink

import "slices"

const (
	// rebuildShare is the part of the progress that the first tables stand for.
	rebuildShare = 0.25
	// rebuildOverrun is how many times the search's steps the first tables may take. They gain far
	// more per step, but the maximum falls only if nearly all are rebuilt.
	rebuildOverrun = 4
	// recodesPerVisit is how many of a table's misrouted destinations get a flip in one visit.
	recodesPerVisit = 2
	// visitsPerDecay is the number of visits after which the weights fade.
	visitsPerDecay = 1000
	// idleRounds is the number of fruitless rounds after which the total is taken as final.
	idleRounds = 8
	// shortenTries bounds both the refits and the flips spent on taking one rule from a table.
	shortenTries = 3
)

// rebuildAll replaces the prefix tables, the largest first, unless that proves out of reach.
func (s *solver) rebuildAll() {
	end, count := rebuildOverrun*s.Steps, int64(len(s.tables))
	for i, t := range s.largestFirst() {
		hopeless := s.spent > s.Steps/2 && s.spent > 2*end/count*int64(i)
		if hopeless || s.spent > end || s.ctx.Err() != nil {
			return
		}
		s.rebuild(t, s.spent+s.Steps/2)
		s.Progress(rebuildShare * float64(i) / float64(count))
	}
}

// within reports whether the search may go on, given the step at which its phase must end.
func (s *solver) within(end int64) bool {
	if s.spent >= s.nextReport {
		if s.ctx.Err() != nil {
			return false
		}
		s.nextReport = s.spent + s.Steps/200
		s.Progress(min(1, rebuildShare+(1-rebuildShare)*float64(s.spent)/float64(s.Steps+1)))
	}
	return s.spent < end
}

// lowerMaximum cuts the largest tables down, round by round, until a repair fails or one of them
// can be no smaller.
func (s *solver) lowerMaximum(end int64) {
	for s.within(end) {
		largest, floor := 0, 0
		for _, t := range s.tables {
			largest, floor = max(largest, t.size()), max(floor, t.floor)
			s.spent += int64(2 * len(t.rules))
		}
		if largest <= floor {
			return
		}
		words := slices.Clone(s.words)
		for _, t := range s.tables {
			t.limit, t.saved = largest-1, nil
			if t.size() > t.limit {
				s.suspect(t)
			}
		}
		if !s.repair(end) {
			s.setWords(words)
			for _, t := range s.tables {
				if t.saved != nil {
					t.rules = t.saved
				}
			}
			return
		}
	}
}

func (s *solver) suspect(t *table) {
	if t.saved == nil {
		t.saved = slices.Clone(t.rules)
	}
	if !t.suspect {
		t.suspect = true
		s.suspects = append(s.suspects, t)
	}
}

// repair works on the suspects until none misroutes, and reports whether it got that far.
//
// A table that stays wrong grows heavier, so that flips come to favour it at the expense of
// tables that are easier to fix.
func (s *solver) repair(end int64) bool {
	for len(s.suspects) > 0 {
		if !s.within(end) {
			return false
		}
		t := s.suspects[0]
		s.suspects, t.suspect = s.suspects[1:], false
		count := s.refit(t)
		if count == 0 {
			continue
		}
		t.weight++
		s.suspect(t)
		first := s.random.IntN(count)
		for i := range min(count, recodesPerVisit) {
			_, dest := s.split(s.wrong.Nth((first + i) % count))
			s.recode(dest, true)
		}
		if s.random.IntN(visitsPerDecay) == 0 {
			for _, t := range s.tables {
				t.weight = t.weight * 3 / 4
			}
		}
	}
	return true
}

// lowerTotal takes one rule at a time from tables that can be fixed without harm to any other.
func (s *solver) lowerTotal(end int64) {
	for idle := 0; idle < idleRounds && s.within(end); idle++ {
		for _, t := range s.largestFirst() {
			if t.size() > t.floor && s.within(end) && s.shorten(t) {
				idle = -1
			}
		}
	}
}

// shorten tries to take a rule from t, and reports whether it did.
func (s *solver) shorten(t *table) bool {
	rules := slices.Clone(t.rules)
	t.limit = t.size() - 1
	var flipped []flip
	for range shortenTries {
		wrong := s.refit(t)
		if wrong > 0 && wrong <= shortenTries {
			for label := range s.wrong.All() {
				_, dest := s.split(label)
				if f, ok := s.recode(dest, false); ok {
					flipped = append(flipped, f)
				}
			}
			wrong = s.survey(t)
		}
		if wrong == 0 {
			return true
		}
	}
	t.rules = rules
	for _, f := range slices.Backward(flipped) {
		s.apply(f)
	}
	return false
}
