package topology

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestReaders(t *testing.T) {
	for name, want := range map[string]struct{ links, demands, warnings []string }{
		"ring.graphml": {
			links: []string{
				"Sao_Paulo:1:p1 Oslo:1:p1 0", "Sao_Paulo:2:p2 Oslo:2:p2 2.5e+09", "Sao_Paulo:3:p3 None-1:1:p1 0", "Oslo:3:p3 None-1:2:p2 0",
				"h-Sao_Paulo:1:p1 Sao_Paulo:4:p4 0", "h-Oslo:1:p1 Oslo:4:p4 0", "h-None-1:1:p1 None-1:3:p3 0", "h-None-2:1:p1 None-2:1:p1 0",
			},
			warnings: []string{"bit/s", "renamed 3 nodes", "1 link from a node to itself, on None-1", "3 of 4 links", "no hosts", "no endpoints", "2 parts"},
		},
		"drawing.graphml": {
			links:    []string{"tor:9:swp9 core:1:p1 1e+09", "server:1:p1 tor:1:p1 1e+10"},
			warnings: []string{"1 hyperedge", `"Rack 1"`, "joined the two directions of 1 link", "the smaller is used", "only one for 1 link"},
		},
		"triangle.txt": {
			links: []string{
				"A:1:p1 B:1:p1 40", "B:2:p2 C:1:p1 0", "C:2:p2 A:2:p2 0", "B:3:p3 A:3:p3 10",
				"h-A:1:p1 A:4:p4 0", "h-B:1:p1 B:4:p4 0", "h-C:1:p1 C:3:p3 0",
			},
			demands:  []string{"h-A h-C 3.5", "h-C h-B 4"},
			warnings: []string{"admissible paths", "2 of 4 links", ":20: added 1 repeated demand"},
		},
		"line.graph": {
			links: []string{
				"West_CA1:1:p1 Middle:1:p1 800", "Middle:2:p2 East:1:p1 500",
				"h-West_CA1:1:p1 West_CA1:2:p2 0", "h-Middle:1:p1 Middle:3:p3 0", "h-East:1:p1 East:2:p2 0",
			},
			warnings: []string{"weights and delays", `"West,+CA1" to West_CA1`},
		},
		"cabling.dot": {
			links: []string{
				"leaf1:49:swp49 spine1:3:Ethernet1-3 100", "leaf-2:49:swp49 spine1:7:HundredGigab0-7 0",
				"web:2:eth0 leaf1:7:swp7 0", "web:1:eth1 leaf-2:7:swp7 0", "db:1:p1 leaf1:1:p1 0", "db:2:p2 backup:1:p1 0",
				"h-db:1:p1 db:3:p3 0", "h-backup:1:p1 backup:2:p2 0",
			},
			warnings: []string{"second mention of 1 cable", "itself, on leaf1", "one host on it: db, backup", "renamed 2 interfaces"},
		},
		"lab.clab.yml": {
			links:    []string{"client:1:eth1 leaf:5:e1-5 0", "leaf:49:e1-49 spine:2:ethernet-1-2 0"},
			warnings: []string{"as switches: client", ":16: left out 2 links"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, warnings := mustLoad(t, filepath.Join("testdata", name))
			wantList(t, linksOf(f), want.links...)
			wantList(t, demandsOf(f, f.Demands), want.demands...)
			for _, part := range want.warnings {
				if !strings.Contains(strings.Join(warnings, "\n"), part) {
					t.Errorf("no warning has %q: %q", part, warnings)
				}
			}
		})
	}
}

func checkSameFabric(t *testing.T, one, other string) {
	t.Helper()
	f, _ := mustLoad(t, one)
	g, _ := mustLoad(t, other)
	if diff := diffFabrics(f, g); diff != "" {
		t.Errorf("%s and %s differ:\n%s", one, other, diff)
	}
}

func TestBothSpellingsAgree(t *testing.T) {
	checkSameFabric(t, "testdata/ring.graphml", "testdata/ring.gml")
	checkSameFabric(t, "testdata/triangle.txt", "testdata/triangle.xml")
}

func TestSNDlibArcsAndPixels(t *testing.T) {
	f := mustParse(t, "NODES ( a ( 10 20 ) b ( 10 500 ) ) LINKS ( x ( a b ) 5 0 0 0 ( ) y ( b a ) 5 0 0 0 ( ) )")
	if got := censusOf(f); got.links != 1 || f.Nodes[0].Position != nil {
		t.Errorf("got %+v and position %v, want one link and no position", got, f.Nodes[0].Position)
	}
}

func TestStrictGraphHasNoParallelLinks(t *testing.T) {
	for header, want := range map[string]int{"graph": 2, "strict graph": 1, "DiGraph": 1} {
		if got := censusOf(mustParse(t, header+" { a -- b -- a }")).links; got != want {
			t.Errorf("%s: got %d links, want %d", header, got, want)
		}
	}
}

func TestFilesSavedOnWindows(t *testing.T) {
	for path, data := range fixtures(t) {
		want, _, wantErr := Parse(path, data)
		saved, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n")))
		if err != nil {
			t.Fatal(err)
		}
		got, _, err := Parse(path, saved)
		if diff := diffFabrics(want, got); diff != "" || fmt.Sprint(err) != fmt.Sprint(wantErr) {
			t.Errorf("%s: got error %v, want %v\n%s", path, err, wantErr, diff)
		}
	}
}

func TestReaderErrors(t *testing.T) {
	const repetita = "NODES 2\nlabel x y\na 0 0\nb 0 0\nEDGES 1\nlabel src dest weight bw delay\n"
	wantParseErrors(t, map[string]string{
		"# nothing\n":  "f: the file is empty",
		"hello":        "f:1: the format is not known",
		"src,dst\na,b": "pass it with --demands",
		"<html/>":      "f:1: the XML starts with <html>",

		"<graphml>\n<graph>\n":                                         "f:3: not valid XML",
		"<graphml><graph/></graphml>":                                  "f: the file has no nodes",
		"<graphml><graph>\n<node/></graph></graphml>":                  "f:2: the node has no id",
		"<graphml><graph>\n<edge source='x'/></graph></graphml>":       `f:2: node "x" is not declared`,
		"<!DOCTYPE g [<!ENTITY e 'x'>]>\n<graphml>&e;</graphml>":       "f:2: not valid XML",
		"graph [\nnode [ id 1 ]\nnode [ id 1 ] ]":                      "f:3:…already declared on line 2",
		"graph [\nnode [ id 1 label \"x ] ]":                           "f:2: the string that starts here is never closed",
		"graph [\nnode [ id 1 ]\n":                                     "f:2: the file ends",
		"graph [ node [ id 1 ]\nedge [ source 1 target 1 bw \"x\" ] ]": `f:2: the edge's capacity is "x"`,

		"?SNDlib native format; type: model; version: 1.0":    "f:1: this is an SNDlib model",
		"NODES ( a b )\nLINKS (\nl ( a c ) 0 0 0 0 ( )\n)":    `f:3: node "c" is not declared`,
		"NODES ( a b )\nLINKS (\nl ( a b ) 0 ( )\n)":          "f:3: expected a link",
		"NODES ( a b )\nDEMANDS (\nd ( a b ) 1 -2 UNLIMITED)": `f:3: the demand value is "-2"`,
		"NODES ( a b )\nDEMANDS (\nd ( a b ) 1 2\ne ( b a )":  "f:3: expected a demand",
		"NODES ( a b\n": "f:1: the file ends",

		repetita:                              "the file ends where row 1 of EDGES",
		repetita + "e 0 2 1 1 1":              `f:7: node "2" is not declared`,
		repetita + "e 0 1 1 1 1\ne 1 0 1 1 1": "f:8: there are more rows",

		"graph {\na:p -- b:p\na:p -- c:p\n}": `f:3: port "p" of a already has the cable of line 2`,
		"graph {\na --\n}":                   "f:3: expected a node",
		"graph { a }\ngraph { b }":           "f:2: text follows",

		"topology:\n  nodes: {a: {}}\n  links:\n  - endpoints: [a:e1, b:e1]": `f:4: node "b" is not declared`,
		"topology:\n  nodes: {a: {}}\n  links:\n  - endpoints: [a:e1]":       "f:4: a link needs two endpoints",
		"topology:\n  nodes:\n{{- range $i }}\n    a:\n":                     "render it first",
	})
}

func TestLimits(t *testing.T) {
	const tooDeep = "nested more than 64 deep"
	aliases := "version: 1\nk0: &a0 [x, x, x, x]\n"
	for i := 1; i < 20; i++ {
		aliases += fmt.Sprintf("k%d: &a%[1]d [*a%d, *a%[2]d, *a%[2]d, *a%[2]d]\n", i, i-1)
	}
	var many strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&many, "n%d ", i)
	}
	wantParseErrors(t, map[string]string{
		strings.Repeat("<a>", 1000):                                       tooDeep,
		strings.Repeat("graph [", 1000):                                   tooDeep,
		"graph " + strings.Repeat("{", 1000):                              tooDeep,
		"version: " + strings.Repeat("[", 100) + strings.Repeat("]", 100): tooDeep,
		"version: &a [*a]":                                                tooDeep,
		aliases:                                                           "aliases stand for more than",
		"version: [" + strings.Repeat(",", maxValues):                     "more than 6000000 values",
		strings.Repeat("<a/>", maxElements+1):                             "more than 3000000 elements",
		fmt.Sprintf("graph { {%s} -- {%[1]s} }", &many):                   "over the limit",
	})
}

func TestUniqueNames(t *testing.T) {
	wantList(t, uniqueNames([]string{"a", "a", "a-1", "Łódź?", "x y", "x_y"}), "a-1-2", "a-2", "a-1", "Lodz", markedName("x y"), "x_y")
	testenv.Property(t, func(t *rapid.T) {
		spellings := rapid.SliceOf(rapid.OneOf(rapid.StringMatching(`[a_ .é-]{1,2}(-[12])?`), rapid.StringMatching(`x{127,130}`), rapid.String())).Draw(t, "spellings")
		count, taken := map[string]int{}, nameSet{}
		for _, s := range spellings {
			count[s]++
		}
		for i, name := range uniqueNames(spellings) {
			if s := spellings[i]; !fabric.ValidName(name) || taken[name] || count[s] == 1 && fabric.ValidName(s) && name != s {
				t.Fatalf("%q became %q", s, name)
			}
			taken[name] = true
		}
	})
}

// The files are from the Internet Topology Zoo, REPETITA, Cumulus Networks and containerlab.
func TestPublishedFiles(t *testing.T) {
	root := testenv.Data(t, ".") + "/"
	for name, want := range map[string]census{
		"zoo/Abilene.graphml":                    {11, 11, 14},
		"zoo/Interoute.graphml":                  {110, 110, 156},
		"zoo/Kdl.gml":                            {754, 754, 899},
		"zoo/Ntt.gml":                            {47, 47, 216},
		"repetita/rf1239_real_hard.graph":        {315, 315, 972},
		"ptm/cldemo-vagrant.topology.dot":        {11, 5, 32},
		"ptm/ptm-sample.topology.dot":            {2, 2, 4},
		"containerlab/clos01.clab.yml":           {3, 2, 2},
		"containerlab/01-linux-nodes.clab.yml":   {2, 3, 3},
		"containerlab/lab-distributed.clab.yaml": {8, 8, 2},
	} {
		f, _ := mustLoad(t, root+name)
		if got := censusOf(f); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
		checkRoundTrip(t, f)
	}
	for _, name := range []string{"Abilene", "Geant2012", "Kdl", "Ntt"} {
		checkSameFabric(t, root+"zoo/"+name+".gml", root+"zoo/"+name+".graphml")
	}
	f, _ := mustLoad(t, root+"repetita/rf3967_real_hard.graph")
	if demands, _, err := LoadDemands(root+"repetita/rf3967_real_hard.0000.demands", f); err != nil || len(demands) != 79*78 {
		t.Errorf("got %d demands and error %v, want all %d pairs", len(demands), err, 79*78)
	}
}

// FuzzParse requires an error that names the file, or else a fabric that survives being written.
func FuzzParse(f *testing.F) {
	for _, data := range fixtures(f) {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		parsed, _, err := Parse("f", data)
		if err != nil {
			wantError(t, err, "f:")
			return
		}
		checkRoundTrip(t, parsed)
	})
}
