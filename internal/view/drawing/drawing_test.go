package drawing

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

// check fails unless every switch is in one mark, and every mark on the page and clear of the others.
func check(t rapid.TB, f *fabric.Fabric, d *Drawing) {
	marked, lined := make([]int, len(f.Nodes)), make([]int, len(f.Links))
	for i, mark := range d.Marks {
		if !(mark.W > 0 && mark.X >= mark.W/2 && mark.X+mark.W/2 <= Width && mark.Y >= mark.H/2 && mark.Y+mark.H/2 <= d.Height) {
			t.Fatalf("%+v is off a page of height %v", mark.Box, d.Height)
		}
		for _, node := range slices.Concat(mark.Nodes, mark.Hosts) {
			marked[node]++
			if d.MarkOf[node] != i || !mark.overlaps(Box{Point: d.At[node]}) {
				t.Fatalf("%s is at %v, and its mark at %+v", f.Nodes[node].Name, d.At[node], mark.Box)
			}
		}
		for _, other := range d.Marks[:i] {
			if hidden := mark.overlaps(other.Box); hidden && (!mark.Round && !other.Round || mark.minus(other.Point).length() < (mark.W+other.W)/2) {
				t.Fatalf("%+v hides %+v", mark.Box, other.Box)
			}
		}
	}
	for node, count := range marked {
		if count > 1 || count == 0 && (f.Nodes[node].Role == fabric.Switch || d.MarkOf[node] != -1) {
			t.Fatalf("%s is in %d marks", f.Nodes[node].Name, count)
		}
	}
	for _, bundle := range d.Bundles {
		for _, link := range bundle.Links {
			lined[link]++
			if !slices.Contains(bundle.Marks[:], d.MarkOf[f.Links[link].A.Node]) || !slices.Contains(bundle.Marks[:], d.MarkOf[f.Links[link].B.Node]) {
				t.Fatalf("link %d is in the line between other marks", link)
			}
		}
	}
	for i, link := range f.Links {
		if lined[i] > 1 || d.Shows(link) != (lined[i] == 1) || lined[i] == 0 && f.JoinsSwitches(link) && d.MarkOf[link.A.Node] != d.MarkOf[link.B.Node] {
			t.Fatalf("link %d is in %d lines", i, lined[i])
		}
	}
}

func TestAnyFabricIsDrawnWhole(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f := &fabric.Fabric{}
		switches, hosts := rapid.IntRange(1, 120).Draw(t, "switches"), rapid.IntRange(0, 80).Draw(t, "hosts")
		placed := rapid.Bool().Draw(t, "placed")
		for i := range switches + hosts {
			node := fabric.Node{Name: fmt.Sprint("n", i), Role: fabric.Role(min(i/switches, 1))}
			if placed && rapid.IntRange(0, 9).Draw(t, "known") < 8 {
				node.Position = &fabric.Position{Latitude: rapid.Float64Range(-90, 90).Draw(t, "north"), Longitude: rapid.Float64Range(-180, 180).Draw(t, "east")}
			}
			f.Nodes = append(f.Nodes, node)
		}
		ports := make([]fabric.Port, len(f.Nodes))
		join := func(a, b int) {
			ports[a], ports[b] = ports[a]+1, ports[b]+1
			if a != b {
				f.Links = append(f.Links, fabric.Link{A: fabric.End{Node: fabric.NodeID(a), Port: ports[a]}, B: fabric.End{Node: fabric.NodeID(b), Port: ports[b]}})
			}
		}
		// With spines, most draws are a Clos.
		spines := rapid.IntRange(0, min(switches-1, 6)).Draw(t, "spines")
		for node := spines; node < len(f.Nodes); node++ {
			if node < switches && spines > 0 {
				join(node, rapid.IntRange(0, spines-1).Draw(t, "spine"))
				continue
			}
			for range rapid.IntRange(0, 2).Draw(t, "cables") {
				join(node, rapid.IntRange(spines, switches-1).Draw(t, "far"))
			}
		}
		d := Of(f)
		check(t, f, d)
		if !reflect.DeepEqual(d, Of(f)) {
			t.Fatal("two drawings differ")
		}
	})
}

func TestMethodsAndBounds(t *testing.T) {
	for _, c := range []struct {
		source        string
		method        Method
		rows, bundles int
	}{
		{"fattree:k=4", Layers, 4, 48}, {"fattree:k=48", Layers, 4, 3 * 48}, {"leafspine:spines=8,leaves=500,hosts=1", Layers, 3, 24},
		{"vl2:da=4,di=4,t=2", Layers, 4, 24}, {"random:switches=30,links=50", Forces, 0, 50}, {"random:switches=1000,links=3000", Forces, 0, mostBundles},
		{"zoo/Kdl.graphml", Coordinates, 0, mostBundles}, {"zoo/Abilene.gml", Coordinates, 0, 14},
	} {
		t.Run(c.source, func(t *testing.T) {
			if c.method == Coordinates {
				c.source = testenv.Data(t, c.source)
			}
			f := testfabric.Load(t, c.source, 0)
			d := Of(f)
			check(t, f, d)
			rows := len(slices.CompactFunc(slices.Clone(d.Marks), func(a, b Mark) bool { return a.Y == b.Y }))
			if d.Method != c.method || c.method == Layers && rows != c.rows || len(d.Bundles) > c.bundles || len(d.Bundles) < c.bundles/2 {
				t.Errorf("%s, with %d rows and %d lines", d.Method, rows, len(d.Bundles))
			}
		})
	}
}

func TestAClosIsFoundWhateverItsOrderAndItsHosts(t *testing.T) {
	const cables = "links: [[a, x], [b, y], [c, x], [d, y], [x, top], [y, top]"
	for _, text := range []string{
		"switches: [top, a, b, c, d, x, y]\nhosts: [h1, h2, h3, h4]\n" + cables + ", [a, c], [h1, a], [h2, b], [h3, c], [h4, d]]",
		"switches: [top, a, b, c, d, x, y]\n" + cables + "]",
	} {
		f := testfabric.Parse(t, text)
		d, at := Of(f), map[string]Point{}
		for node, place := range d.At {
			at[f.Nodes[node].Name] = place
		}
		if d.Method != Layers || at["top"].Y >= at["x"].Y || at["x"].Y >= at["a"].Y || max(at["a"].X, at["c"].X) > min(at["b"].X, at["d"].X) {
			t.Errorf("%s: %v", d.Method, at)
		}
	}
}

func TestAMapHasNorthUpAndIsNotCutAtTheDateLine(t *testing.T) {
	f := testfabric.Parse(t, "switches: [tokyo, honolulu, seattle, unknown]\nlinks: [[tokyo, honolulu], [honolulu, seattle], [seattle, unknown], [unknown, tokyo]]")
	for i, at := range []fabric.Position{{Latitude: 35, Longitude: 139}, {Latitude: 21, Longitude: -157}, {Latitude: 47, Longitude: -122}} {
		f.Nodes[i].Position = &at
	}
	at := Of(f).At
	if at[0].X >= at[1].X || at[1].X >= at[2].X || at[2].Y >= at[0].Y || at[0].Y >= at[1].Y || math.Abs(at[3].X-(at[0].X+at[2].X)/2) > 1 {
		t.Errorf("got %v", at[:4])
	}
}

func TestForcesUntangleARing(t *testing.T) {
	const size = 60
	f := &fabric.Fabric{Nodes: make([]fabric.Node, size)}
	for i := range fabric.NodeID(size) {
		f.Links = append(f.Links, fabric.Link{A: fabric.End{Node: i, Port: 1}, B: fabric.End{Node: (i + 1) % size, Port: 2}})
	}
	d := Of(f)
	for i := range size {
		if next, opposite := d.At[i].minus(d.At[(i+1)%size]).length(), d.At[i].minus(d.At[(i+size/2)%size]).length(); 8*next > opposite {
			t.Fatalf("switch %d is %.0f from the next, and %.0f from the one opposite", i, next, opposite)
		}
	}
}

func TestNamesLoseOnlyWhatTheyCanSpare(t *testing.T) {
	for text, want := range map[string][]string{
		"switches: [a.example.net, b.example.org]": {"a", "b"}, "switches: [sw.fra, sw.ams]": {"sw.fra", "sw.ams"},
	} {
		if got := Of(testfabric.Parse(t, text)).Names[:2]; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestHostsThatAFileNamesAreDrawn(t *testing.T) {
	f := testfabric.Parse(t, "switches: [a, b]\nhosts: [h1, h2, h3]\nlinks: [[h1, a], [h2, a], [h3, b], [a, b]]")
	if d := Of(f); len(d.Marks) != 5 || len(d.Bundles) != 4 {
		t.Errorf("%d marks and %d lines", len(d.Marks), len(d.Bundles))
	}
}
