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
		for column, n := range [...]int32{r.Src, r.Dst, r.Port} {
			if n == compress.Any {
				line = append(line, wildcard...)
			} else {
				line = appendCell(line, t.values[column][n])
			}
			line = append(line, ",,\n"[column])
		}
		_, _ = out.Write(line)
	}
	return out.Flush()
}

// appendCell quotes more than encoding/csv does: also what a reader might take for a comment, or
// for the separator of another dialect.
func appendCell(line []byte, value string) []byte {
	for i := range len(value) {
		switch value[i] {
		case ',', '"', '\n', '#', ';', '\t':
			return append(line, `"`+strings.ReplaceAll(value, `"`, `""`)+`"`...)
		}
	}
	return append(line, value...)
}
