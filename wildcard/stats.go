package wildcard

import "github.com/tinyfib/tinyfib/internal/model/routing"

// Stats describes the flows that a router holds: their number, the peak load and utilisation of the
// links, and the stretch of the paths.
type Stats struct {
	routing.Stats
	// Compressions counts every time that a table was compressed, whether it shrank or not.
	Compressions int
}

// Stats takes time in proportion to the number of flows.
func (r *Router) Stats() Stats {
	var survey routing.Survey
	for id, a := range r.loads.on {
		survey.Arc(a.Traffic, r.isTrunk(arcID(id)))
	}
	for p, flow := range r.flows {
		survey.Flow(int(flow.switches), int(r.nearest(r.terminals[p.src].vertex, r.towards(p.dst)))+1)
	}
	return Stats{Stats: survey.Stats(), Compressions: r.compressions}
}

// Loads returns the load of each link, from A to B and then from B to A.
func (r *Router) Loads() []float64 {
	loads := make([]float64, len(r.loads.on))
	for id, a := range r.loads.on {
		loads[id] = a.Load
	}
	return loads
}
