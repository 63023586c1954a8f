// Package subtable splits one wide match table into a few narrow ones. A table stores every entry at
// the width of all its fields, though most rules leave most fields blank; sub-tables with fewer
// fields release that space. The problem is that of H-SOFT (Ge, Chen, Wu and E).
//
// Each rule goes into one sub-table and keeps its priority, so a lookup asks every sub-table and
// takes the match of the highest priority.
//
// Fields are the caller's own. Wherever a function takes widths, it has the width in bits of every
// field in use, indexed by [Field].
package subtable

// Layout has the fields of each sub-table.
type Layout []Set

// Place returns the index of the narrowest sub-table that holds a shape, the first among equals, or
// -1 if none does.
func (l Layout) Place(widths []int, shape Set) int {
	place, narrowest := -1, 0
	for i, fields := range l {
		if !fields.Holds(shape) {
			continue
		}
		if width := fields.Width(widths); place < 0 || width < narrowest {
			place, narrowest = i, width
		}
	}
	return place
}

// Bits returns the storage that the entries take, each in its place. The layout must hold them all.
func (l Layout) Bits(widths []int, entries map[Set]int) (total int) {
	for shape, count := range entries {
		if count > 0 {
			total += count * l[l.Place(widths, shape)].Width(widths)
		}
	}
	return total
}

// Split returns at most maxTables sub-tables, narrowest first, that hold every shape in as few bits as
// its search can find. Entries counts the rules of each shape; a shape without rules is ignored. A limit
// below 1 counts as 1. With as many sub-tables as shapes, no bit is wasted.
//
// The same arguments give the same layout. The time grows with the number of shapes and sub-tables, and
// not with the number of rules.
func Split(widths []int, entries map[Set]int, maxTables int) Layout {
	return newSearch(widths, entries, maxTables).split(quickRuns, quickSteps)
}

// SplitThoroughly is [Split] with a search forty times as long. That pays from a few dozen shapes on.
func SplitThoroughly(widths []int, entries map[Set]int, maxTables int) Layout {
	return newSearch(widths, entries, maxTables).split(thoroughRuns, thoroughSteps)
}
