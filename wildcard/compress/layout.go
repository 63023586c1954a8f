package compress

import (
	"cmp"
	"slices"
)

// layout decides a compressed table: the entries that it would misroute stay as exact rules.
type layout struct {
	wildcards []wildcard // by line
	fallback  int32      // the default rule's port
}

// wildcard is a line's rule. The higher rank wins, and rank 0 stands for no rule. A source and a
// destination never share another rank.
type wildcard struct{ rank, port int32 }

func (t *table) emptyLayout(fallback int32) layout {
	return layout{wildcards: make([]wildcard, t.lines), fallback: fallback}
}

// portAt returns where the layout sends the entry in which two lines cross.
func (l layout) portAt(a, b int32) int32 {
	switch first, second := l.wildcards[a], l.wildcards[b]; {
	case first.rank > second.rank:
		return first.port
	case second.rank > 0:
		return second.port
	}
	return l.fallback
}

// size is the number of rules.
func (t *table) size(l layout) int {
	size := 1
	for _, w := range l.wildcards {
		if w.rank > 0 {
			size++
		}
	}
	for _, e := range t.entries {
		if l.portAt(e.Src, t.sources+e.Dst) != e.Port {
			size++
		}
	}
	return size
}

// sizeByDefault is the size of a layout without wildcards.
func (t *table) sizeByDefault(fallback int32) int { return 1 + len(t.entries) - int(t.uses[fallback]) }

// smallest returns the first of the layouts with the fewest rules, and that number.
func (t *table) smallest(layouts ...layout) (found layout, fewest int) {
	for i, l := range layouts {
		if size := t.size(l); i == 0 || size < fewest {
			found, fewest = l, size
		}
	}
	return found, fewest
}

func (t *table) rules(l layout) []Rule {
	rules := make([]Rule, 0, t.size(l))
	for _, e := range t.entries {
		if l.portAt(e.Src, t.sources+e.Dst) != e.Port {
			rules = append(rules, Rule(e))
		}
	}
	tiers := t.tiers(l)
	for _, tier := range slices.Backward(tiers) {
		for _, line := range tier {
			if port := l.wildcards[line].port; line < t.sources {
				rules = append(rules, Rule{Src: line, Dst: Any, Port: port})
			} else {
				rules = append(rules, Rule{Src: Any, Dst: line - t.sources, Port: port})
			}
		}
	}
	return append(rules, Rule{Src: Any, Dst: Any, Port: l.fallback})
}

// tiers groups the wildcards, lowest first, with sources in even tiers and destinations in odd
// ones. Each sits as low as the entries allow, because a switch may be short of priorities.
func (t *table) tiers(l layout) (tiers [][]int32) {
	type ranked struct{ rank, line int32 }
	var order []ranked
	for line, w := range l.wildcards {
		if w.rank > 0 {
			order = append(order, ranked{rank: w.rank, line: int32(line)})
		}
	}
	slices.SortFunc(order, func(a, b ranked) int { return cmp.Compare(a.rank, b.rank) })
	tierOf := make([]int32, t.lines)
	for _, r := range order {
		if r.line >= t.sources {
			tierOf[r.line] = 1
		}
		port := l.wildcards[r.line].port
		for _, c := range t.line(r.line) {
			if below := l.wildcards[c.crossing]; c.port == port && below.rank > 0 && below.rank < r.rank && below.port != port {
				tierOf[r.line] = max(tierOf[r.line], tierOf[c.crossing]+1)
			}
		}
	}
	for line, w := range l.wildcards {
		if w.rank > 0 {
			for int(tierOf[line]) >= len(tiers) {
				tiers = append(tiers, nil)
			}
			tiers[tierOf[line]] = append(tiers[tierOf[line]], int32(line))
		}
	}
	return tiers
}
