package compress

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/milp"
)

// The program has two constraints for every two sources and two destinations, so it grows with the
// fourth power of a table's side. maxExactCrossings is a side of 25.
const maxExactEntries, maxExactCrossings = 2000, 625

// exact returns the smallest layout that it found, and a bound. The solver is only asked to beat
// the search, so running out of time still leaves a good table.
func (t *table) exact(ctx context.Context, opt Options) (layout, int, error) {
	p, err := newProgram(t)
	if err != nil {
		return layout{}, 0, err
	}
	found, err := t.best(ctx, opt)
	if err != nil {
		return layout{}, 0, err
	}
	return p.improve(ctx, found, cmp.Or(opt.TimeLimit, time.Minute))
}

// program is Comp-LP. Its constraints on conflicts are summed over the ports and split in two,
// which admits the same tables and gives the solver better bounds.
type program struct {
	*table
	model milp.Model
	// rules has a term for every rule but the default.
	rules    []milp.Term
	defaults []offer
	offers   [][]offer // by line
	// rows and columns are the sources and destinations with offers.
	rows, columns []int32
	// above is set if the wildcard of a source outranks that of a destination.
	above map[[2]int32]milp.Var
}

// offer is a wildcard or default rule that the solver may take.
type offer struct {
	port  int32
	taken milp.Var
}

func newProgram(t *table) (*program, error) {
	p := &program{table: t, offers: make([][]offer, t.lines), above: map[[2]int32]milp.Var{}}
	lines := t.repeating()
	split, _ := slices.BinarySearch(lines, t.sources)
	p.rows, p.columns = lines[:split], lines[split:]
	if len(t.entries) > maxExactEntries || len(p.rows)*len(p.columns) > maxExactCrossings {
		return nil, fmt.Errorf("%w: it has %d entries, with %d by %d sources and destinations that repeat a port; the limits are %d entries and a product of %d",
			ErrTooLarge, len(t.entries), len(p.rows), len(p.columns), maxExactEntries, maxExactCrossings)
	}
	for _, port := range t.commonPorts {
		p.defaults = append(p.defaults, offer{port: port, taken: p.model.Binary(0)})
	}
	p.model.AtMost(1, otherThan(p.defaults, Any)...)
	counts := make(tally, len(t.uses))
	for _, line := range lines {
		for _, c := range t.line(line) {
			counts[c.port]++
			if counts[c.port] == 2 {
				p.offers[line] = append(p.offers[line], offer{port: c.port, taken: p.rule()})
			}
		}
		counts.forget(t.line(line))
		p.model.AtMost(1, otherThan(p.offers[line], Any)...)
	}
	p.orderWildcards()
	for _, e := range t.entries {
		p.route(e)
	}
	return p, nil
}

func (p *program) rule() milp.Var {
	v := p.model.Binary(1)
	p.rules = append(p.rules, v.Times(1))
	return v
}

func otherThan(offers []offer, port int32) (terms []milp.Term) {
	for _, o := range offers {
		if o.port != port {
			terms = append(terms, o.taken.Times(1))
		}
	}
	return terms
}

func offerOf(offers []offer, port int32, coefficient float64) []milp.Term {
	if at := slices.IndexFunc(offers, func(o offer) bool { return o.port == port }); at >= 0 {
		return []milp.Term{offers[at].taken.Times(coefficient)}
	}
	return nil
}

// orderWildcards forbids cycles of four. Since every source is ordered against every destination,
// any longer cycle would contain one.
func (p *program) orderWildcards() {
	for i, src := range p.rows {
		for j, dst := range p.columns {
			p.above[[2]int32{src, dst}] = p.model.Binary(0)
			for _, src2 := range p.rows[:i] {
				for _, dst2 := range p.columns[:j] {
					cycle := []milp.Term{
						p.above[[2]int32{src, dst}].Times(1), p.above[[2]int32{src2, dst}].Times(-1),
						p.above[[2]int32{src2, dst2}].Times(1), p.above[[2]int32{src, dst2}].Times(-1),
					}
					p.model.AtMost(1, cycle...)
					p.model.AtLeast(-1, cycle...)
				}
			}
		}
	}
}

// route requires some rule to serve the entry, and no wildcard to take it away.
func (p *program) route(e Entry) {
	kept, lines := p.rule(), [2]int32{e.Src, p.sources + e.Dst}
	p.model.AtLeast(1, slices.Concat([]milp.Term{kept.Times(1)}, offerOf(p.defaults, e.Port, 1),
		offerOf(p.offers[lines[0]], e.Port, 1), offerOf(p.offers[lines[1]], e.Port, 1))...)
	for side, line := range lines {
		wrong := otherThan(p.offers[line], e.Port)
		if wrong == nil {
			continue
		}
		wrong = append(wrong, kept.Times(-1))
		rescue := offerOf(p.offers[lines[1-side]], e.Port, -1)
		p.model.AtMost(0, slices.Concat(wrong, rescue)...)
		switch {
		case rescue == nil:
		case side == 0:
			p.model.AtMost(1, append(wrong, p.above[lines].Times(1))...)
		default:
			p.model.AtMost(0, append(wrong, p.above[lines].Times(-1))...)
		}
	}
}

// improve returns a smaller layout than the known one, or else that one, and a bound.
func (p *program) improve(ctx context.Context, known layout, limit time.Duration) (layout, int, error) {
	size := p.size(known)
	p.model.AtMost(float64(size-2), p.rules...)
	solution, err := p.model.Solve(ctx, limit)
	switch {
	case err != nil:
		return layout{}, 0, err
	case solution.Status == milp.Infeasible:
		return known, size, nil
	case solution.Status != milp.TimedOut:
		known, size = p.smallest(known, p.layoutOf(solution))
	}
	const roundingSlack = 1e-3
	bound := max(float64(len(p.commonPorts)), 1+math.Ceil(solution.Bound-roundingSlack))
	return known, min(size, int(bound)), nil
}

func (p *program) layoutOf(solution milp.Solution) layout {
	l := p.byDefault()
	for _, o := range p.defaults {
		if solution.IsSet(o.taken) {
			l.fallback = o.port
		}
	}
	// Without cycles, the sources that a destination outranks are those that outrank the fewest.
	rank := make([]int32, p.lines)
	for _, src := range p.rows {
		rank[src] = 2
		for _, dst := range p.columns {
			rank[src] += 2 * one(solution.IsSet(p.above[[2]int32{src, dst}]))
		}
	}
	for _, dst := range p.columns {
		rank[dst] = 1
		for _, src := range p.rows {
			if !solution.IsSet(p.above[[2]int32{src, dst}]) {
				rank[dst] = max(rank[dst], rank[src]+1)
			}
		}
	}
	for line, offers := range p.offers {
		for _, o := range offers {
			if solution.IsSet(o.taken) {
				l.wildcards[line] = wildcard{rank: rank[line], port: o.port}
			}
		}
	}
	return l
}
