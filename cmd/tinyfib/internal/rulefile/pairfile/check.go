package pairfile

import (
	"bytes"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

func cellsOf(e compress.Entry) [3]int32 { return [3]int32{e.Src, e.Dst, e.Port} }

// firstWith returns the first value of a column that passes the test, and its line, or line 0.
func (r *rows) firstWith(column int, test func([]byte) bool) (value []byte, line int) {
	for n := range r.names[column].count() {
		if value := r.names[column].value(n); test(value) {
			return value, int(r.lines[slices.IndexFunc(r.Entries, func(e compress.Entry) bool { return cellsOf(e)[column] == n })])
		}
	}
	return nil, 0
}

func (r *rows) checkValues(f *userfile.File) error {
	for column := range columns[:2] {
		if _, line := r.firstWith(column, func(value []byte) bool { return string(value) == wildcard }); line > 0 {
			return f.Errorf(line, "%s is *, so the table is compressed already and no longer says which pairs matter: give the table of exact pairs", columns[column].Names[0])
		}
	}
	for column := range columns {
		if value, line := r.firstWith(column, isFormula); line > 0 {
			f.Warnf(line, "%.40q is written back unchanged, and a spreadsheet would run it as a formula: import the column as text", value)
		}
	}
	return nil
}

func isFormula(value []byte) bool {
	return strings.IndexByte("=+-@", value[0]) >= 0 && len(bytes.Trim(value[1:], "0123456789.")) > 0
}

// dropRepeats keeps the first row of each pair, and refuses a later one with another port.
func (r *rows) dropRepeats(f *userfile.File) error {
	// Grouping the rows by source is far quicker than a map of all pairs.
	next := make([]int32, r.names[0].count()+1)
	for _, e := range r.Entries {
		next[e.Src+1]++
	}
	for src := range len(next) - 1 {
		next[src+1] += next[src]
	}
	type occurrence struct{ src, dst, row int32 }
	bySource := make([]occurrence, len(r.Entries))
	for row, e := range r.Entries {
		bySource[next[e.Src]] = occurrence{src: e.Src, dst: e.Dst, row: int32(row)}
		next[e.Src]++
	}
	latest := slices.Repeat([]occurrence{{src: -1}}, int(r.names[1].count()))
	repeats, firstRepeat := 0, int32(len(r.Entries))
	for _, s := range bySource {
		first := &latest[s.dst]
		if first.src != s.src {
			*first = s
			continue
		}
		e := &r.Entries[s.row]
		if port := r.Entries[first.row].Port; port != e.Port {
			return f.Errorf(int(r.lines[s.row]), "the pair %.40q to %.40q has port %.40q here, but port %.40q on line %d: remove one of the rows",
				r.names[0].value(e.Src), r.names[1].value(e.Dst), r.names[2].value(e.Port), r.names[2].value(port), r.lines[first.row])
		}
		e.Port = compress.Any
		repeats++
		firstRepeat = min(firstRepeat, s.row)
	}
	if repeats > 0 {
		f.Warnf(int(r.lines[firstRepeat]), "repeated rows count once: %d, from this line on", repeats)
		r.Entries = slices.DeleteFunc(r.Entries, func(e compress.Entry) bool { return e.Port == compress.Any })
	}
	return nil
}
