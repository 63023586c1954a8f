package splitbound

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/subtable"
)

const (
	// maxFailures is how many steps may fail to raise the bound before they are halved.
	maxFailures  = 50
	smallestStep = 1e-3
	// momentum is the share of the last direction that a step keeps, which damps zigzags.
	momentum = 0.9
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

// bound takes the best sub-tables in order, and a gain that no other exceeds. It also returns the gain
// of the last one that a layout would take.
func (p *problem) bound(best []table, others float64) (bound, lastGain float64) {
	for _, price := range p.prices {
		bound += price
	}
	for i := range p.maxTables {
		lastGain = others
		if i < len(best) {
			lastGain = best[i].gain
		}
		bound -= lastGain
	}
	return bound, lastGain
}

// pooled is a sub-table with the shapes that it holds.
type pooled struct {
	width  int
	shapes []int
	gain   float64
}

func (p *problem) prepare(fields subtable.Set) *pooled {
	t := &pooled{width: fields.Width(p.widths)}
	for i, s := range p.shapes {
		if fields.Holds(s.fields) {
			t.shapes = append(t.shapes, i)
		}
	}
	return t
}

// evaluate is bound for layouts from a pool. It sets excess to how many of the chosen sub-tables take
// each shape, less the one that should.
func (p *problem) evaluate(pool []*pooled, excess []float64) (bound, lastGain float64) {
	var best []*pooled
	for _, t := range pool {
		t.gain = 0
		for _, i := range t.shapes {
			t.gain += p.saving(i, t.width)
		}
		if len(best) < p.maxTables || t.gain > best[p.maxTables-1].gain {
			at, _ := slices.BinarySearchFunc(best, t, func(a, b *pooled) int { return cmp.Compare(b.gain, a.gain) })
			best = slices.Insert(best, at, t)[:min(p.maxTables, len(best)+1)]
		}
	}
	for i, price := range p.prices {
		bound, excess[i] = bound+price, -1
	}
	for _, t := range best {
		bound -= t.gain
		for _, i := range t.shapes {
			if p.saving(i, t.width) > 0 {
				excess[i]++
			}
		}
	}
	if len(best) == p.maxTables {
		lastGain = best[p.maxTables-1].gain
	}
	return bound, lastGain
}

// adjustPrices raises the bound for layouts from a pool, by subgradient steps: a shape that none of the
// best sub-tables takes gets dearer, and one that several take gets cheaper. It returns the gain
// of the last sub-table that a layout from the pool would take.
func (p *problem) adjustPrices(ctx context.Context, pool []subtable.Set) (lastGain float64) {
	tables := make([]*pooled, len(pool))
	for i, fields := range pool {
		tables[i] = p.prepare(fields)
	}
	excess, direction := make([]float64, len(p.shapes)), make([]float64, len(p.shapes))
	best, highest := slices.Clone(p.prices), math.Inf(-1)
	for step, failures := 1.0, 0; step > smallestStep && float64(p.known)-highest > 0.5 && ctx.Err() == nil; {
		bound, _ := p.evaluate(tables, excess)
		failures++
		if bound > highest+1e-6*float64(p.known) {
			best, highest, failures = append(best[:0], p.prices...), bound, 0
		} else if failures%maxFailures == 0 {
			step /= 2
		}
		norm := tolerance
		for i := range direction {
			direction[i] = momentum*direction[i] + excess[i]
			norm += direction[i] * direction[i]
		}
		for i := range p.prices {
			p.prices[i] -= step * (float64(p.known) - bound) / norm * direction[i]
		}
	}
	p.prices = best
	_, lastGain = p.evaluate(tables, excess)
	return lastGain
}
