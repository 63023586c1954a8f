package pairfile

import (
	"bufio"
	"io"
	"strings"

	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Write writes rules that were made from the table's entries.
func (t *Table) Write(w io.Writer, rules []compress.Rule) error {
	out := bufio.NewWriterSize(w, 1<<16)
	line := []byte(header + "\n")
	_, _ = out.Write(line) // Flush reports what failed
	for _, r := range rules {
		line = line[:0]
		for column, n := range cellsOf(compress.Entry(r)) {
			if n == compress.Any {
				line = append(line, wildcard...)
			} else {
				line = appendCell(line, t.names[column].value(n))
			}
			line = append(line, ",,\n"[column])
		}
		_, _ = out.Write(line)
	}
	return out.Flush()
}

// appendCell quotes more than encoding/csv does: also what a reader might take for a comment, or
// for the separator of another dialect.
func appendCell(line, value []byte) []byte {
	for _, c := range value {
		switch c {
		case ',', '"', '\n', '#', ';', '\t':
			return append(line, `"`+strings.ReplaceAll(string(value), `"`, `""`)+`"`...)
		}
	}
	return append(line, value...)
}
