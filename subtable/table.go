package subtable

import (
	"maps"
	"slices"
)

// Table keeps a layout fit while entries come and go. It counts the entries of each shape; the caller
// stores them, where [Layout.Place] says, and moves them when the layout changes.
type Table struct {
	widths               []int
	maxTables, threshold int
	entries              map[Set]int
	layout               Layout
	updates              int
}

// NewTable returns a table of at most maxTables sub-tables, laid out by [SplitThoroughly] for the first
// entries. It splits and merges sub-tables after every threshold updates.
func NewTable(widths []int, entries map[Set]int, maxTables, threshold int) *Table {
	t := &Table{widths: slices.Clone(widths), maxTables: max(maxTables, 1), threshold: threshold, entries: map[Set]int{}, layout: SplitThoroughly(widths, entries, maxTables)}
	maps.Copy(t.entries, entries)
	maps.DeleteFunc(t.entries, func(_ Set, count int) bool { return count <= 0 })
	return t
}

// Layout returns the present layout, which holds every entry.
func (t *Table) Layout() Layout { return slices.Clone(t.layout) }

// Add counts one more entry. A shape that fits nowhere changes the layout at once.
func (t *Table) Add(shape Set) {
	t.entries[shape]++
	if t.entries[shape] == 1 && t.layout.Place(t.widths, shape) < 0 {
		t.layout = append(t.layout, shape)
		if len(t.layout) > t.maxTables {
			t.tune()
			return
		}
	}
	t.updated()
}

// Delete counts one entry less, and reports whether the table had one of that shape.
func (t *Table) Delete(shape Set) bool {
	switch t.entries[shape] {
	case 0:
		return false
	case 1:
		delete(t.entries, shape)
	default:
		t.entries[shape]--
	}
	t.updated()
	return true
}

func (t *Table) updated() {
	t.updates++
	if t.updates >= t.threshold {
		t.tune()
	}
}

// tune keeps the layout unless it finds a smaller one, since a change makes the caller move entries.
func (t *Table) tune() {
	s := newSearch(t.widths, t.entries, t.maxTables)
	p := make(plan, len(t.layout))
	for i, fields := range t.layout {
		p[i].fields = fields
	}
	p = s.settle(p)
	if fresh := s.cluster(); len(p) > t.maxTables || fresh.bits() < p.bits() {
		p = fresh
	}
	p = s.improve(p, quickSteps)
	if len(t.layout) > t.maxTables || p.bits() < t.layout.Bits(t.widths, t.entries) {
		t.layout = p.layout()
	}
	t.updates = 0
}
