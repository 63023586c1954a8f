package energy

// headrooms are the factors on the loads under which tryBlind looks for links. Tables stay small only
// where flows need not be packed tightly.
var headrooms = [...]float64{1, 1.3, 2}

// tryBlind is for tables so small that moving flows one by one overfills them, which stops the descent
// early. It descends as if there were none, routes on what is left with the wildcard router, and
// keeps the first such plan that fits.
func (s *searcher) tryBlind() {
	for _, headroom := range headrooms {
		s.descendBlind(headroom)
		if s.score() >= s.bestRank.score {
			break
		}
		s.allow(int64(descentSteps * s.effort / 2))
		if s.negotiate(trialIdleRounds) || s.borrowPaths() && s.negotiate(trialIdleRounds) {
			s.descend()
			s.noteBest()
			break
		}
		s.restore(&s.best)
	}
	s.restore(&s.best)
}

func (p *problem) descendBlind(headroom float64) {
	scale := func(factor float64) {
		for i := range p.flows {
			p.flows[i].load = factor * p.demands[p.flows[i].demand].Load
		}
		p.compact()
	}
	tight, blind := p.tables.tight, newSearcher(p)
	p.tables.tight = nil
	scale(headroom)
	p.allow(int64(descentSteps * p.effort / 2))
	if blind.start() {
		blind.descend()
	}
	p.tables.tight = tight
	scale(1)
}
