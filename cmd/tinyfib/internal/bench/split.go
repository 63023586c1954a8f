package bench

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/hsoft"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/splitbound"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/ruleshape"
	"github.com/tinyfib/tinyfib/subtable"
)

const (
	// firstEntries is the size of a table before its updates, as in the paper.
	firstEntries = 3000
	// paperTunings is how often the paper's algorithm may tune a table that does not change: as often
	// as in its longest experiment.
	paperTunings = 200
	// sampleEvery is prime, so that samples fall at all distances from the last tuning.
	sampleEvery = 37
)

// SplitOptions says how to compare the ways to split a table.
type SplitOptions struct {
	// Updates is the length of the run of updates, and Threshold how many pass between tunings.
	Updates, Threshold int
	// TimeLimit bounds each search for the optimum.
	TimeLimit time.Duration
	Seed      uint64
}

// Splitting compares tinyfib with the paper's algorithm on one file, as it is or after updates.
type Splitting struct {
	File    string      `json:"file"`
	Rules   int         `json:"rules"`
	Shapes  int         `json:"shapes"`
	Tables  int         `json:"tables"`
	Updates int         `json:"updates"`
	Ours    SplitMethod `json:"tinyfib"`
	Paper   SplitMethod `json:"paper"`
	// Limit is a saving that no layout can beat. It is the optimum if Exact is set.
	Limit float64 `json:"limit"`
	Exact bool    `json:"exact"`
}

// SplitMethod is what one method saves in the end, against a table of all the fields that the file uses
// and against the paper's 1,227 bits. MeanSaving is over the whole run of updates.
type SplitMethod struct {
	Saving      float64 `json:"saving"`
	PaperSaving float64 `json:"saving_1227"`
	MeanSaving  float64 `json:"mean_saving"`
	Seconds     float64 `json:"seconds"`
}

type changingTable interface {
	Add(subtable.Set)
	Delete(subtable.Set) bool
	Layout() subtable.Layout
}

// splitRun is a table's first entries, and the updates to them.
type splitRun struct {
	*ruleshape.Rules
	first   []subtable.Set
	updates []splitUpdate
}

type splitUpdate struct {
	shape subtable.Set
	// count is 1 for an entry that comes, and -1 for one that goes.
	count int
}

// Split measures both methods with k sub-tables on a file's rules, and then through a run of updates.
func Split(ctx context.Context, name string, rules *ruleshape.Rules, k int, opt SplitOptions) (rows []Splitting, err error) {
	runs := []splitRun{{Rules: rules, first: rules.Shapes}}
	if opt.Updates > 0 {
		runs = append(runs, driftingRun(rules, opt))
	}
	for _, run := range runs {
		row := Splitting{File: name, Tables: k, Updates: len(run.updates)}
		row.Paper, _, _ = run.measure(ctx, func(entries map[subtable.Set]int) changingTable {
			table := hsoft.New(rules.Widths, rules.Fields(), entries, k, opt.Threshold)
			for i := 0; i < paperTunings && len(run.updates) == 0 && ctx.Err() == nil; i++ {
				table.Tune()
			}
			return table
		})
		ours, layout, entries := run.measure(ctx, func(entries map[subtable.Set]int) changingTable {
			return subtable.NewTable(rules.Widths, entries, k, opt.Threshold)
		})
		bound, err := splitbound.Find(ctx, rules.Widths, entries, k, layout, opt.TimeLimit)
		if err != nil {
			return nil, err
		}
		for _, count := range entries {
			row.Rules, row.Shapes = row.Rules+count, row.Shapes+min(count, 1)
		}
		row.Ours, row.Limit, row.Exact = ours, run.saving(bound.Bits, row.Rules), bound.Exact
		rows = append(rows, row)
	}
	return rows, ctx.Err()
}

// driftingRun adds and deletes entries in turn. The first are drawn from the whole file, and later ones
// from a tenth of it that moves from its start to its end, so that the best layout keeps changing.
func driftingRun(rules *ruleshape.Rules, opt SplitOptions) splitRun {
	random, size := rand.New(rand.NewPCG(opt.Seed, 0)), len(rules.Shapes)
	run := splitRun{Rules: rules}
	for range firstEntries {
		run.first = append(run.first, rules.Shapes[random.IntN(size)])
	}
	held, window := slices.Clone(run.first), (size+9)/10
	for len(run.updates) < opt.Updates {
		shape := rules.Shapes[(size-window+1)*len(run.updates)/opt.Updates+random.IntN(window)]
		old := &held[random.IntN(len(held))]
		run.updates = append(run.updates, splitUpdate{shape, 1}, splitUpdate{*old, -1})
		*old = shape
	}
	run.updates = run.updates[:opt.Updates]
	return run
}

func (r splitRun) saving(bits, rules int) float64 {
	before := rules * r.Fields().Width(r.Widths)
	return float64(before-bits) / float64(max(before, 1))
}

// measure also returns the last layout and entries.
func (r splitRun) measure(ctx context.Context, create func(map[subtable.Set]int) changingTable) (SplitMethod, subtable.Layout, map[subtable.Set]int) {
	entries, rules := map[subtable.Set]int{}, len(r.first)
	for _, shape := range r.first {
		entries[shape]++
	}
	began := time.Now()
	table := create(entries)
	var m SplitMethod
	var sum, samples float64
	sample := func() {
		m.Seconds += time.Since(began).Seconds()
		bits := table.Layout().Bits(r.Widths, entries)
		m.Saving, m.PaperSaving = r.saving(bits, rules), hsoft.Saving(bits, rules)
		sum, samples, began = sum+m.Saving, samples+1, time.Now()
	}
	for updates := range slices.Chunk(r.updates, sampleEvery) {
		sample()
		if ctx.Err() != nil {
			break
		}
		for _, u := range updates {
			if u.count > 0 {
				table.Add(u.shape)
			} else {
				table.Delete(u.shape)
			}
			entries[u.shape] += u.count
			rules += u.count
		}
	}
	sample()
	m.MeanSaving = sum / samples
	return m, table.Layout(), entries
}
