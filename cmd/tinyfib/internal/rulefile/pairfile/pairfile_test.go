package pairfile

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

func (t *Table) texts() (rows [][3]string) {
	for _, e := range t.Entries {
		var row [3]string
		for column, n := range cellsOf(e) {
			row[column] = string(t.names[column].value(n))
		}
		rows = append(rows, row)
	}
	return rows
}

func TestNamesAgreeWithAMap(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		names, want := newNames(), map[string]int32{}
		distinct, stride := rapid.IntRange(1, 5000).Draw(t, "distinct"), rapid.IntRange(1, 99).Draw(t, "stride")
		var values []string
		for i := range 6000 {
			values = append(values, strconv.Itoa(i*stride%distinct))
		}
		for some := range slices.Chunk(values, rapid.IntRange(1, batch).Draw(t, "batch")) {
			got := make([]int32, len(some))
			names.number(some, got)
			for i, value := range some {
				if _, known := want[value]; !known {
					want[value] = int32(len(want))
				}
				if got[i] != want[value] || string(names.value(got[i])) != value {
					t.Fatalf("%q has number %d, want %d", value, got[i], want[value])
				}
			}
		}
	})
}

func TestPlainReaderAgreesWithTheGeneralOne(t *testing.T) {
	cell := rapid.SampledFrom([]string{"a", "b", "007", "c d", " e ", `"f"`, `" g"`, "é", "1.0", "h", "i", "j",
		`"k,l"`, `"m""n"`, `o"`, ` "p"`, `"q" `, "#r", `"#s"`, "src", "", `"`, "t;u"})
	compared := 0
	for seed := range 1000 {
		text := rapid.Custom(func(t *rapid.T) string {
			separator := rapid.SampledFrom([]string{",", ";", "\t"}).Draw(t, "separator")
			lines := []string{strings.ReplaceAll(rapid.SampledFrom([]string{header, `"Src","Dst","Port"`}).Draw(t, "header"), ",", separator)}
			for _, cells := range rapid.SliceOfN(rapid.SampledFrom([]int{3, 3, 3, 3, 0, 2, 4}), 1, 2).Draw(t, "rows") {
				lines = append(lines, strings.Join(rapid.SliceOfN(cell, cells, cells).Draw(t, "row"), separator))
			}
			return strings.Join(lines, "\n")
		}).Example(seed)
		got, ok := plainRows(text)
		if !ok {
			continue
		}
		compared++
		want, err := anyRows(&userfile.File{Text: text})
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		got.flush()
		want.flush()
		if !slices.Equal(got.texts(), want.texts()) || !slices.Equal(got.lines, want.lines) {
			t.Fatalf("%q: got %q on %v, want %q on %v", text, got.texts(), got.lines, want.texts(), want.lines)
		}
	}
	if compared < 100 {
		t.Errorf("only %d files were plain", compared)
	}
}

func TestValuesStayText(t *testing.T) {
	want := [][3]string{{"007", "7", "1.0"}, {"a,b", `say "x"`, "1"}, {"#1", "two\nlines", "*"}, {"=1+1", "a;b", "NA"}, {"Zürich", "zürich", "-1"}}
	text := header + "\n"
	for _, row := range want {
		for column, cell := range row {
			text += `"` + strings.ReplaceAll(cell, `"`, `""`) + `"` + ",,\n"[column:column+1]
		}
	}
	for range 2 {
		file := &userfile.File{Name: "t.csv", Text: text}
		table, err := Read(file)
		if err != nil || !slices.Equal(table.texts(), want) {
			t.Fatalf("%q was read as %+v: %v", text, table, err)
		}
		if len(file.Warnings) != 1 || !strings.Contains(file.Warnings[0], `t.csv:6: "=1+1"`) {
			t.Errorf("the warnings are %q", file.Warnings)
		}
		var rules []compress.Rule
		for _, e := range table.Entries {
			rules = append(rules, compress.Rule(e))
		}
		var written strings.Builder
		if err := table.Write(&written, rules); err != nil {
			t.Fatal(err)
		}
		text = written.String()
	}
}
