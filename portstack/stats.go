package portstack

// Stats describes the unicast flows that a router holds.
type Stats struct {
	Flows int
	// PeakLoad is the highest load in one direction of a link between switches.
	PeakLoad float64
	// PeakUtilisation is the highest share of its capacity that any link with a limit carries.
	PeakUtilisation float64
	// A flow's stretch is the number of switches on its route, over that on a shortest one at the time
	// when it was added.
	MeanStretch, MaxStretch float64
}

// Stats takes time in proportion to the number of flows.
func (r *Router) Stats() Stats {
	x, stats := r.finder, Stats{Flows: len(r.flows)}
	for id, a := range x.loads[:x.cables] {
		if x.isTrunk(arcID(id)) {
			stats.PeakLoad = max(stats.PeakLoad, a.load)
		}
		if a.capacity > 0 {
			stats.PeakUtilisation = max(stats.PeakUtilisation, a.load/a.capacity)
		}
	}
	// Integers add up alike in whatever order the map gives them.
	taken := make([]int, len(x.switches)+1)
	for p, flow := range r.flows {
		switches, fewest := len(flow.route), int(flow.shortest)
		if !x.isSwitch(p[0]) {
			switches, fewest = switches-1, fewest-1
		}
		taken[fewest] += switches
		stats.MaxStretch = max(stats.MaxStretch, float64(switches)/float64(fewest))
	}
	for fewest := 1; fewest < len(taken) && stats.Flows > 0; fewest++ {
		stats.MeanStretch += float64(taken[fewest]) / float64(fewest*stats.Flows)
	}
	return stats
}
