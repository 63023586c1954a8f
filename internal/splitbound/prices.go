package splitbound

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/subtable"
)

const (
	// patience is how many steps may fail to raise the bound before they are halved.
	patience     = 30
	smallestStep = 1e-4
)

type table struct {
	fields subtable.Set
	gain   float64
}

func byGain(a, b table) int { return cmp.Compare(b.gain, a.gain) }

// saving is what shape i saves against its price in a sub-table of some width, or 0.
func (p *problem) saving(i, width int) float64 {
	return max(0, p.prices[i]-float64(p.shapes[i].entries*width))
}

func (p *problem) gain(fields subtable.Set) (gain float64) {
	width := fields.Width(p.widths)
	for i := range p.shapes {
		if fields.Holds(p.shapes[i].fields) {
			gain += p.saving(i, width)
		}
	}
	return gain
}

// bound holds for layouts of the given tables, which are in order of gain. It also returns the k-th gain.
func (p *problem) bound(tables []table) (bound, lowestGain float64) {
	for _, price := range p.prices {
		bound += price
	}
	for _, t := range tables[:min(p.k, len(tables))] {
		bound -= t.gain
	}
	if len(tables) >= p.k {
		lowestGain = tables[p.k-1].gain
	}
	return bound, lowestGain
}

// adjustPrices raises the bound for layouts from a pool, by subgradient steps: a shape that none of the
// best sub-tables takes gets dearer, and one that several take gets cheaper.
func (p *problem) adjustPrices(pool []subtable.Set) {
	tables, excess := make([]table, len(pool)), make([]float64, len(p.shapes))
	best, highest := slices.Clone(p.prices), math.Inf(-1)
	for step, failures := 1.0, 0; step > smallestStep; {
		for i, fields := range pool {
			tables[i] = table{fields, p.gain(fields)}
		}
		slices.SortFunc(tables, byGain)
		bound, _ := p.bound(tables)
		if failures++; bound > highest+1e-6*float64(p.known) {
			best, highest, failures = append(best[:0], p.prices...), bound, 0
		} else if failures%patience == 0 {
			step /= 2
		}
		norm := 0.0
		for i, s := range p.shapes {
			excess[i] = -1
			for _, t := range tables[:min(p.k, len(tables))] {
				if t.fields.Holds(s.fields) && p.saving(i, t.fields.Width(p.widths)) > 0 {
					excess[i]++
				}
			}
			norm += excess[i] * excess[i]
		}
		if norm == 0 {
			return
		}
		for i := range p.prices {
			p.prices[i] -= step * (float64(p.known) - bound) / norm * excess[i]
		}
	}
	p.prices = best
}

// bestTables returns, in order of gain, up to count sub-tables whose gain is least or more. It looks at
// the unions of shapes, each once, since any other sub-table has a field to spare.
func (p *problem) bestTables(ctx context.Context, count int, least float64) (best []table) {
	var visit func(fields subtable.Set, from int)
	visit = func(fields subtable.Set, from int) {
		gain, width := p.gain(fields), fields.Width(p.widths)
		if t := (table{fields, gain}); gain >= least {
			at, _ := slices.BinarySearchFunc(best, t, byGain)
			if best = slices.Insert(best, at, t); len(best) >= count {
				best, least = best[:count], math.Nextafter(best[count-1].gain, math.Inf(1))
			}
		}
		// No wider sub-table gains more than reach, with the shapes that are still to be tried.
		reach := gain
		for i := len(p.shapes) - 1; i >= from && ctx.Err() == nil; i-- {
			if fields.Holds(p.shapes[i].fields) {
				continue
			}
			reach += p.saving(i, width+p.shapes[i].fields.Without(fields).Width(p.widths))
			wider := fields.Union(p.shapes[i].fields)
			// A union that takes in an earlier shape is reached by way of that one.
			if reach >= least && !slices.ContainsFunc(p.shapes[:i], func(s shape) bool { return wider.Holds(s.fields) && !fields.Holds(s.fields) }) {
				visit(wider, i+1)
			}
		}
	}
	visit(subtable.Set{}, 0)
	return best
}
