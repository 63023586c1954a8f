// Package pairfile reads and writes tables of sources, destinations and ports as CSV. Every value
// is text: it is compared exactly, and written back as it was read.
package pairfile

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/internal/textfile"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

const header, wildcard = "src,dst,port", "*"

var columns = []textfile.Column{
	{Names: []string{"src", "source"}}, {Names: []string{"dst", "destination", "dest"}}, {Names: []string{"port", "outport", "outputport"}},
}

// Table is a file's entries, each pair once.
type Table struct {
	Entries []compress.Entry
	values  [3][]string // by column and number
}

// Read reads a table. Its error has [textfile.ErrNoHeader] in it if the file is some other thing.
func Read(f *textfile.File) (*Table, error) {
	rows, ok := plainRows(f.Text)
	if !ok {
		var err error
		if rows, err = anyRows(f); err != nil {
			return nil, err
		}
	}
	t := &Table{Entries: make([]compress.Entry, len(rows.lines))}
	var numbers [3][]int32
	for column, cells := range rows.cells {
		numbers[column], t.values[column] = number(cells)
		if at := slices.Index(t.values[column], wildcard); at >= 0 && column < 2 {
			return nil, f.Errorf(int(rows.lines[slices.Index(numbers[column], int32(at))]),
				"%s is *, so the table is compressed already and no longer says which pairs matter: give the table of exact pairs", columns[column].Names[0])
		}
		if at := slices.IndexFunc(t.values[column], isFormula); at >= 0 {
			f.Warnf(int(rows.lines[slices.Index(numbers[column], int32(at))]),
				"%.40q is written back unchanged, and a spreadsheet would run it as a formula: import the column as text", t.values[column][at])
		}
	}
	for i := range t.Entries {
		t.Entries[i] = compress.Entry{Src: numbers[0][i], Dst: numbers[1][i], Port: numbers[2][i]}
	}
	return t, t.dropRepeats(f, rows.lines)
}

// rows is a file's cells by column, and the line of each row.
type rows struct {
	cells [3][]string
	lines []int32
}

func (r *rows) add(line int, src, dst, port string) {
	r.cells[0], r.cells[1], r.cells[2] = append(r.cells[0], src), append(r.cells[1], dst), append(r.cells[2], port)
	r.lines = append(r.lines, int32(line))
}

// plainRows reads a file as programs write it, several times faster than [anyRows]. It gives up at
// anything that needs judgement.
func plainRows(text string) (r rows, ok bool) {
	body, ok := strings.CutPrefix(text, header+"\n")
	if !ok || strings.Contains(body, `"`) {
		return rows{}, false
	}
	size := min(strings.Count(body, "\n"), strings.Count(body, ",")/2) + 1
	r = rows{[3][]string{make([]string, 0, size), make([]string, 0, size), make([]string, 0, size)}, make([]int32, 0, size)}
	for number := 2; body != ""; number++ {
		var line string
		if line, body, _ = strings.Cut(body, "\n"); line == "" {
			continue
		}
		src, rest, _ := strings.Cut(line, ",")
		dst, port, _ := strings.Cut(rest, ",")
		src, dst, port = strings.TrimSpace(src), strings.TrimSpace(dst), strings.TrimSpace(port)
		if src == "" || dst == "" || port == "" || src == "src" || line[0] == '#' || strings.Contains(port, ",") {
			return rows{}, false
		}
		r.add(number, src, dst, port)
	}
	return r, true
}

// commentedRow matches a comment that may be a row whose source starts with #.
var commentedRow = regexp.MustCompile(`^#\S.*[,;\t|].*[,;\t|]`)

func anyRows(f *textfile.File) (r rows, err error) {
	table, err := f.Table(columns...)
	if err != nil {
		return rows{}, err
	}
	if len(table.Unused) > 0 {
		f.Warnf(0, "these columns are ignored, and not written back: %s", strings.Join(table.Unused, ", "))
	}
	for _, row := range table.Rows {
		r.add(row.Line, row.Cells[0], row.Cells[1], row.Cells[2])
	}
	number := 0
	for line := range strings.Lines(f.Text) {
		if number++; line[0] == '#' && commentedRow.MatchString(line) {
			f.Warnf(number, "lines that start with # are comments: quote the first cell if this is a row")
			break
		}
	}
	return r, nil
}

// number gives the distinct cells numbers from 0.
func number(cells []string) (numbers []int32, values []string) {
	known := map[string]int32{}
	numbers = make([]int32, len(cells))
	for i, cell := range cells {
		n, ok := known[cell]
		if !ok {
			n = int32(len(values))
			known[cell], values = n, append(values, cell)
		}
		numbers[i] = n
	}
	return numbers, values
}

func isFormula(value string) bool {
	return strings.IndexByte("=+-@", value[0]) >= 0 && strings.Trim(value[1:], "0123456789.") != ""
}

// dropRepeats keeps the first row of each pair, and refuses a later one with another port.
func (t *Table) dropRepeats(f *textfile.File, lines []int32) error {
	// Chaining the rows of each source is far quicker than a map of all pairs.
	head, next := make([]int32, len(t.values[0])), make([]int32, len(t.Entries))
	for row, e := range slices.Backward(t.Entries) {
		next[row], head[e.Src] = head[e.Src], int32(row+1)
	}
	type sighting struct{ src, row int32 }
	latest := slices.Repeat([]sighting{{src: -1}}, len(t.values[1]))
	repeats, firstRepeat := 0, int32(len(t.Entries))
	for _, at := range head {
		for ; at > 0; at = next[at-1] {
			e := &t.Entries[at-1]
			seen := &latest[e.Dst]
			if seen.src != e.Src {
				*seen = sighting{e.Src, at - 1}
				continue
			}
			if port := t.Entries[seen.row].Port; port != e.Port {
				return f.Errorf(int(lines[at-1]), "the pair %.40q to %.40q has port %.40q here, but port %.40q on line %d: remove one of the rows",
					t.values[0][e.Src], t.values[1][e.Dst], t.values[2][e.Port], t.values[2][port], lines[seen.row])
			}
			e.Port, repeats, firstRepeat = compress.Any, repeats+1, min(firstRepeat, at-1)
		}
	}
	if repeats > 0 {
		f.Warnf(int(lines[firstRepeat]), "repeated rows count once: %d, from this line on", repeats)
		t.Entries = slices.DeleteFunc(t.Entries, func(e compress.Entry) bool { return e.Port == compress.Any })
	}
	return nil
}
