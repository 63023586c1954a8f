package userfile

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
)

func TestDecode(t *testing.T) {
	const declaration = `<?xml version="1.0" encoding="ISO-8859-2"?>`
	for name, tc := range map[string]struct {
		data, want string
		warnings   int
	}{
		"UTF-8 with a mark":     {"\xef\xbb\xbfé\r\nb\rc", "é\nb\nc", 0},
		"UTF-16 little-endian":  {"\xff\xfe\xe9\x00\r\x00\n\x00", "é\n", 0},
		"UTF-16 big-endian":     {"\xfe\xff\x00\xe9", "é", 0},
		"UTF-16 without a mark": {"a\x00b\x00", "ab", 0},
		"UTF-32":                {"\xff\xfe\x00\x00\xe9\x00\x00\x00", "é", 0},
		"declared":              {declaration + "\xb3", declaration + "ł", 0},
		"declared but UTF-8":    {declaration + "ł", declaration + "ł", 0},
		"undeclared":            {"a\n\xe9", "a\né", 1},
	} {
		f, err := Decode(name, []byte(tc.data))
		if err != nil || f.Text != tc.want || len(f.Warnings) != tc.warnings {
			t.Errorf("%s: got %+v, %v; want %q with %d warnings", name, f, err, tc.want, tc.warnings)
		}
	}
}

func TestDecodeRefuses(t *testing.T) {
	for want, data := range map[string][]byte{
		"f:2: byte 0x1f is not text":                  []byte("a\n\x1f\x8b\x08"),
		"f:1: the text has a terminal's colour codes": []byte(" \x1b[36mcookie=\x1b[m0x0 actions=drop"),
		"limit of 64 MiB":                             make([]byte, maxSize+1),
		`f:1: encoding "x" is not`:                    []byte("<?xml version='1.0' encoding='x'?>\xe9"),
	} {
		if _, err := Decode("f", data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// readPrices returns a table's rows as "line name number".
func readPrices(text string) ([]string, error) {
	table, err := (&File{Name: "f", Text: text}).Table(Column{Names: []string{"name", "item"}}, Column{Names: []string{"price"}})
	if err != nil {
		return nil, err
	}
	var rows []string
	for _, row := range table.Rows {
		x, err := table.Number(row, 1)
		if err != nil {
			return nil, err
		}
		rows = append(rows, fmt.Sprint(row.Line, " ", row.Cells[0], " ", x))
	}
	return rows, nil
}

func TestTable(t *testing.T) {
	for text, want := range map[string][]string{
		"name,price\n\"a,b\", 1.234\n":                      {"2 a,b 1.234"},
		"Prices\n\n Price (EUR) ;x;ITEM;\n;;\n1,5;y;a;\n":   {"5 a 1.5"},
		"sep=;\nname;price\na;1.234\nb;2,5\nc;1.000.000,25": {"3 a 1234", "4 b 2.5", "5 c 1.00000025e+06"},
		"name\tprice\n# note\na\t1,234\nb\t0.5":             {"3 a 1234", "4 b 0.5"},
		"name|price\na|1\nname|price\nb|2":                  {"2 a 1", "4 b 2"},
	} {
		got, err := readPrices(text)
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%q: %v\n%s", text, err, diff)
		}
	}
}

func TestTableRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"a,1":                      "f:1: no CSV header found: start the file with the line name,price",
		"name,price,Price\n":       "f:1: two columns",
		"name,price\na,1,5":        "f:2: the row has 3 cells",
		"name,price\na":            "f:2: the row has no price",
		"name,price\n\n\"a,1\n":    "f:3: extraneous or missing",
		"name,price\na,NaN":        `f:2: price is "NaN"`,
		"name;price\na;1,234":      "f:2: price 1,234 can be read in two ways: write 1234 or 1,2340",
		"name;price\na;1\nb;1.234": "f:3: price 1.234 can be read in two ways",
	} {
		if _, err := readPrices(text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzTable(f *testing.F) {
	f.Add([]byte("name,price\n\"a\",1.5\n"))
	f.Add([]byte("\xef\xbb\xbftitle\r\nitem;price;\r\n\xe9;1.234,5;\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Decode("f", data)
		if err == nil {
			if !utf8.ValidString(file.Text) || strings.ContainsAny(file.Text, "\r\x00") {
				t.Fatalf("decoded to %q", file.Text)
			}
			_, err = readPrices(file.Text)
		}
		if err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Fatalf("the error does not name the file: %v", err)
		}
	})
}
