package code

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

// drawGraph returns a graph that may have several components, parallel cables and switches
// without exits.
func drawGraph(t *rapid.T, switches int) Graph {
	n := rapid.IntRange(1, switches).Draw(t, "switches")
	c := &cabling{hosts: rapid.SliceOfN(rapid.IntRange(0, 3), n, n).Draw(t, "hosts")}
	// Drawn numbers favour small values, which would make every graph a star.
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "wiring"), 0))
	for range n * rapid.IntRange(0, 4).Draw(t, "mean degree") / 2 {
		if a, b := random.IntN(n), random.IntN(n); a != b {
			c.cables = append(c.cables, [2]int{a, b})
		}
	}
	return c.graph(rapid.Uint64().Draw(t, "order"))
}

func loadGraph(t *testing.T, source string) Graph {
	t.Helper()
	f := testfabric.Load(t, source, 0)
	var g Graph
	number := map[fabric.NodeID]int32{}
	for id, node := range f.Nodes {
		if node.Role == fabric.Switch {
			number[fabric.NodeID(id)] = int32(len(g.Arcs))
			g.Arcs = append(g.Arcs, nil)
			g.Exits = append(g.Exits, nil)
		}
	}
	for _, link := range f.Links {
		for _, ends := range [][2]fabric.End{{link.A, link.B}, {link.B, link.A}} {
			s, isSwitch := number[ends[0].Node]
			if to, ok := number[ends[1].Node]; isSwitch && ok {
				g.Arcs[s] = append(g.Arcs[s], Arc{Port: ends[0].Port, To: to})
			} else if isSwitch {
				g.Exits[s] = append(g.Exits[s], ends[0].Port)
			}
		}
	}
	return g
}

func TestAnyGraphRoutes(t *testing.T) {
	testenv.PropertyFew(t, 50, func(t *rapid.T) {
		opt := Options{Paths: rapid.IntRange(0, 3).Draw(t, "paths"), Seed: rapid.Uint64().Draw(t, "seed")}
		mustAssign(t, drawGraph(t, 24), opt)
	})
}

// mustSearch returns a checked book of the search alone.
func mustSearch(t rapid.TB, g Graph, paths int, steps int64) *Book {
	t.Helper()
	opt := Options{Paths: paths, Progress: func(float64) {}}
	b, err := general(context.Background(), g, opt, steps)
	if err != nil {
		t.Fatal(err)
	}
	checkBook(t, g, b, opt)
	return b
}

func TestSearchAloneRoutes(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		g := drawGraph(t, 80)
		if len(g.terminals()) == 0 {
			t.Skip("no exits")
		}
		mustSearch(t, g, rapid.IntRange(0, 3).Draw(t, "paths"), minSteps/50)
	})
}

func TestZooTables(t *testing.T) {
	for name, most := range map[string]int{"Geant2012": 12, "GtsCe": 12, "Colt": 20, "Cogentco": 12} {
		t.Run(name, func(t *testing.T) {
			if rules := largest(mustAssign(t, loadGraph(t, testenv.Data(t, "zoo/"+name+".graphml")), Options{Paths: 1})) + 1; rules > most {
				t.Errorf("%d rules with the flood rule, want at most %d", rules, most)
			}
		})
	}
}

// The whole search takes seconds, and a small part of it is enough for this bound.
func TestTheLargestZooNetwork(t *testing.T) {
	testenv.Slow(t)
	const most = 13
	g := loadGraph(t, testenv.Data(t, "zoo/Kdl.graphml"))
	if rules := largest(mustSearch(t, g, 1, maxSteps/10)) + 1; rules > most {
		t.Errorf("%d rules with the flood rule, want at most %d", rules, most)
	}
}

func TestZooOffersEveryPath(t *testing.T) {
	testenv.Slow(t)
	for _, name := range []string{"Abilene", "Geant2012", "GtsCe"} {
		t.Run(name, func(t *testing.T) {
			if b := mustAssign(t, loadGraph(t, testenv.Data(t, "zoo/"+name+".graphml")), Options{}); len(b.Warnings) > 0 {
				t.Errorf("warnings %q", b.Warnings)
			}
		})
	}
}

func TestTooManyPathsKeepEveryNextHop(t *testing.T) {
	g := torus(8).graph(1)
	b := mustAssign(t, g, Options{})
	if len(b.Warnings) == 0 {
		t.Error("no warning")
	}
	for _, dst := range g.terminals() {
		dist, _ := shortestPaths(g, dst)
		for _, src := range g.terminals() {
			used := map[Arc]bool{}
			for _, v := range offered(b, src, dst) {
				if path := follow(t, g, b, src, dst, v, 0); len(path) > 0 {
					used[path[0]] = true
				}
			}
			for _, arc := range g.Arcs[src] {
				if dist[arc.To] < dist[src] && !used[arc] {
					t.Fatalf("no path from %d to %d starts on port %d", src, dst, arc.Port)
				}
			}
		}
	}
}

func TestFewBitsStillRoute(t *testing.T) {
	c := torus(6)
	c.hosts[0] = 30_000
	for _, method := range []Method{Best, Greedy} {
		mustAssign(t, c.graph(1), Options{Method: method})
	}
}

func TestResultsRepeatAndProgressRises(t *testing.T) {
	g := loadGraph(t, "random:switches=36,links=70")
	for _, method := range []Method{Best, Greedy} {
		var done []float64
		first := mustAssign(t, g, Options{Method: method, Seed: 7})
		second := mustAssign(t, g, Options{Method: method, Seed: 7, Progress: func(d float64) { done = append(done, d) }})
		if diff := cmp.Diff(first, second, cmpopts.IgnoreUnexported(Book{})); diff != "" {
			t.Errorf("%s differs between runs:\n%s", first.Construction, diff)
		}
		if len(done) < 3 || !slices.IsSorted(done) || done[len(done)-1] != 1 {
			t.Errorf("%s reported the progress %v", first.Construction, done)
		}
	}
}

func TestCancelMidway(t *testing.T) {
	for _, method := range []Method{Best, Greedy} {
		ctx, cancel := context.WithCancel(context.Background())
		_, err := Assign(ctx, torus(10).graph(1), Options{Method: method, Paths: 1, Progress: func(float64) { cancel() }})
		cancel()
		if !errors.Is(err, context.Canceled) {
			t.Errorf("method %d: got %v", method, err)
		}
	}
}
