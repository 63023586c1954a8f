// Package pairfile reads and writes tables of sources, destinations and ports as CSV. Every value
// is text: it is compared exactly, and written back as it was read.
package pairfile

import (
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

const header, wildcard = "src,dst,port", "*"

var columns = []userfile.Column{
	{Names: []string{"src", "source"}}, {Names: []string{"dst", "destination", "dest"}}, {Names: []string{"port", "outport", "outputport"}},
}

// Table is a file's entries, each pair once.
type Table struct {
	Entries []compress.Entry
	names   [3]*names // by column
}

// Read reads a table. Its error has [userfile.ErrNoHeader] in it if the file is some other thing.
func Read(f *userfile.File) (*Table, error) {
	r, ok := plainRows(f.Text)
	if !ok {
		var err error
		r, err = anyRows(f)
		if err != nil {
			return nil, err
		}
	}
	r.flush()
	if err := r.checkValues(f); err != nil {
		return nil, err
	}
	return &r.Table, r.dropRepeats(f)
}

// rows is a table while it is read.
type rows struct {
	Table
	lines   []int32     // by entry
	waiting [3][]string // by column: the cells that have no entry yet
}

func newRows(size int) *rows {
	return &rows{
		Table: Table{Entries: make([]compress.Entry, 0, size), names: [3]*names{newNames(), newNames(), newNames()}},
		lines: make([]int32, 0, size),
	}
}

func (r *rows) add(line int, src, dst, port string) {
	r.waiting[0] = append(r.waiting[0], src)
	r.waiting[1] = append(r.waiting[1], dst)
	r.waiting[2] = append(r.waiting[2], port)
	r.lines = append(r.lines, int32(line))
	if len(r.waiting[0]) == batch {
		r.flush()
	}
}

func (r *rows) flush() {
	var numbers [3][batch]int32
	for column, cells := range r.waiting {
		r.names[column].number(cells, numbers[column][:])
		r.waiting[column] = cells[:0]
	}
	for i := range len(r.lines) - len(r.Entries) {
		r.Entries = append(r.Entries, compress.Entry{Src: numbers[0][i], Dst: numbers[1][i], Port: numbers[2][i]})
	}
}

// plainRows reads a file as programs write it, several times faster than [anyRows]. It gives up at
// anything that needs judgement.
func plainRows(text string) (*rows, bool) {
	first, body, _ := strings.Cut(text, "\n")
	at := strings.IndexAny(first, ",;\t")
	if at < 0 {
		return nil, false
	}
	separator := first[at : at+1]
	if cells, ok := plainCells(first, separator); !ok || strings.ToLower(strings.Join(cells[:], ",")) != header {
		return nil, false
	}
	r := newRows(min(strings.Count(body, "\n"), strings.Count(body, separator)/2) + 1)
	for number := 2; body != ""; number++ {
		var line string
		line, body, _ = strings.Cut(body, "\n")
		if line == "" {
			continue
		}
		cells, ok := plainCells(line, separator)
		if !ok || line[0] == '#' || strings.EqualFold(cells[0], "src") {
			return nil, false
		}
		r.add(number, cells[0], cells[1], cells[2])
	}
	return r, true
}

// plainCells splits a line of three filled cells, none with a quote or the separator inside it.
func plainCells(line, separator string) (cells [3]string, ok bool) {
	for i := range cells {
		cell, rest, more := strings.Cut(line, separator)
		if last := len(cell) - 1; last > 0 && cell[0] == '"' && cell[last] == '"' {
			cell = cell[1:last]
		}
		cells[i] = strings.TrimSpace(cell)
		line = rest
		if cells[i] == "" || more != (i < 2) || strings.Contains(cell, `"`) {
			return cells, false
		}
	}
	return cells, true
}

// commentedRow matches a comment that may be a row whose source starts with #.
var commentedRow = lazy.Regexp(`^#\S.*[,;\t|].*[,;\t|]`)

func anyRows(f *userfile.File) (*rows, error) {
	table, err := f.Table(columns...)
	if err != nil {
		return nil, err
	}
	if len(table.Unused) > 0 {
		f.Warnf(0, "these columns are ignored, and not written back: %s", strings.Join(table.Unused, ", "))
	}
	r := newRows(len(table.Rows))
	for _, row := range table.Rows {
		r.add(row.Line, row.Cells[0], row.Cells[1], row.Cells[2])
	}
	for number, line := range f.Lines() {
		if line[0] == '#' && commentedRow().MatchString(line) {
			f.Warnf(number, "lines that start with # are comments: quote the first cell if this is a row")
			break
		}
	}
	return r, nil
}
