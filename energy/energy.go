// Package energy chooses links that may sleep while every demand keeps one path within the link
// capacities and the table sizes. It has the heuristic and the two integer programs of energy-aware
// routing with compression (EARC), and a local search of its own. See docs/energy-search.md.
//
// An arc is one direction of a link: twice the link's index from A to B, and one more from B to A.
// Only links between switches sleep.
package energy

import (
	"cmp"
	"context"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Result says which arcs sleep, and how the demands are routed over the rest.
type Result struct {
	// Asleep is indexed by arc.
	Asleep []bool
	// Paths is indexed by demand, and has the form that [wildcard.Router.Add] returns.
	Paths [][]wildcard.Hop
	// Bound is a number of awake arcs that no plan can go below; for an integer program, no plan with
	// its rule forms. Optimal says that this plan reaches it.
	Bound   int
	Optimal bool
	// Routed measures this plan, and AllOn a balanced routing with every link awake.
	Routed, AllOn Measures
}

// Plan puts as many links of a valid fabric to sleep as it can. Each pair may be listed once. If some
// demands do not fit even with every link on, the error is an [*UnfitError].
func Plan(ctx context.Context, f *fabric.Fabric, demands []fabric.Demand, opt Options) (Result, error) {
	results, err := PlanDay(ctx, f, [][]fabric.Demand{demands}, opt)
	if err != nil {
		return Result{}, err
	}
	return results[0], nil
}

// plan solves one period.
func (p *problem) plan() (Result, error) {
	bound := p.lowerBound()
	var program *program
	if p.opt.isILP() {
		var err error
		program, err = p.newProgram(bound)
		if err != nil {
			return Result{}, err
		}
	} else if p.opt.Method == Paper {
		if err := p.checkPaperSize(); err != nil {
			return Result{}, err
		}
	}
	var allOn Measures
	err := p.routeAllOn()
	if err == nil {
		allOn = p.measure()
		if p.opt.Method == Paper {
			p.removeLeastLoaded()
		} else {
			p.search(bound)
		}
	}
	if program != nil && p.ctx.Err() == nil {
		bound, err = program.improve(bound, err)
		if allOn.AwakeArcs == 0 && err == nil {
			allOn = p.measureAllOn()
		}
	}
	if err := cmp.Or(p.ctx.Err(), err); err != nil {
		return Result{}, err
	}
	result := Result{Asleep: make([]bool, len(p.arcs)), Paths: p.hops(), Bound: bound, Routed: p.measure(), AllOn: allOn}
	for a, awake := range p.awake {
		result.Asleep[a] = !awake
	}
	result.Optimal = result.Routed.AwakeArcs == bound
	return result, nil
}
