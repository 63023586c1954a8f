package compress

import "slices"

// greedy is Comp-Greedy, except that it adds no wildcard that would replace a single entry.
func (t *table) greedy() layout {
	l, open := t.emptyLayout(0), newOpenCells(t)
	queue := newQueue(t.lines)
	for line := range t.lines {
		queue.set(line, open.share(line))
	}
	for rank := t.lines; !queue.empty(); rank-- {
		line := queue.first()
		most := open.lines[line].most
		open.lines[line].share = share{}
		queue.set(line, share{})
		for at := t.start[line]; at < t.start[line+1]; at++ {
			c := t.cells[at]
			if open.runs[open.run[at]] == most {
				l.wildcards[line] = wildcard{rank: rank, port: c.port}
			}
			// The counts of a line that has left the queue are not needed again.
			if open.lines[c.crossing].most > 1 {
				open.close(c.crossing, open.twin[at])
				queue.set(c.crossing, open.share(c.crossing))
			}
		}
	}
	t.addDefault(&l)
	return l
}

// addDefault picks the default port that saves the most rules, and drops the wildcards it replaces.
func (t *table) addDefault(l *layout) {
	saved, needed := make(tally, len(t.uses)), make([]bool, t.lines)
	for _, e := range t.entries {
		upper, lower := e.Src, t.sources+e.Dst
		if l.wildcards[upper].rank < l.wildcards[lower].rank {
			upper, lower = lower, upper
		}
		if first, second := l.wildcards[upper], l.wildcards[lower]; first.rank == 0 {
			saved[e.Port]++
		} else if first.port == e.Port && second.rank > 0 && second.port != e.Port {
			needed[upper] = true
		}
	}
	for line, w := range l.wildcards {
		if w.rank > 0 && !needed[line] {
			saved[w.port]++
		}
	}
	l.fallback = saved.commonest()
	for line, w := range l.wildcards {
		if w.port == l.fallback && !needed[line] {
			l.wildcards[line] = wildcard{}
		}
	}
}

// share is how many of a line's open cells have its commonest port.
type share struct{ most, open int32 }

// beats prefers the larger fraction, and then the larger saving.
func (s share) beats(other share) bool {
	mine, theirs := int64(s.most)*int64(other.open), int64(other.most)*int64(s.open)
	return mine > theirs || mine == theirs && s.most > other.most
}

// openCells counts the cells that no wildcard matches yet, and follows each line's commonest port
// in constant time. A run is the cells of one line with one port, named by the first of them.
type openCells struct {
	lines []openLine
	run   []int32 // by cell
	twin  []int32 // by cell: the same entry's run in the crossing line
	runs  []int32 // by run: its open cells
	sizes []int32 // at start[line]+n-1: the line's runs with n open cells
}

// openLine repeats where the line starts, which saves a cache miss for each cell.
type openLine struct {
	share
	start int32
}

func newOpenCells(t *table) *openCells {
	perCell := func() []int32 { return make([]int32, len(t.cells)) }
	o := &openCells{lines: make([]openLine, t.lines), run: perCell(), twin: perCell(), runs: perCell(), sizes: perCell()}
	after := make([]int32, len(t.uses)) // by port: one past its latest run
	for line := range t.lines {
		from, to := t.start[line], t.start[line+1]
		for at := from; at < to; at++ {
			port := t.cells[at].port
			if after[port] <= from {
				after[port] = at + 1
			}
			o.run[at] = after[port] - 1
			o.runs[o.run[at]]++
		}
		o.lines[line] = openLine{share: share{open: to - from}, start: from}
		for _, n := range o.runs[from:to] {
			if n > 0 {
				o.sizes[from+n-1]++
				o.lines[line].most = max(o.lines[line].most, n)
			}
		}
	}
	next := slices.Clone(t.start)
	for _, e := range t.entries {
		a, b := &next[e.Src], &next[t.sources+e.Dst]
		o.twin[*a], o.twin[*b] = o.run[*b], o.run[*a]
		*a++
		*b++
	}
	return o
}

// share is zero for a line whose wildcard would save nothing.
func (o *openCells) share(line int32) share {
	if o.lines[line].most < 2 {
		return share{}
	}
	return o.lines[line].share
}

func (o *openCells) close(line, run int32) {
	n, sizes, s := o.runs[run], o.sizes[o.lines[line].start:], &o.lines[line]
	o.runs[run]--
	s.open--
	sizes[n-1]--
	if n == s.most && sizes[n-1] == 0 {
		s.most--
	}
	if n > 1 {
		sizes[n-2]++
	}
}
