// Package splitbound finds the fewest bits in which a given number of sub-tables can hold some rules, to
// measure package subtable against.
//
// Each shape is given a price. A sub-table's gain is what the shapes that it holds would save against
// their prices, and no layout takes less than all the prices minus that many of the highest gains.
// Prices are adjusted to raise that bound (Lagrangian relaxation). If a gap remains, only sub-tables with
// nearly the highest gains can be in a better layout, and those few go to the integer solver.
package splitbound

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/subtable"
)

const (
	// newPerRound is how many sub-tables beyond maxTables each round adds to the pool.
	newPerRound = 50
	// maxCandidates is the most sub-tables that the solver is given.
	maxCandidates = 3000
	// tolerance allows for rounding in sums of prices.
	tolerance = 1e-4
)

// Result is a number of bits that no layout can go below. If Exact is set, some layout takes just that.
type Result struct {
	Bits  int
	Exact bool
}

type shape struct {
	fields  subtable.Set
	entries int
}

type problem struct {
	widths    []int
	shapes    []shape
	maxTables int
	// known is the bits of a layout that exists.
	known  int
	prices []float64
}

// Find starts from any layout of at most maxTables sub-tables. It returns only a bound if it runs out
// of time, or needs the solver and that is not installed.
func Find(ctx context.Context, widths []int, entries map[subtable.Set]int, maxTables int, start subtable.Layout, limit time.Duration) (Result, error) {
	p := &problem{widths: widths, maxTables: maxTables, known: start.Bits(widths, entries)}
	floor := 0
	for _, fields := range slices.SortedFunc(maps.Keys(entries), subtable.Set.Compare) {
		if count := entries[fields]; count > 0 {
			p.shapes = append(p.shapes, shape{fields, count})
			p.prices = append(p.prices, float64(count*start[start.Place(widths, fields)].Width(widths)))
			floor += count * fields.Width(widths)
		}
	}
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	result := Result{Bits: floor}
	pool := slices.Clone(start)
	for result.Bits < p.known {
		toBeat := p.adjustPrices(limited, pool)
		best := p.bestTables(limited, maxTables+newPerRound, toBeat)
		if limited.Err() != nil {
			return result, ctx.Err()
		}
		bound, lastGain := p.bound(best, toBeat)
		result.Bits = max(result.Bits, int(math.Ceil(bound-tolerance)))
		settled := !slices.ContainsFunc(best[:min(maxTables, len(best))], func(t table) bool { return !slices.Contains(pool, t.fields) })
		if settled && result.Bits < p.known {
			candidates := p.bestTables(limited, maxCandidates+1, lastGain-(float64(p.known)-bound)-tolerance)
			if limited.Err() != nil || len(candidates) > maxCandidates {
				return result, ctx.Err()
			}
			return p.solve(ctx, candidates, start, result, limit)
		}
		for _, t := range best {
			if !slices.Contains(pool, t.fields) {
				pool = append(pool, t.fields)
			}
		}
	}
	return Result{Bits: p.known, Exact: true}, nil
}

// solve chooses the best layout from the candidates and the sub-tables of the known one.
func (p *problem) solve(ctx context.Context, candidates []table, start subtable.Layout, bound Result, limit time.Duration) (Result, error) {
	choices := slices.Clone(start)
	for _, t := range candidates {
		if !slices.Contains(start, t.fields) {
			choices = append(choices, t.fields)
		}
	}
	var model milp.Model
	var tables []milp.Term
	homes := make([][]milp.Term, len(p.shapes))
	for _, fields := range choices {
		used, width := model.Binary(0), fields.Width(p.widths)
		tables = append(tables, used.Times(1))
		for i, s := range p.shapes {
			if fields.Holds(s.fields) {
				home := model.Binary(float64(s.entries * width))
				model.AtLeast(0, used.Times(1), home.Times(-1))
				homes[i] = append(homes[i], home.Times(1))
			}
		}
	}
	model.AtMost(float64(p.maxTables), tables...)
	for _, terms := range homes {
		model.AtLeast(1, terms...)
	}
	switch solution, err := model.Solve(ctx, limit); {
	case err != nil && !errors.Is(err, milp.ErrNoSolver):
		return Result{}, err
	case solution.Status == milp.Optimal:
		return Result{Bits: int(math.Round(solution.Objective)), Exact: true}, nil
	}
	return bound, nil
}
