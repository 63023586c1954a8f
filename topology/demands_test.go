package topology

import (
	"testing"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

func TestLoadDemands(t *testing.T) {
	for _, tc := range []struct {
		network, demands string
		want             []string
	}{
		{"line.graph", "line.csv", []string{"h-West_CA1 h-East 120", "h-East h-Middle 7.5"}},
		{"line.graph", "line.demands", []string{"h-West_CA1 h-East 120", "h-East h-Middle 7.5"}},
		{"triangle.txt", "triangle.xml", []string{"h-A h-C 3.5", "h-C h-B 4"}},
		{"triangle.xml", "triangle.txt", []string{"h-A h-C 3.5", "h-C h-B 4"}},
	} {
		f, _ := mustLoad(t, "testdata/"+tc.network)
		demands, _, err := LoadDemands("testdata/"+tc.demands, f)
		if err != nil {
			t.Fatal(err)
		}
		wantList(t, demandsOf(f, demands), tc.want...)
	}
}

func TestDemandSpellings(t *testing.T) {
	f := mustParse(t, `graph { "New York" -- New_York -- "東京" -- Oslo }`)
	for text, want := range map[string][]string{
		"From;To\nOSLO;New_York\nvm4;h-New_York\nOslo;vm4": {"h-Oslo h-New_York 2"},
		"Name: peak\nsource,target,Traffic (Mbit/s)\nNew York,東京,3": {
			"h-" + f.Nodes[0].Name + " h-" + f.Nodes[2].Name + " 3",
		},
		"version: 1\ndemands: [[Oslo, vm2, 4]]": {"h-Oslo h-New_York 4"},
	} {
		demands, err := parseDemands(&userfile.File{Name: "f", Text: text}, f)
		if err != nil {
			t.Fatal(err)
		}
		wantList(t, demandsOf(f, demands), want...)
	}
}

func TestDemandErrors(t *testing.T) {
	for _, tc := range []struct{ network, text, want string }{
		{"fattree:k=4", "", "f: the file lists no demands"},
		{"fattree:k=4", "src,dst,load\n", "f: the file lists no demands"},
		{"fattree:k=4", "graph { a -- b }", "f: the file lists no demands"},
		{"fattree:k=4", "src,dst\nh1,vm1", "f:2: every demand starts and ends on one node"},
		{"fattree:k=4", "h1,h2,1", "f:1: no CSV header"},
		{"fattree:k=4", "src,dst\nh1,h2\nedge1,h9", "f:3: switch edge1 has 2 hosts"},
		{"fattree:k=4", "src,dst\nh1,mv12", `f:2:…did you mean "vm12"?`},
		{"fattree:k=4", "src,dst,load\nh1,h2,-1", "f:2: load -1 is negative"},
		{"fattree:k=4", "src,dst,load\nh1,h2,1e308\nh1,h2,1e308", "f:2:…load +Inf"},
		{"fattree:k=4", "DEMANDS 1\nlabel src dest bw\nd 20 1 5", `f:3: there is no node "20"`},
		{"testdata/ring.gml", "src,dst\nOslo,None", "f:2: several nodes go by"},
		{"../examples/two-tenants.yaml", "src,dst\nred-app,blue-db", "f:2:…no endpoints in a common network"},
	} {
		f, _ := mustLoad(t, tc.network)
		_, err := parseDemands(&userfile.File{Name: "f", Text: tc.text}, f)
		wantError(t, err, tc.want)
	}
}

// FuzzDemands requires an error that names the file, or else some demands that fit the fabric.
func FuzzDemands(f *testing.F) {
	for _, data := range fixtures(f) {
		f.Add(data)
	}
	network, _ := mustLoad(f, "testdata/line.graph")
	f.Fuzz(func(t *testing.T, data []byte) {
		loaded := *network
		file, err := userfile.Decode("f", data)
		if err == nil {
			loaded.Demands, err = parseDemands(file, network)
		}
		if err != nil {
			wantError(t, err, "f:")
		} else if err := loaded.Validate(); err != nil || len(loaded.Demands) == 0 {
			t.Fatalf("got demands %v: %v", loaded.Demands, err)
		}
	})
}
