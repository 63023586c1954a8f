package labels

import (
	"iter"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// Demands counts the fabric's demands, and those of them that have a path.
func (p *Plan) Demands() (all, routed int) {
	if len(p.listed) == 0 {
		return p.layout.CountPairs()
	}
	for range p.demands(true) {
		routed++
	}
	return len(p.listed), routed
}

// demands yields those that have a path, or those that have none.
func (p *Plan) demands(routed bool) iter.Seq[fabric.Demand] {
	if len(p.listed) == 0 {
		return p.layout.Pairs(routed, p.opt.UnitLoad)
	}
	return func(yield func(fabric.Demand) bool) {
		for _, demand := range p.listed {
			if p.placed[pair{demand.Src, demand.Dst}].fits == routed && !yield(demand) {
				return
			}
		}
	}
}

// Lack is why a demand has no route: "unreachable" or "capacity".
type Lack = level0.Lack

// Unrouted yields each demand that has no path.
func (p *Plan) Unrouted() iter.Seq2[fabric.Demand, Lack] {
	return func(yield func(fabric.Demand, Lack) bool) {
		for demand := range p.demands(false) {
			lack := level0.Unreachable
			if p.layout.Cabled(demand.Src, demand.Dst) {
				lack = level0.NoCapacity
			}
			if !yield(demand, lack) {
				return
			}
		}
	}
}

// Route is the way of one demand: two endpoints that show it, the MACs on their frames, and the switches.
type Route = level0.Route

// Routes yields the route of every demand that has one.
func (p *Plan) Routes() iter.Seq[Route] {
	return func(yield func(Route) bool) {
		finder := pathfinder{Plan: p}
		for demand := range p.demands(true) {
			way := finder.chosen(demand.Src, demand.Dst)[0]
			var switches []fabric.NodeID
			if p.layout.IsSwitch(demand.Src) {
				switches = append(switches, demand.Src)
			}
			for plug := range p.cables(demand.Src, way) {
				if p.layout.IsSwitch(plug.Far.Node) {
					switches = append(switches, plug.Far.Node)
				}
			}
			if !yield(p.hosts.Route(demand, nil, way.code, switches)) {
				return
			}
		}
	}
}
