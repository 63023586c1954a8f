// Package hsoft is the published H-SOFT heuristic (Ge, Chen, Wu and E), which package subtable is
// measured against. It lays out the first sub-tables from the relations between fields alone, and
// then makes one split and one merger after every so many updates.
package hsoft

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/matchfield"
	"github.com/tinyfib/tinyfib/subtable"
)

// EntryWidth is the paper's figure for an entry with all 40 fields of OpenFlow 1.3, in bits. The
// specification's own widths add up to 1,261.
const EntryWidth = 1227

// Saving is the share of storage saved on the paper's basis, where every rule starts at [EntryWidth].
func Saving(bits, rules int) float64 {
	if rules == 0 {
		return 0
	}
	return 1 - float64(bits)/float64(rules*EntryWidth)
}

// Table is a set of sub-tables. Every entry is in the narrowest that holds it.
type Table struct {
	widths               []int
	maxTables, threshold int
	entries              map[subtable.Set]int
	layout               subtable.Layout
	updates              int
}

// New returns a table over some fields, with its first entries.
func New(widths []int, fields subtable.Set, entries map[subtable.Set]int, maxTables, threshold int) *Table {
	t := &Table{widths: widths, maxTables: maxTables, threshold: threshold, entries: maps.Clone(entries)}
	t.cluster(fields)
	for _, shape := range slices.SortedFunc(maps.Keys(entries), subtable.Set.Compare) {
		t.makeRoom(shape)
	}
	return t
}

// Layout returns the present layout.
func (t *Table) Layout() subtable.Layout { return slices.Clone(t.layout) }

// Add counts one more entry.
func (t *Table) Add(shape subtable.Set) {
	t.entries[shape]++
	t.makeRoom(shape)
	t.updated()
}

// Delete counts one entry less, and reports whether the table had one of that shape.
func (t *Table) Delete(shape subtable.Set) bool {
	if t.entries[shape] == 0 {
		return false
	}
	t.entries[shape]--
	if t.entries[shape] == 0 {
		delete(t.entries, shape)
	}
	t.updated()
	return true
}

func (t *Table) updated() {
	t.updates++
	if t.updates >= t.threshold {
		t.updates = 0
		t.Tune()
	}
}

// Tune splits one sub-table, and merges two if there are then too many.
func (t *Table) Tune() {
	t.split()
	if len(t.layout) > t.maxTables {
		t.merge()
	}
}

// makeRoom widens a sub-table for a rule whose fields conflict. The paper has no such rules.
func (t *Table) makeRoom(shape subtable.Set) {
	if t.layout.Place(t.widths, shape) >= 0 {
		return
	}
	nearest := slices.Index(t.layout, slices.MinFunc(t.layout, func(a, b subtable.Set) int {
		return shape.Without(a).Width(t.widths) - shape.Without(b).Width(t.widths)
	}))
	t.layout[nearest] = t.layout[nearest].Union(shape)
}

// cluster is the paper's Algorithm 2: it keeps halving the widest sub-table that has a conflict.
func (t *Table) cluster(fields subtable.Set) {
	t.layout = subtable.Layout{fields}
	for at := 0; at < len(t.layout) && len(t.layout) < t.maxTables; at++ {
		halves, ok := t.halve(t.layout[at])
		if !ok {
			continue
		}
		t.layout = append(slices.Delete(t.layout, at, at+1), halves[:]...)
		slices.SortFunc(t.layout, func(a, b subtable.Set) int { return cmp.Or(b.Width(t.widths)-a.Width(t.widths), a.Compare(b)) })
		t.layout, at = slices.Compact(t.layout), -1
	}
}

// halve finds the widest two groups of fields that no packet mixes, and leaves one out of each half.
// Fields that coexist have the same conflicts, so they stay together, and one can speak for them all.
func (t *Table) halve(fields subtable.Set) (halves [2]subtable.Set, ok bool) {
	most, previous := 0, subtable.Field(math.MaxUint8)
	for f := range fields.All() {
		if matchfield.Coexist(previous, f) {
			continue
		}
		previous = f
		others := conflictingWithAll(fields, subtable.SetOf(f))
		own := conflictingWithAll(fields, others)
		if saved := own.Union(others).Width(t.widths); others != (subtable.Set{}) && saved > most {
			halves, most = [2]subtable.Set{fields.Without(own), fields.Without(others)}, saved
		}
	}
	return halves, most > 0
}

func conflictingWithAll(fields, others subtable.Set) subtable.Set {
	for f := range fields.All() {
		for other := range others.All() {
			if !matchfield.Conflict(f, other) {
				fields = fields.Without(subtable.SetOf(f))
				break
			}
		}
	}
	return fields
}

// contents returns the entries of each sub-table.
func (t *Table) contents() []map[subtable.Set]int {
	contents := make([]map[subtable.Set]int, len(t.layout))
	for i := range contents {
		contents[i] = map[subtable.Set]int{}
	}
	for shape, count := range t.entries {
		contents[t.layout.Place(t.widths, shape)][shape] = count
	}
	return contents
}

// waste is the bits that some fields take in the entries that match none of them.
func (t *Table) waste(entries map[subtable.Set]int, fields subtable.Set) (bits int) {
	for shape, count := range entries {
		if shape.Without(fields) == shape {
			bits += count
		}
	}
	return bits * fields.Width(t.widths)
}

// split is the paper's Algorithm 3: the most wasteful sub-table gets a copy without its most wasteful
// fields, which are dropped one by one for as long as that saves more.
func (t *Table) split() {
	contents := t.contents()
	at, most := 0, 0
	for i, entries := range contents {
		wasted := 0
		for shape, count := range entries {
			wasted += count * t.layout[i].Without(shape).Width(t.widths)
		}
		if wasted > most {
			at, most = i, wasted
		}
	}
	if most == 0 {
		return
	}
	waste := func(fields subtable.Set) int { return t.waste(contents[at], fields) }
	var dropped subtable.Set
	for _, f := range slices.SortedStableFunc(t.layout[at].All(), func(a, b subtable.Field) int {
		return waste(subtable.SetOf(b)) - waste(subtable.SetOf(a))
	}) {
		more := dropped.Union(subtable.SetOf(f))
		if waste(more) < waste(dropped) {
			break
		}
		dropped = more
	}
	t.layout = append(t.layout, t.layout[at].Without(dropped))
}

// merge is the paper's Algorithm 4: it joins the two sub-tables that cost least to join.
func (t *Table) merge() {
	counts := make([]int, len(t.layout))
	for shape, count := range t.entries {
		counts[t.layout.Place(t.widths, shape)] += count
	}
	a, b, least := 0, 0, math.MaxInt
	for j, second := range t.layout {
		for i, first := range t.layout[:j] {
			if cost := counts[i]*second.Without(first).Width(t.widths) + counts[j]*first.Without(second).Width(t.widths); cost < least {
				a, b, least = i, j, cost
			}
		}
	}
	t.layout[a] = t.layout[a].Union(t.layout[b])
	t.layout = slices.Delete(t.layout, b, b+1)
}
