package userfile

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
	"unicode"
)

// maxRowsAboveHeader bounds the search for a header below titles and notes.
const maxRowsAboveHeader = 20

// ErrNoHeader is in the error of [File.Table] when the file has no header with the required columns.
var ErrNoHeader = errors.New("no CSV header found")

// Column describes a column that a reader wants.
type Column struct {
	// Names are the headings that it goes by, the usual one first, in lower-case letters and digits.
	// A heading matches whatever its letter case and punctuation, and with a unit in brackets.
	Names    []string
	Optional bool
}

// Table is the rows of a CSV file below its header, without blank rows and comments.
type Table struct {
	Rows []Row
	// Unused lists the headings that match no column.
	Unused []string

	file    *File
	columns []Column
	places  []int // of each column in a record, or -1
	// decimalComma and decimalPoint say, for each column, whether some cell can only be read that way.
	decimalComma, decimalPoint []bool
	separator                  rune
}

// Row has a trimmed cell for each column that was asked for, in that order. Only the cells of an
// optional column that the file lacks are empty.
type Row struct {
	Line  int
	Cells []string
}

// Table reads the file as CSV, separated by commas, semicolons, tabs or bars.
func (f *File) Table(columns ...Column) (*Table, error) {
	for _, separator := range ",;\t|" {
		t := &Table{file: f, columns: columns, separator: separator}
		reader := csv.NewReader(strings.NewReader(f.Text))
		reader.Comma, reader.Comment, reader.FieldsPerRecord = separator, '#', -1
		reader.TrimLeadingSpace = separator != '\t'
		reader.ReuseRecord = true
		header, err := t.findHeader(reader)
		if err != nil {
			return nil, err
		}
		if header != nil {
			return t, t.readRows(reader, header)
		}
	}
	var usual []string
	for _, c := range columns {
		usual = append(usual, c.Names[0])
	}
	return nil, f.Errorf(1, "%w: start the file with the line %s", ErrNoHeader, strings.Join(usual, ","))
}

// Has reports whether the file has the column with this index.
func (t *Table) Has(column int) bool { return t.places[column] >= 0 }

func headingKey(heading string) string {
	if unit := strings.IndexAny(heading, "(["); unit > 0 {
		heading = heading[:unit]
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
}

// findHeader returns nil if there is none with the reader's separator.
func (t *Table) findHeader(reader *csv.Reader) ([]string, error) {
	for range maxRowsAboveHeader + 1 {
		record, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil || !t.placeColumns(record) {
			continue
		}
		line, _ := reader.FieldPos(0)
		for at, heading := range record {
			if slices.Contains(t.places, at) || strings.TrimSpace(heading) == "" {
				continue
			}
			if slices.ContainsFunc(t.places, func(p int) bool { return p >= 0 && strings.EqualFold(record[p], heading) }) {
				return nil, t.file.Errorf(line, "two columns are headed %.40q: remove or rename one", heading)
			}
			t.Unused = append(t.Unused, strings.TrimSpace(heading))
		}
		return slices.Clone(record), nil
	}
	return nil, nil
}

// placeColumns reports whether the record has the headings of all required columns.
func (t *Table) placeColumns(record []string) bool {
	keys := make([]string, len(record))
	for i, heading := range record {
		keys[i] = headingKey(heading)
	}
	t.places = t.places[:0]
	for _, c := range t.columns {
		place := -1
		for _, name := range c.Names {
			if place < 0 {
				place = slices.Index(keys, name)
			}
		}
		if place < 0 && !c.Optional {
			return false
		}
		t.places = append(t.places, place)
	}
	return true
}

func isBlank(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" })
}

func (t *Table) readRows(reader *csv.Reader, header []string) error {
	for isBlank(header[len(header)-1:]) {
		header = header[:len(header)-1]
	}
	t.decimalComma, t.decimalPoint = make([]bool, len(t.columns)), make([]bool, len(t.columns))
	for {
		record, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if fault, ok := errors.AsType[*csv.ParseError](err); ok {
			return t.file.Errorf(fault.StartLine, "%w: quote the whole cell, and double any quote inside it", fault.Err)
		} else if err != nil {
			return t.file.Errorf(0, "%w", err)
		}
		// Files that were joined repeat their header.
		if isBlank(record) || len(record) >= len(header) && slices.Equal(record[:len(header)], header) {
			continue
		}
		row := Row{Cells: make([]string, len(t.columns))}
		row.Line, _ = reader.FieldPos(0)
		if len(record) > len(header) && !isBlank(record[len(header):]) {
			return t.file.Errorf(row.Line, "the row has %d cells, and the header %d: quote any cell that contains %q",
				len(record), len(header), t.separator)
		}
		for column, place := range t.places {
			if place < 0 {
				continue
			}
			if place >= len(record) || isBlank(record[place:place+1]) {
				return t.file.Errorf(row.Line, "the row has no %s: fill it in, or remove the row", t.columns[column].Names[0])
			}
			row.Cells[column] = strings.TrimSpace(record[place])
			t.noteDecimalMark(column, row.Cells[column])
		}
		t.Rows = append(t.Rows, row)
	}
}
