package energy

// straighten shortens the paths, which keep the detours of the whole search.
func (s *searcher) straighten() {
	s.keep(&s.best)
	s.unrouteAll()
	if !s.negotiate(8*trialIdleRounds) || s.hopCount > s.best.hopCount {
		s.restore(&s.best)
	}
	s.keep(&s.best)
	for _, g := range s.groups {
		hops := s.hopsTo(g.to)
		for i := g.first; i < g.end && s.steps < s.deadline; i++ {
			if f := &s.flows[i]; len(s.path(i)) > int(hops[f.from]) {
				was := s.lift(i)
				if path, ok := s.roomyPath(f, f.maxHops); ok && len(path) < int(was.end-was.start) {
					s.route(i, path)
				} else {
					s.lay(i, was)
				}
			}
		}
	}
	if s.hopCount < s.best.hopCount && len(s.overfull()) > 0 {
		s.restore(&s.best)
	}
}

// roomyPath returns the shortest path that has capacity left for a flow that is not routed.
func (p *problem) roomyPath(f *flow, maxHops int32) ([]arcID, bool) {
	return p.lightest(f, maxHops, func(a arcID) float64 {
		if p.load[a]+f.load > p.arcs[a].limit {
			return infinity
		}
		return 1
	})
}
