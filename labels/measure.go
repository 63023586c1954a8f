package labels

import (
	"iter"
	"math/rand/v2"

	"github.com/tinyfib/tinyfib/fabric"
)

// measuredDemands bounds the demands that are followed to measure loads.
const measuredDemands = 1_200_000

// PeakUtilisation returns the highest ratio of load to capacity on any link, or 0 if the fabric
// lists no demands or no capacities.
func (p *Plan) PeakUtilisation() float64 { return p.peak }

// PeakLoad returns the highest load in one direction of a link between switches, or 0 if there are
// too many demands to follow each.
func (p *Plan) PeakLoad() (peak float64) {
	if all, _ := p.Demands(); all > measuredDemands {
		return 0
	}
	loads, _ := p.follow(p.demands(true))
	for arc, load := range loads {
		if f := p.layout.Fabric; f.JoinsSwitches(f.Links[arc/2]) {
			peak = max(peak, load)
		}
	}
	return peak
}

// Loads returns the load of each link, from A to B and then from B to A. Where the demands are all pairs, and
// too many to follow each, it estimates the loads from a sample.
func (p *Plan) Loads() (loads []float64, estimated bool) {
	_, routed := p.Demands()
	if len(p.listed) > 0 || routed <= measuredDemands {
		loads, _ = p.follow(p.demands(true))
		return loads, false
	}
	loads, sampled := p.follow(p.samplePairs)
	for arc := range loads {
		loads[arc] *= float64(routed) / float64(max(sampled, 1))
	}
	return loads, true
}

// samplePairs yields pairs that have a path, each as likely as any other.
func (p *Plan) samplePairs(yield func(fabric.Demand) bool) {
	var nodes []fabric.NodeID
	for node := range fabric.NodeID(len(p.layout.Fabric.Nodes)) {
		if len(p.layout.Local(node)) > 0 {
			nodes = append(nodes, node)
		}
	}
	random := rand.New(rand.NewPCG(p.opt.Seed, 0))
	// With many small networks, few pairs share one.
	for tries, found := 0, 0; tries < 20*measuredDemands && found < measuredDemands/2; tries++ {
		src, dst := nodes[random.IntN(len(nodes))], nodes[random.IntN(len(nodes))]
		if src != dst && p.layout.ShareNetwork(src, dst) && p.layout.Cabled(src, dst) {
			found++
			if !yield(fabric.Demand{Src: src, Dst: dst, Load: p.opt.UnitLoad}) {
				return
			}
		}
	}
}

// follow sums demands by arc, and counts them. One that is spread counts on its first path.
func (p *Plan) follow(demands iter.Seq[fabric.Demand]) (loads []float64, count int) {
	loads, finder := make([]float64, 2*len(p.layout.Fabric.Links)), pathfinder{Plan: p}
	for demand := range demands {
		for plug := range p.cables(demand.Src, finder.inTurn(demand.Src, demand.Dst, 1)[0]) {
			loads[plug.Arc] += demand.Load
		}
		count++
	}
	return loads, count
}
