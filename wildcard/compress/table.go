package compress

import (
	"cmp"
	"fmt"
	"slices"
)

// table is the entries as a sparse matrix. Its lines are the sources and then the destinations, so
// that one piece of code serves both, and every entry is a cell of two lines.
type table struct {
	entries        []Entry
	sources, lines int32
	start          []int32 // of each line in cells
	cells          []cell
	// uses counts each port's entries. commonPorts has the ports in use, the commonest first.
	uses, commonPorts []int32
}

// cell is an entry as one of its lines sees it.
type cell struct{ crossing, port int32 }

func newTable(entries []Entry) (*table, error) {
	var last Entry
	for _, e := range entries {
		if min(e.Src, e.Dst, e.Port) < 0 {
			return nil, fmt.Errorf("the entry %+v has a negative number", e)
		}
		last = Entry{Src: max(last.Src, e.Src), Dst: max(last.Dst, e.Dst), Port: max(last.Port, e.Port)}
	}
	t := &table{entries: entries, sources: last.Src + 1, lines: last.Src + last.Dst + 2}
	t.start, t.cells, t.uses = make([]int32, t.lines+1), make([]cell, 2*len(entries)), make([]int32, last.Port+1)
	for _, e := range entries {
		t.start[e.Src+1]++
		t.start[t.sources+e.Dst+1]++
		t.uses[e.Port]++
		if t.uses[e.Port] == 1 {
			t.commonPorts = append(t.commonPorts, e.Port)
		}
	}
	slices.SortFunc(t.commonPorts, func(a, b int32) int { return cmp.Or(cmp.Compare(t.uses[b], t.uses[a]), cmp.Compare(a, b)) })
	for line := range t.lines {
		t.start[line+1] += t.start[line]
	}
	next := slices.Clone(t.start)
	for _, e := range entries {
		dst := t.sources + e.Dst
		t.cells[next[e.Src]], t.cells[next[dst]] = cell{crossing: dst, port: e.Port}, cell{crossing: e.Src, port: e.Port}
		next[e.Src]++
		next[dst]++
	}
	return t, t.checkPairs()
}

func (t *table) checkPairs() error {
	seenBy := make([]int32, t.lines)
	for src := range t.sources {
		for _, c := range t.line(src) {
			if seenBy[c.crossing] == src+1 {
				return fmt.Errorf("the pair (%d, %d) is listed twice", src, c.crossing-t.sources)
			}
			seenBy[c.crossing] = src + 1
		}
	}
	return nil
}

func (t *table) line(line int32) []cell { return t.cells[t.start[line]:t.start[line+1]] }

// tally counts cells by port.
type tally []int32

// add counts the cells, and returns the first port to reach the highest count, and that count.
func (counts tally) add(cells []cell) (port, most int32) {
	for _, c := range cells {
		counts[c.port]++
		if counts[c.port] > most {
			port, most = c.port, counts[c.port]
		}
	}
	return port, most
}

// forget takes time by the cells, since a table can have as many ports as entries.
func (counts tally) forget(cells []cell) {
	for _, c := range cells {
		counts[c.port] = 0
	}
}

func (counts tally) commonest() int32 { return int32(slices.Index(counts, slices.Max(counts))) }

// repeating returns the lines that have some port twice. A wildcard on any other line replaces one
// entry at most, and so saves nothing.
func (t *table) repeating() (lines []int32) {
	counts := make(tally, len(t.uses))
	for line := range t.lines {
		if _, most := counts.add(t.line(line)); most > 1 {
			lines = append(lines, line)
		}
		counts.forget(t.line(line))
	}
	return lines
}
