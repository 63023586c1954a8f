package splitbound

import (
	"context"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/subtable"
)

// prospect is a shape that a sub-table in the making may yet hold, and the bits of it that are lacking.
type prospect struct{ shape, lacking int }

// tableSearch decides field by field, and gives up a branch that cannot gain enough.
type tableSearch struct {
	*problem
	count int
	least float64
	best  []table
}

// bestTables returns, in order of gain, up to count sub-tables whose gain is least or more. It looks only
// at unions of shapes, since any other sub-table has a field to spare.
func (p *problem) bestTables(ctx context.Context, count int, least float64) []table {
	search := tableSearch{problem: p, count: count, least: least}
	prospects := make([]prospect, len(p.shapes))
	for i, s := range p.shapes {
		prospects[i] = prospect{i, s.fields.Width(p.widths)}
	}
	search.visit(ctx, subtable.Set{}, prospects)
	return search.best
}

func (s *tableSearch) visit(ctx context.Context, fields subtable.Set, prospects []prospect) {
	width := fields.Width(s.widths)
	var possible subtable.Set
	reach := 0.0
	for _, p := range prospects {
		possible = possible.Union(s.shapes[p.shape].fields)
		reach += s.saving(p.shape, width+p.lacking)
	}
	switch {
	case reach < s.least || !possible.Holds(fields) || ctx.Err() != nil:
		return
	case possible == fields:
		s.keep(table{fields, reach})
		return
	}
	f := s.decisive(fields, possible, prospects)
	with, without := slices.Clone(prospects), make([]prospect, 0, len(prospects))
	for i, p := range prospects {
		if s.shapes[p.shape].fields.Has(f) {
			with[i].lacking -= s.widths[f]
		} else {
			without = append(without, p)
		}
	}
	s.visit(ctx, fields, without)
	s.visit(ctx, fields.Union(subtable.SetOf(f)), with)
}

// decisive returns the open field that lowers the reach most, whether it is taken or left.
func (s *tableSearch) decisive(fields, possible subtable.Set, prospects []prospect) (choice subtable.Field) {
	width, most := fields.Width(s.widths), math.Inf(-1)
	for f := range possible.Without(fields).All() {
		ifLeft, ifTaken := tolerance, tolerance
		for _, p := range prospects {
			if saving := s.saving(p.shape, width+p.lacking); s.shapes[p.shape].fields.Has(f) {
				ifLeft += saving
			} else {
				ifTaken += min(saving, float64(s.shapes[p.shape].entries*s.widths[f]))
			}
		}
		if ifLeft*ifTaken > most {
			choice, most = f, ifLeft*ifTaken
		}
	}
	return choice
}

func (s *tableSearch) keep(t table) {
	at, _ := slices.BinarySearchFunc(s.best, t, byGain)
	s.best = slices.Insert(s.best, at, t)
	if len(s.best) >= s.count {
		s.best, s.least = s.best[:s.count], math.Nextafter(s.best[s.count-1].gain, math.Inf(1))
	}
}
