package labels

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

const (
	// placementRounds is how often each demand is taken off its path and placed again.
	placementRounds = 4
	// placementEffort bounds the paths that one round tries; demands share it evenly.
	placementEffort = 2 << 20
	// balancedNodes is the most nodes whose pairs are evened out where there are no demands. Among more,
	// taking paths in turn does well enough.
	balancedNodes = 256
)

type pair struct{ src, dst fabric.NodeID }

// placement is the path of a pair that has demands.
type placement struct {
	choice int // index into the pair's paths
	fits   bool
}

// links tracks the load on each direction of each cable.
type links struct {
	load, capacity []float64
	// scale is the capacity, with a stand-in for none, so that such links are balanced too.
	scale []float64
}

func newLinks(f *fabric.Fabric, demands []fabric.Demand) links {
	var l links
	var widest float64
	for _, link := range f.Links {
		widest = max(widest, link.Capacity)
	}
	if widest == 0 {
		for _, demand := range demands {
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
func (p *Plan) placeDemands(ctx context.Context) (err error) {
	p.listed = p.layout.Fabric.Demands
	if p.opt.Demands != nil {
		p.listed = p.opt.Demands
	} else if p.opt.WithinCapacity {
		p.listed, err = p.layout.ListDemands(p.opt.UnitLoad)
		if err != nil {
			return err
		}
	}
	demands, effort := p.listed, placementEffort
	if len(demands) == 0 {
		demands, effort = p.cabledPairs(), placementEffort/8
	}
	p.placed = make(map[pair]placement, len(demands))
	l, finder := newLinks(p.layout.Fabric, demands), pathfinder{Plan: p}
	demands = p.pin(l, demands)
	slices.SortStableFunc(demands, func(a, b fabric.Demand) int { return cmp.Compare(b.Load, a.Load) })
	for round, moved := 0, true; round < placementRounds && moved; round++ {
		moved = round == 0
		for _, demand := range demands {
			if err := ctx.Err(); err != nil {
				return err
			}
			// Pairs without demands first take their paths in turn, and only move for a gain.
			tries := max(4, effort/len(demands))
			if round == 0 && len(p.listed) == 0 {
				tries = 1
			}
			moved = p.place(l, demand, finder.all(demand.Src, demand.Dst), tries) || moved
		}
	}
	if len(p.listed) == 0 {
		return nil
	}
	busiest := 0
	for arc, load := range l.load {
		if use := load / l.capacity[arc]; use > p.peak {
			p.peak, busiest = use, arc
		}
	}
	if p.peak > 1+routing.Tolerance {
		link := p.layout.Fabric.Links[busiest/2]
		p.warnings = append(p.warnings, fmt.Sprintf("the demands load the link between %s and %s to %.0f%% of its capacity",
			p.layout.Fabric.Nodes[link.A.Node].Name, p.layout.Fabric.Nodes[link.B.Node].Name, 100*p.peak))
	}
	return nil
}

// pin puts demands on the paths that they were given, and returns the others.
func (p *Plan) pin(l links, demands []fabric.Demand) (free []fabric.Demand) {
	finder := pathfinder{Plan: p}
	for i, demand := range demands {
		choice := -1
		if i < len(p.opt.Ports) {
			choice = slices.IndexFunc(finder.all(demand.Src, demand.Dst), func(way path) bool {
				ports := p.opt.Ports[i]
				for plug := range p.cables(demand.Src, way) {
					if len(ports) == 0 || ports[0] != plug.Near.Port {
						return false
					}
					ports = ports[1:]
				}
				return true
			})
		}
		if choice < 0 {
			free = append(free, demand)
			continue
		}
		p.placed[pair{demand.Src, demand.Dst}] = placement{choice, true}
		for plug := range p.cables(demand.Src, finder.paths[choice]) {
			l.load[plug.Arc] += demand.Load
		}
	}
	if p.opt.Ports != nil && len(free) > 0 {
		p.warnings = append(p.warnings, fmt.Sprintf("%d demands have no label for the path that was planned, and take another that is as short", len(free)))
	}
	return free
}

// cabledPairs returns a unit demand for every two nodes that could have endpoints, whether or not they
// do, so that endpoints' coming and going moves no pair. It returns none for a large fabric.
func (p *Plan) cabledPairs() (demands []fabric.Demand) {
	var nodes []fabric.NodeID
	for node, uplinks := range p.layout.Uplinks {
		if len(uplinks) > 0 {
			nodes = append(nodes, fabric.NodeID(node))
		}
	}
	if len(nodes) > balancedNodes {
		return nil
	}
	for _, src := range nodes {
		for _, dst := range nodes {
			if src != dst {
				demands = append(demands, fabric.Demand{Src: src, Dst: dst, Load: 1})
			}
		}
	}
	return demands
}

// place puts a demand on the best of its first few paths, and reports whether that is a change.
func (p *Plan) place(l links, demand fabric.Demand, paths []path, tries int) bool {
	if len(paths) == 0 {
		return false
	}
	key := pair{demand.Src, demand.Dst}
	placed, was := p.placed[key], p.placed[key]
	add := func(load float64) {
		for plug := range p.cables(key.src, paths[placed.choice]) {
			l.load[plug.Arc] += load
		}
	}
	if placed.fits {
		add(-demand.Load)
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
			cost += eighth((before+demand.Load)/l.scale[plug.Arc]) - eighth(before/l.scale[plug.Arc])
			fits = fits && (!p.opt.WithinCapacity || before+demand.Load <= l.capacity[plug.Arc]*(1+routing.Tolerance))
		}
		if fits && (!placed.fits || cost < least*(1-routing.Tolerance)) {
			placed.choice, placed.fits, least = choice, true, cost
		}
	}
	if placed.fits {
		add(demand.Load)
	}
	p.placed[key] = placed
	return placed != was
}

func eighth(x float64) float64 {
	x *= x
	x *= x
	return x * x
}
