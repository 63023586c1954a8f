package energy

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

// Limits of an integer program. CBC gets nowhere with far smaller ones, but another solver may.
const (
	// maxPathVars is for the demands times the arcs.
	maxPathVars = 1 << 18
	maxTerms    = 1 << 22
)

const noVar milp.Var = -1

// program is the integer program of a period.
type program struct {
	*problem
	milp.Model
	// one is fixed at 1.
	one milp.Var
	// on is indexed by arc, and takes by flow and then by arc. They have noVar where there is no choice.
	on    []milp.Var
	takes [][]milp.Var
}

func (p *problem) newProgram(bound int) (*program, error) {
	if size := (len(p.flows) + int(p.switches)) * len(p.trunks); size > maxPathVars {
		return nil, fmt.Errorf("%w by an integer program: demands and switches times arcs is %d, and the limit is %d: use the method %s",
			ErrTooLarge, size, maxPathVars, Best)
	}
	g := &program{problem: p, on: slices.Repeat([]milp.Var{noVar}, len(p.arcs))}
	g.one = g.Named("one", 0)
	g.AtLeast(1, g.one.Times(1))
	for _, unit := range p.units {
		g.on[unit] = g.Named(fmt.Sprint("awake_", unit), float64(p.arcsPerUnit()))
		if !p.opt.Arcs {
			g.on[unit^1] = g.on[unit]
		}
	}
	g.AtLeast(float64(bound), g.Objective()...)
	for i := range p.flows {
		g.takes = append(g.takes, g.addPath(&p.flows[i], fmt.Sprint("takes_", p.flows[i].demand)))
	}
	g.addCapacities()
	if !p.opt.Arcs {
		g.addSpanning()
	}
	for _, v := range p.tables.tight {
		if !g.addTable(v) {
			return nil, fmt.Errorf("%w by an integer program: the tables take more than %d terms: use the method %s", ErrTooLarge, maxTerms, Best)
		}
	}
	return g, nil
}

// chosen returns the variables of those edges that have one, times a coefficient.
func chosen(vars []milp.Var, edges []edge, coefficient float64) (terms []milp.Term) {
	for _, e := range edges {
		if vars[e.arc] != noVar {
			terms = append(terms, vars[e.arc].Times(coefficient))
		}
	}
	return terms
}

// addPath makes a flow take one awake path within its limits.
func (g *program) addPath(f *flow, name string) []milp.Var {
	takes := slices.Repeat([]milp.Var{noVar}, len(g.arcs))
	if f.from == f.to {
		return takes
	}
	var hops, delays []milp.Term
	for id, a := range g.arcs {
		loops := a.from == a.to || a.to == f.from || a.from == f.to
		leavesOtherHost := !g.isSwitch(a.from) && a.from != f.from
		entersOtherHost := !g.isSwitch(a.to) && a.to != f.to
		if loops || leavesOtherHost || entersOtherHost {
			continue
		}
		takes[id] = g.Named(fmt.Sprint(name, "_", id), 0)
		if g.on[id] != noVar {
			g.AtMost(0, takes[id].Times(1), g.on[id].Times(-1))
		}
		hops = append(hops, takes[id].Times(1))
		delays = append(delays, takes[id].Times(a.delay.Seconds()*1e3))
	}
	for v := range vertex(len(g.nodes)) {
		leaving, surplus := chosen(takes, g.out[v], 1), 0.0
		switch v {
		case f.from:
			surplus = 1
		case f.to:
			surplus = -1
		}
		// The surpluses add up to 0, so none can exceed its bound.
		g.AtLeast(surplus, append(chosen(takes, g.in[v], -1), leaving...)...)
		g.AtMost(1, leaving...)
	}
	if f.maxHops != noLimit {
		g.AtMost(float64(f.maxHops), hops...)
	}
	if g.opt.MaxDelay > 0 && f.maxDelay <= g.opt.MaxDelay {
		g.AtMost(f.maxDelay.Seconds()*1e3, delays...)
	}
	return takes
}

func (g *program) addCapacities() {
	for id, a := range g.arcs {
		var shares []milp.Term
		for i, f := range g.flows {
			if v := g.takes[i][id]; v != noVar && f.load > 0 && a.limit < infinity {
				shares = append(shares, v.Times(f.load*(1+rounding)/a.limit))
			}
		}
		if g.on[id] == noVar {
			g.AtMost(1, shares...)
		} else if len(shares) > 0 {
			g.AtMost(0, append(shares, g.on[id].Times(-1))...)
		}
	}
}

// addSpanning joins the serving switches that no demands join, by flows without load.
func (g *program) addSpanning() {
	cabled, joined := unionfind.New[vertex](len(g.nodes)), unionfind.New[vertex](len(g.nodes))
	for _, a := range g.trunks {
		cabled.Join(g.arcs[a].from, g.arcs[a].to)
	}
	for i := range g.flows {
		if f := &g.flows[i]; g.crossesTrunks(f) {
			joined.Join(f.from, f.to)
		}
	}
	first := map[vertex]vertex{}
	for v := range g.switches {
		if !g.serves[v] {
			continue
		}
		if root, ok := first[cabled.Root(v)]; !ok {
			first[cabled.Root(v)] = v
		} else if joined.Join(root, v) {
			g.addPath(&flow{from: root, to: v, maxHops: noLimit, maxDelay: g.opt.MaxDelay + 1}, fmt.Sprint("joins_", g.nodes[v]))
		}
	}
}
