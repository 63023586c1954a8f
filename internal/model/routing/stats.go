package routing

// Stats describes the unicast flows that a router holds.
type Stats struct {
	Flows int
	// PeakLoad is the highest load in one direction of a link between switches.
	PeakLoad float64
	// PeakUtilisation is the highest share of its capacity that any link with a limit carries.
	PeakUtilisation float64
	// A flow's stretch is the number of switches on its path, over that on a shortest one.
	MeanStretch, MaxStretch float64
}

// Survey gathers [Stats]. The zero value is ready for use.
type Survey struct {
	stats Stats
	// switchesByShortest sums whole numbers, so that the order of the flows has no bearing on the rounding.
	switchesByShortest []int
}

// Arc notes one direction of a link.
func (s *Survey) Arc(t Traffic, joinsSwitches bool) {
	if joinsSwitches {
		s.stats.PeakLoad = max(s.stats.PeakLoad, t.Load)
	}
	if t.Capacity > 0 {
		s.stats.PeakUtilisation = max(s.stats.PeakUtilisation, t.Load/t.Capacity)
	}
}

// Flow notes the number of switches on a flow's path, and that on a shortest one.
func (s *Survey) Flow(switches, shortest int) {
	for len(s.switchesByShortest) <= shortest {
		s.switchesByShortest = append(s.switchesByShortest, 0)
	}
	s.switchesByShortest[shortest] += switches
	s.stats.MaxStretch = max(s.stats.MaxStretch, float64(switches)/float64(shortest))
	s.stats.Flows++
}

// Stats sums up what has been noted.
func (s *Survey) Stats() Stats {
	stats := s.stats
	for shortest, switches := range s.switchesByShortest {
		if switches > 0 {
			stats.MeanStretch += float64(switches) / float64(shortest) / float64(stats.Flows)
		}
	}
	return stats
}
