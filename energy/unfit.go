package energy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
)

// Why is the limit that a demand runs into.
type Why string

// The limits.
const (
	Unreachable Why = "unreachable"
	NoCapacity  Why = "capacity"
	NoTableRoom Why = "table_size"
	TooSlow     Why = "delay"
)

// Unfit is a demand that cannot be routed beside the others.
type Unfit struct {
	fabric.Demand
	Why Why
	// Arc is the bottleneck for [NoCapacity], and Switch for [NoTableRoom]. Otherwise they are -1.
	Arc    int
	Switch fabric.NodeID
	// Reason says the same in words, without naming the demand.
	Reason string
}

// UnfitError lists demands that were left over with every link on. All others fit together.
type UnfitError struct {
	// Unfit is in the order of sources, and then of destinations.
	Unfit []Unfit
	// Period is an index into the argument of [PlanDay].
	Period int

	nodes []fabric.Node
}

// Error names the first few demands, each with its bottleneck.
func (e *UnfitError) Error() string {
	const named = 3
	var parts []string
	for _, u := range e.Unfit[:min(named, len(e.Unfit))] {
		parts = append(parts, fmt.Sprintf("%s to %s (load %.6g): %s", e.nodes[u.Src].Name, e.nodes[u.Dst].Name, u.Load, u.Reason))
	}
	if len(e.Unfit) > named {
		parts = append(parts, fmt.Sprintf("and %d more", len(e.Unfit)-named))
	}
	count := fmt.Sprintf("%d demands do", len(e.Unfit))
	if len(e.Unfit) == 1 {
		count = "1 demand does"
	}
	return count + " not fit even with every link on: " + strings.Join(parts, "; ")
}

func (p *problem) unfit(f *flow, why Why, a arcID, v vertex) Unfit {
	u := Unfit{Demand: p.demands[f.demand], Why: why, Arc: int(a), Switch: -1}
	switch why {
	case Unreachable:
		u.Reason = "no cables lead there"
	case TooSlow:
		u.Reason = fmt.Sprintf("every path that is short enough takes longer than %v", p.opt.MaxDelay)
	case NoCapacity:
		u.Reason = fmt.Sprintf("the link %s may carry %.6g, and has too little left", p.describe(a), p.arcs[a].limit)
	case NoTableRoom:
		u.Switch = p.nodes[v]
		u.Reason = fmt.Sprintf("the table of %s, with room for %d rules, is full", p.name(u.Switch), p.tables.room[v])
	}
	return u
}

func (p *problem) unfitError(unfit []Unfit) error {
	slices.SortFunc(unfit, func(a, b Unfit) int { return cmp.Or(cmp.Compare(a.Src, b.Src), cmp.Compare(a.Dst, b.Dst)) })
	return &UnfitError{Unfit: unfit, nodes: p.fabric.Nodes}
}

// hopeless returns the demands that no choice of paths can help, and the others.
func (p *problem) hopeless() (unfit []Unfit, rest []fabric.Demand) {
	delays, stubLoad := make([]float64, len(p.arcs)), make([]float64, len(p.arcs))
	for id, a := range p.arcs {
		delays[id] = float64(a.delay)
	}
	var passed []*flow
	for _, g := range p.groups {
		limits := p.hopLimits(g)
		p.growTree(g.to, delays)
		for i := g.first; i < g.end; i++ {
			f, ok := &p.flows[i], true
			if p.opt.MaxDelay > 0 && f.fewest != noLimit {
				_, ok = p.treePath(f, limits.of(f))
				if !ok && p.finder.cost[f.from] <= float64(f.maxDelay) {
					_, ok = p.lightest(f, limits.of(f), func(a arcID) float64 { return delays[a] })
				}
			}
			switch {
			case f.fewest == noLimit:
				unfit = append(unfit, p.unfit(f, Unreachable, noArc, -1))
			case !ok:
				unfit = append(unfit, p.unfit(f, TooSlow, noArc, -1))
			default:
				passed = append(passed, f)
			}
		}
	}
	// Letting the light ones go first leaves the fewest over.
	slices.SortStableFunc(passed, func(a, b *flow) int { return cmp.Compare(a.load, b.load) })
	for _, f := range passed {
		stubs := p.stubs(f)
		if at := slices.IndexFunc(stubs[:], func(a arcID) bool { return a != noArc && stubLoad[a]+f.load > p.arcs[a].limit }); at >= 0 {
			unfit = append(unfit, p.unfit(f, NoCapacity, stubs[at], -1))
			continue
		}
		for _, a := range stubs {
			if a != noArc {
				stubLoad[a] += f.load
			}
		}
		rest = append(rest, p.demands[f.demand])
	}
	return unfit, rest
}

// evict takes flows off a routing that breaks limits until it holds, and returns them.
func (p *problem) evict() (unfit []Unfit) {
	order := make([]int, len(p.flows))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(p.flows[b].load, p.flows[a].load) })
	blame := make([]arcID, len(p.flows))
	for _, i := range order {
		if at := slices.IndexFunc(p.path(i), func(a arcID) bool { return p.load[a] > p.arcs[a].limit }); at >= 0 {
			blame[i] = p.path(i)[at]
			p.lift(i)
		}
	}
	for _, i := range slices.Backward(order) {
		f := &p.flows[i]
		if p.paths[i] != unrouted {
			continue
		}
		if !p.spent() {
			if path, ok := p.roomyPath(f, p.hopLimits(group{to: f.to}).of(f)); ok {
				p.route(i, path)
				continue
			}
		}
		unfit = append(unfit, p.unfit(f, NoCapacity, blame[i], -1))
	}
	return append(unfit, p.evictFromTables()...)
}

// evictFromTables takes ever more flows from each full table. Those of its busiest port go last,
// since a default rule serves them.
func (p *problem) evictFromTables() (unfit []Unfit) {
	for batch := 1; p.ctx.Err() == nil; batch += 1 + batch/2 {
		full := p.overfull()
		if len(full) == 0 {
			break
		}
		quota, busiest := make([]int, len(p.nodes)), make([]arcID, len(p.nodes))
		for _, v := range full {
			quota[v] = batch
			busiest[v], _ = p.busiestExit(v)
		}
		for _, spare := range [...]bool{true, false} {
			for i := range p.flows {
				f := &p.flows[i]
				at := f.to
				if hop := slices.IndexFunc(p.path(i), func(a arcID) bool {
					return quota[p.arcs[a].from] > 0 && (!spare || a != busiest[p.arcs[a].from])
				}); hop >= 0 {
					at = p.arcs[p.path(i)[hop]].from
				}
				if quota[at] > 0 && p.paths[i] != unrouted {
					quota[at]--
					p.lift(i)
					unfit = append(unfit, p.unfit(f, NoTableRoom, noArc, at))
				}
			}
		}
	}
	return unfit
}
