package wildcard

import "github.com/tinyfib/tinyfib/fabric"

// Stats describes the flows that a router holds.
type Stats struct {
	Flows int
	// Compressions counts every time that a table was compressed, whether it shrank or not.
	Compressions int
	// PeakLoad is the highest load in one direction of a link between switches.
	PeakLoad float64
	// PeakUtilisation is the highest share of its capacity that any link with a limit carries.
	PeakUtilisation float64
	// A flow's stretch is the number of switches on its path, over that on a shortest one.
	MeanStretch, MaxStretch float64
}

// Stats takes time in proportion to the number of flows.
func (r *Router) Stats() Stats {
	stats := Stats{Flows: len(r.flows), Compressions: r.compressions}
	for id, a := range r.loads.on {
		if r.isTrunk(arcID(id)) {
			stats.PeakLoad = max(stats.PeakLoad, a.load)
		}
		if a.capacity > 0 {
			stats.PeakUtilisation = max(stats.PeakUtilisation, a.load/a.capacity)
		}
	}
	// Whole numbers are summed first, so that the order of the map has no bearing on the rounding.
	switchesByShortest := make([]int, r.switches+1)
	for p, flow := range r.flows {
		shortest := int(r.nearest(r.terminals[p.src].vertex, r.towards(p.dst))) + 1
		switchesByShortest[shortest] += int(flow.switches)
		stats.MaxStretch = max(stats.MaxStretch, float64(flow.switches)/float64(shortest))
	}
	for shortest, switches := range switchesByShortest {
		if switches > 0 {
			stats.MeanStretch += float64(switches) / float64(shortest) / float64(len(r.flows))
		}
	}
	return stats
}

// FlowsThrough returns the number of flows that cross a switch, which is the size of its table
// without compression.
func (r *Router) FlowsThrough(sw fabric.NodeID) int {
	if v := r.vertices[sw]; r.isSwitch(v) {
		return r.tables[v].flows()
	}
	return 0
}

// Load returns the load on a link, which is an index into [fabric.Fabric.Links], in each direction.
func (r *Router) Load(link int) (fromA, fromB float64) {
	return r.loads.on[2*link].load, r.loads.on[2*link+1].load
}
