package energy

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/wildcard"
)

// improve solves the program, and leaves the better of its plan and the search's. searched is the
// search's error, which stands unless the solver finds a plan after all. It returns the new bound.
func (g *program) improve(bound int, searched error) (int, error) {
	var fallback snapshot
	g.keep(&fallback)
	found, proven, err := false, 0.0, error(nil)
	g.wake(g.units)
	if unfit, _ := g.hopeless(); len(unfit) == 0 {
		found, proven, err = g.solve()
	}
	if g.opt.LP != nil {
		if failure := g.WriteLP(g.opt.LP, "awake_arcs"); failure != nil {
			err = errors.Join(err, fmt.Errorf("writing the LP file: %w", failure))
		}
	}
	if err != nil {
		return 0, err
	}
	if !found || searched == nil && g.awakeTrunks >= fallback.awakeTrunks {
		g.restore(&fallback)
		if searched != nil {
			return 0, searched
		}
	}
	// What other periods ask is no part of this period's bound.
	if g.day.common == nil {
		const tolerance = 1e-4
		size := g.arcsPerUnit()
		bound = max(bound, size*int(math.Ceil(proven/float64(size)-tolerance)))
	}
	return bound, nil
}

// solve runs the solver until its plan passes the checks that the program leaves out, adding a row
// for each that fails. Stating all failures and all shorter paths at the start would take too many.
func (g *program) solve() (found bool, bound float64, err error) {
	for end := time.Now().Add(g.opt.TimeLimit); time.Until(end) > 0; {
		solution, err := g.Solve(g.ctx, time.Until(end))
		if err != nil {
			return false, 0, err
		}
		bound = max(bound, solution.Bound)
		if solution.Status != milp.Feasible && solution.Status != milp.Optimal {
			break
		}
		g.adopt(solution)
		if !g.cutDisconnected() && !g.cutDetours() {
			return g.holds(), bound, nil
		}
	}
	return false, bound, nil
}

func (g *program) adopt(solution milp.Solution) {
	for _, unit := range g.units {
		g.set(unit, solution.IsSet(g.on[unit]))
	}
	g.unrouteAll()
	for i, f := range g.flows {
		var path []arcID
		for v := f.from; v != f.to; {
			e := g.out[v][slices.IndexFunc(g.out[v], func(e edge) bool { return g.takes[i][e.arc] != noVar && solution.IsSet(g.takes[i][e.arc]) })]
			path = append(path, e.arc)
			v = e.far
		}
		g.route(i, path)
	}
}

// cutDisconnected wakes all that it can without fixing a plan that is not connected enough. One of
// the rest must then be awake in any plan.
func (g *program) cutDisconnected() bool {
	if g.connected() {
		return false
	}
	var rest []milp.Term
	for _, unit := range g.units {
		if !g.awake[unit] {
			g.set(unit, true)
			if g.connected() {
				g.set(unit, false)
				rest = append(rest, g.on[unit].Times(1))
			}
		}
	}
	g.AtLeast(1, rest...)
	return true
}

// cutDetours forbids each path that should be shortest and is not to be so long, for as long as the
// shorter one is awake.
func (g *program) cutDetours() (cut bool) {
	if !g.opt.ShortestOnly {
		return false
	}
	hop, slack := slices.Repeat([]float64{1}, len(g.arcs)), float64(len(g.nodes))
	for i := range g.flows {
		f := &g.flows[i]
		g.growTree(f.to, hop)
		shortest, _ := g.treePath(f, noLimit)
		if len(shortest) == len(g.path(i)) {
			continue
		}
		var terms []milp.Term
		for _, edges := range g.out {
			terms = append(terms, chosen(g.takes[i], edges, 1)...)
		}
		bound := float64(len(shortest))
		for _, a := range shortest {
			if g.on[a] != noVar {
				terms = append(terms, g.on[a].Times(slack))
				bound += slack
			}
		}
		g.AtMost(bound, terms...)
		cut = true
	}
	return cut
}

// holds checks the solver's plan, since it rounds, and that the router can build its tables.
func (g *program) holds() bool {
	for i := range g.flows {
		if g.delayOf(g.path(i)) > g.flows[i].maxDelay {
			return false
		}
	}
	return g.strainOverloaded() == 0 &&
		(len(g.overfull()) == 0 || wildcard.NewRouter(g.fabric, g.routerOptions()).AddAllOn(g.ctx, g.demands, g.hops()) == nil)
}
