package portstack

import "github.com/tinyfib/tinyfib/internal/model/routing"

// Stats describes the unicast flows that a router holds: their number, the peak load and utilisation of
// the links, and the stretch of the routes over those that were shortest when each was added.
type Stats = routing.Stats

// Stats takes time in proportion to the number of flows.
func (r *Router) Stats() Stats {
	x := r.finder
	var survey routing.Survey
	for id, a := range x.loads[:x.cables] {
		survey.Arc(a.Traffic, x.isTrunk(arcID(id)))
	}
	for p, flow := range r.flows {
		switches, shortest := len(flow.route), int(flow.shortest)
		if !x.isSwitch(p[0]) {
			switches, shortest = switches-1, shortest-1
		}
		survey.Flow(switches, shortest)
	}
	return survey.Stats()
}

// Loads returns the load of each link, from A to B and then from B to A.
func (r *Router) Loads() []float64 {
	loads := make([]float64, r.finder.cables)
	for id := range loads {
		loads[id] = r.finder.loads[id].Load
	}
	return loads
}
