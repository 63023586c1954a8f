package labels

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// placementRounds is how often each demand is taken off its path and placed again.
	placementRounds = 3
	// placementEffort bounds the paths that one round tries; demands share it evenly.
	placementEffort = 2 << 20
)

type pair struct{ src, dst fabric.NodeID }

// placement is the path of a pair that has demands.
type placement struct {
	load   float64
	choice int // index into the pair's paths
	fits   bool
}

// links tracks the load on each direction of each cable.
type links struct {
	load, capacity []float64
	// scale is the capacity, with a stand-in for none, so that such links are balanced too.
	scale []float64
}

func newLinks(f *fabric.Fabric) links {
	var l links
	var widest float64
	for _, link := range f.Links {
		widest = max(widest, link.Capacity)
	}
	if widest == 0 {
		for _, demand := range f.Demands {
			widest = max(widest, demand.Load)
		}
	}
	for _, link := range f.Links {
		capacity, scale := cmp.Or(link.Capacity, math.Inf(1)), cmp.Or(link.Capacity, widest, 1)
		l.load, l.capacity, l.scale = append(l.load, 0, 0), append(l.capacity, capacity, capacity), append(l.scale, scale, scale)
	}
	return l
}

// placeDemands chooses each demand's path by load: largest first, each on the path where it adds
// least to the sum of the links' utilisations to the eighth power, which the busiest links dominate.
func (p *Plan) placeDemands(ctx context.Context) error {
	p.placed = map[pair]placement{}
	var pairs []pair
	for _, demand := range p.fabric.Demands {
		key := pair{demand.Src, demand.Dst}
		placed, seen := p.placed[key]
		if !seen {
			pairs = append(pairs, key)
		}
		p.placed[key] = placement{load: placed.load + demand.Load}
	}
	slices.SortStableFunc(pairs, func(a, b pair) int { return cmp.Compare(p.placed[b].load, p.placed[a].load) })
	l, finder := newLinks(p.fabric), pathfinder{Plan: p}
	for range placementRounds {
		for _, key := range pairs {
			if err := ctx.Err(); err != nil {
				return err
			}
			p.place(l, key, finder.all(key.src, key.dst), max(4, placementEffort/len(pairs)))
		}
	}
	busiest := 0
	for arc, load := range l.load {
		if use := load / l.capacity[arc]; use > p.peak {
			p.peak, busiest = use, arc
		}
	}
	if p.peak > 1+tolerance {
		link := p.fabric.Links[busiest/2]
		p.warnings = append(p.warnings, fmt.Sprintf("the demands load the link between %s and %s to %.0f%% of its capacity",
			p.fabric.Nodes[link.A.Node].Name, p.fabric.Nodes[link.B.Node].Name, 100*p.peak))
	}
	return nil
}

// tolerance absorbs rounding, so that demands which add up to a capacity fit in it.
const tolerance = 1e-9

// place moves a pair to the best of its first few paths.
func (p *Plan) place(l links, key pair, paths []path, tries int) {
	if len(paths) == 0 {
		return
	}
	placed := p.placed[key]
	add := func(load float64) {
		for plug := range p.cables(key.src, paths[placed.choice]) {
			l.load[plug.Arc] += load
		}
	}
	if placed.fits {
		add(-placed.load)
	} else {
		placed.choice = p.evenChoice(key.src, key.dst, len(paths))
	}
	placed.fits = false
	first, least := placed.choice, 0.0
	for n := range min(tries, len(paths)) {
		choice := (first + n) % len(paths)
		cost, fits := 0.0, true
		for plug := range p.cables(key.src, paths[choice]) {
			before := l.load[plug.Arc]
			cost += eighth((before+placed.load)/l.scale[plug.Arc]) - eighth(before/l.scale[plug.Arc])
			fits = fits && (!p.opt.WithinCapacity || before+placed.load <= l.capacity[plug.Arc]*(1+tolerance))
		}
		if fits && (!placed.fits || cost < least) {
			placed.choice, placed.fits, least = choice, true, cost
		}
	}
	if placed.fits {
		add(placed.load)
	}
	p.placed[key] = placed
}

func eighth(x float64) float64 {
	x *= x
	x *= x
	return x * x
}

// PeakUtilisation returns the highest ratio of load to capacity on any link, or 0 if the fabric
// lists no demands or no capacities.
func (p *Plan) PeakUtilisation() float64 { return p.peak }
