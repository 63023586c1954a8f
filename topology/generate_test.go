package topology

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// checkSimpleAndConnected returns the number of cables on each node.
func checkSimpleAndConnected(t rapid.TB, f *fabric.Fabric) []int {
	t.Helper()
	degrees := make([]int, len(f.Nodes))
	seen := map[[2]fabric.NodeID]bool{}
	for _, l := range f.Links {
		pair := [2]fabric.NodeID{min(l.A.Node, l.B.Node), max(l.A.Node, l.B.Node)}
		if seen[pair] {
			t.Fatalf("nodes %v have parallel links", pair)
		}
		seen[pair] = true
		degrees[l.A.Node]++
		degrees[l.B.Node]++
	}
	d := draft{Fabric: *f, file: &userfile.File{}}
	d.warnIfSplit()
	if len(d.file.Warnings) > 0 {
		t.Fatal(d.file.Warnings)
	}
	return degrees
}

// The cases with about 1000 hosts are those of Table 2 in the MINNIE paper, which does not count
// a forwarding server as a switch.
func TestGeneratorSizes(t *testing.T) {
	type degrees map[string]int
	for source, want := range map[string]struct {
		census
		degrees
	}{
		"fattree:k=2":                         {census{5, 2, 4}, degrees{"edge": 2, "agg": 2, "core": 2}},
		"FatTree: k = 6,":                     {census{45, 54, 108}, degrees{"edge": 6, "agg": 6, "core": 6}},
		"fattree:k=4,hosts=128":               {census{20, 1024, 32}, degrees{"edge": 130, "agg": 4, "core": 4}},
		"fattree:k=8,hosts=32":                {census{80, 1024, 256}, degrees{"edge": 36, "agg": 8, "core": 8}},
		"fattree:k=16":                        {census{320, 1024, 2048}, degrees{"edge": 16, "agg": 16, "core": 16}},
		"fattree:k=32":                        {census{1280, 8192, 16384}, degrees{"edge": 32, "agg": 32, "core": 32}},
		"leafspine:spines=2,leaves=3,hosts=4": {census{5, 12, 6}, degrees{"leaf": 6, "spine": 3}},
		"vl2:da=16,di=16,t=14":                {census{88, 896, 256}, degrees{"tor": 16, "agg": 16, "int": 16}},
		"vl2:da=8,di=8,t=64":                  {census{28, 1024, 64}, degrees{"tor": 66, "agg": 8, "int": 8}},
		"vl2:da=6,di=4,t=1":                   {census{13, 6, 24}, degrees{"tor": 3, "agg": 6, "int": 4}},
		"dcell:n=3,l=0":                       {census{1 + 3, 3, 3}, degrees{"srv": 2, "sw": 3}},
		"dcell:n=32,l=1":                      {census{33 + 1056, 1056, 1584}, degrees{"srv": 3, "sw": 32}},
		"dcell:n=5,l=2":                       {census{186 + 930, 930, 1860}, degrees{"srv": 4, "sw": 5}},
		"bcube:n=32,l=1":                      {census{64 + 1024, 1024, 2048}, degrees{"srv": 3, "sw": 32}},
		"bcube:n=10,l=2":                      {census{300 + 1000, 1000, 3000}, degrees{"srv": 4, "sw": 10}},
		"bcube:n=6,l=3":                       {census{864 + 1296, 1296, 5184}, degrees{"srv": 5, "sw": 6}},
	} {
		t.Run(source, func(t *testing.T) {
			f, warnings := mustLoad(t, source)
			if got := censusOf(f); got != want.census || len(f.Endpoints) != got.hosts || len(warnings) > 0 {
				t.Errorf("got %+v, %d endpoints and warnings %q; want %+v", got, len(f.Endpoints), warnings, want.census)
			}
			want.degrees["h"] = 1
			for id, degree := range checkSimpleAndConnected(t, f) {
				name := f.Nodes[id].Name
				if expected := want.degrees[strings.TrimRight(name, "0123456789")]; degree != expected {
					t.Fatalf("%s has %d cables, want %d", name, degree, expected)
				}
			}
		})
	}
}

func TestFatTreeCoreReachesEveryPod(t *testing.T) {
	f, _ := mustLoad(t, "fattree:k=4")
	wantList(t, slices.DeleteFunc(linksOf(f), func(l string) bool { return !strings.Contains(l, "core3") }),
		"agg2:3:p3 core3:1:p1 0", "agg4:3:p3 core3:2:p2 0", "agg6:3:p3 core3:3:p3 0", "agg8:3:p3 core3:4:p4 0")
}

func TestRandomGraphIsSimpleAndConnected(t *testing.T) {
	testenv.Property(t, func(rt *rapid.T) {
		n := rapid.IntRange(1, 30).Draw(rt, "switches")
		links := rapid.IntRange(n-1, n*(n-1)/2).Draw(rt, "links")
		f, _, err := Load(fmt.Sprintf("random:switches=%d,links=%d,seed=%d", n, links, rapid.Uint16().Draw(rt, "seed")))
		if err != nil || censusOf(f) != (census{n, n, links}) {
			rt.Fatalf("got %+v, %v", f, err)
		}
		checkSimpleAndConnected(rt, f)
	})
}

func TestRandomGraphFollowsItsSeed(t *testing.T) {
	links := func(suffix string) []string {
		f, _ := mustLoad(t, "random:switches=20,links=40"+suffix)
		return linksOf(f)
	}
	wantList(t, links(""), links(",seed=1")...)
	if slices.Equal(links(""), links(",seed=2")) {
		t.Error("two seeds give the same graph")
	}
}

func TestGeneratorErrors(t *testing.T) {
	for source, want := range map[string]string{
		"fattree":                       "k is missing…fattree:k=4",
		"fattree:k=3":                   "fattree:k=3: k must be even",
		"fattree:k=four":                `k is "four"`,
		"fattree:k=4,hosts=0":           "1 or more",
		"fattree:k=4,k=6":               "given twice",
		"fattree:k=4,host=2":            `no parameter "host": use k, hosts`,
		"fatree:k=4":                    `did you mean "fattree"?`,
		"fattree:k=9223372036854775806": "over the limit",
		"leafspine:spines=1,leaves=1,hosts=40000":      "port 32768 of leaf1 is out of range",
		"leafspine:spines=99999,leaves=99999,hosts=99": "over the limit",
		"vl2:da=4,di=3,t=1":                            "must be even",
		"bcube:n=1,l=1":                                "2 or more",
		"bcube:n=2,l=99999999999":                      "over the limit",
		"dcell:n=1,l=99999999999":                      "over the limit",
		"random:switches=5,links=3":                    "from 4…to 10",
		"missing.yaml":                                 "missing.yaml: no such file",
		"testdata":                                     "testdata: is a directory",
	} {
		_, _, err := Load(source)
		wantError(t, err, want)
	}
}

func BenchmarkLoadFatTree48(b *testing.B) {
	for b.Loop() {
		mustLoad(b, "fattree:k=48")
	}
}
