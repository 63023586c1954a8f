package code

import (
	"context"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func drawClos(t *rapid.T) *cabling {
	upTo := func(name string, most int) int { return rapid.IntRange(1, most).Draw(t, name) }
	if upTo("kind", 4) == 4 {
		return vl2(1+upTo("pods", 3), upTo("tors", 3), upTo("intermediates", 3))
	}
	tiers := make([]tier, upTo("tiers", 3))
	for i := range tiers {
		blocks := func() int { return 1 + upTo("blocks", 4-len(tiers)) }
		tiers[i] = tier{blocks, upTo("uplinks", 5-len(tiers)), 1}
	}
	tiers[upTo("doubled tier", len(tiers))-1].parallel = upTo("parallel", 2)
	return clos(upTo("hosts", 5), tiers...)
}

func TestClosOffersEveryPathAtOneRulePerPort(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		g := drawClos(t).graph(rapid.Uint64().Draw(t, "order"))
		b := mustAssign(t, g, Options{Paths: rapid.IntRange(0, 3).Draw(t, "paths")})
		if over := excess(g, b); over > 0 || len(b.Warnings) > 0 {
			t.Fatalf("%s: %d rules more than ports, warnings %q", b.Construction, over, b.Warnings)
		}
	})
}

func TestDamagedClosRoutes(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		c := drawClos(t)
		for range rapid.IntRange(0, min(6, len(c.cables))).Draw(t, "cuts") {
			c.cut(rapid.IntRange(0, len(c.cables)-1).Draw(t, "cable"))
		}
		anySwitch := rapid.IntRange(0, len(c.hosts)-1)
		for _, s := range rapid.SliceOfN(anySwitch, 0, 3).Draw(t, "hosts toggled") {
			c.hosts[s] = 1 - min(c.hosts[s], 1)
		}
		if ends := rapid.SliceOfNDistinct(anySwitch, 0, 2, rapid.ID).Draw(t, "stray cable"); len(ends) == 2 {
			c.mesh(ends[:1], ends[1:], 1)
		}
		g, opt := c.graph(rapid.Uint64().Draw(t, "order")), Options{Paths: rapid.IntRange(0, 2).Draw(t, "paths")}
		if len(g.terminals()) == 0 {
			t.Skip("no exits")
		}
		// On graphs this small another construction often wins, and would hide this one's faults.
		b := bestLayered(context.Background(), g, opt)
		if b == nil {
			t.Skip("no longer a Clos network")
		}
		checkBook(t, g, b, opt)
	})
}

func TestAnyTwoCutsStayWithinTheBound(t *testing.T) {
	for name, build := range map[string]func() *cabling{
		"fat tree":   func() *cabling { return fatTree(4) },
		"leaf-spine": func() *cabling { return leafSpine(4, 2) },
		"VL2":        func() *cabling { return vl2(3, 2, 2) },
	} {
		for first := range build().cables {
			for second := range first {
				c := build()
				c.cut(first)
				c.cut(second)
				g := c.graph(uint64(first + second))
				b := bestLayered(context.Background(), g, Options{})
				if b == nil {
					t.Fatalf("%s without cables %d and %d is not recognised", name, first, second)
				}
				checkBook(t, g, b, Options{})
				if over := excess(g, b); over > 1 {
					t.Errorf("%s without cables %d and %d: %d rules more than ports", name, first, second, over)
				}
			}
		}
	}
}

func TestUnusualHostsStayWithinTheBound(t *testing.T) {
	// The builder starts with a leaf and its aggregation switches, and adds cores after a pod.
	const leaf, aggregation, core = 0, 1, 6
	for name, hosts := range map[string]map[int]int{
		"empty leaf":          {leaf: 0},
		"host on aggregation": {aggregation: 1},
		"host on core":        {core: 1},
		"all three":           {leaf: 0, aggregation: 1, core: 1},
	} {
		c := fatTree(6)
		for s, n := range hosts {
			c.hosts[s] = n
		}
		g := c.graph(1)
		b := mustAssign(t, g, Options{})
		if over := excess(g, b); over > 1 || !strings.HasPrefix(b.Construction, "layered") {
			t.Errorf("%s: %s has %d rules more than ports", name, b.Construction, over)
		}
	}
}

func TestLargeFatTree(t *testing.T) {
	const k = 48
	g := fatTree(k).graph(1)
	b, err := Assign(context.Background(), g, Options{})
	if err != nil {
		t.Fatal(err)
	}
	if over := excess(g, b); over > 0 || len(b.Warnings) > 0 {
		t.Fatalf("%d rules more than ports, warnings %q", over, b.Warnings)
	}
	leaves := g.terminals()
	dist, count := shortestPaths(g, leaves[0])
	for _, src := range leaves {
		variants := offered(b, src, leaves[0])
		path := follow(t, g, b, src, leaves[0], variants[int(src)%len(variants)], k/2-1)
		if len(variants) != count[src] || len(path) != dist[src] {
			t.Fatalf("from %d: %d paths of %d hops, want %d of %d", src, len(variants), len(path), count[src], dist[src])
		}
	}
}

func TestFewPathsAreDisjointAndLoadEveryCable(t *testing.T) {
	type arc struct {
		from int32
		Arc
	}
	for name, c := range map[string]*cabling{"fat tree": fatTree(8), "VL2": vl2(4, 4, 4), "leaf-spine": leafSpine(16, 4)} {
		g := c.graph(2)
		b := mustAssign(t, g, Options{Paths: 2})
		load := map[arc]int{}
		for _, p := range appendPairs(nil, g.terminals(), g.terminals()) {
			taken := map[arc]bool{}
			for _, v := range offered(b, p.src, p.dst) {
				at := p.src
				for _, a := range follow(t, g, b, p.src, p.dst, v, 0) {
					if taken[arc{at, a}] {
						t.Fatalf("%s: both paths from %d to %d cross one cable", name, p.src, p.dst)
					}
					taken[arc{at, a}] = true
					load[arc{at, a}]++
					at = a.To
				}
			}
		}
		loads := slices.Sorted(maps.Values(load))
		if len(loads) != 2*len(c.cables) || loads[len(loads)-1] > 3*loads[0] {
			t.Errorf("%s: %d of %d arcs carry from %d to %d paths", name, len(loads), 2*len(c.cables), loads[0], loads[len(loads)-1])
		}
	}
}

func TestOneCutKeepsTheOtherLabels(t *testing.T) {
	for name, build := range map[string]func() *cabling{
		"fat tree": func() *cabling { return fatTree(4) },
		"VL2":      func() *cabling { return vl2(3, 2, 2) },
	} {
		before := mustAssign(t, build().graph(3), Options{})
		for cable := range build().cables {
			c := build()
			c.cut(cable)
			g := c.graph(3)
			after := mustAssign(t, g, Options{})
			for _, dst := range g.terminals() {
				old, now := before.Dests[dst], after.Dests[dst]
				if old.Base != now.Base || slices.ContainsFunc(now.Variants, func(v uint64) bool { return !slices.Contains(old.Variants, v) }) {
					t.Fatalf("%s without cable %d: switch %d has new labels", name, cable, dst)
				}
			}
		}
	}
}
