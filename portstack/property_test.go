package portstack_test

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/portstack"
)

type pair = [2]fabric.NodeID

// world is a router, and what it ought to hold.
type world struct {
	wire
	opt       portstack.Options
	terminals []fabric.NodeID
	// roomy is set if no table or link has a limit.
	roomy   bool
	down    map[int]bool
	flows   map[pair]float64
	routes  map[pair][]portstack.Hop
	sources map[portstack.TreeID]fabric.NodeID
	members map[portstack.TreeID][]fabric.NodeID
	shown   [][]portstack.Entry
}

func drawWorld(t *rapid.T) *world {
	w := &world{
		roomy: rapid.Bool().Draw(t, "roomy"), down: map[int]bool{}, flows: map[pair]float64{}, routes: map[pair][]portstack.Hop{},
		sources: map[portstack.TreeID]fabric.NodeID{}, members: map[portstack.TreeID][]fabric.NodeID{},
	}
	limit := func(most int) int {
		if w.roomy {
			return 0
		}
		return rapid.IntRange(0, most).Draw(t, "limit")
	}
	var b builder
	switches := rapid.IntRange(1, 16).Draw(t, "switches")
	anySwitch := rapid.Map(rapid.IntRange(0, switches-1), func(i int) fabric.NodeID { return fabric.NodeID(i) })
	for i := range switches {
		sw := b.node(fabric.Switch, limit(3))
		if i > 0 {
			b.cable(sw, max(0, sw-1-fabric.NodeID(rapid.IntRange(0, 2).Draw(t, "skip"))), float64(limit(6)))
		}
		if rapid.IntRange(0, 4).Draw(t, "bare") == 4 {
			b.Endpoints = append(b.Endpoints, fabric.Endpoint{Node: sw})
			w.terminals = append(w.terminals, sw)
		}
	}
	for range rapid.IntRange(0, 12).Draw(t, "chords") {
		if x, y := anySwitch.Draw(t, "a"), anySwitch.Draw(t, "b"); x != y {
			b.cable(x, y, float64(limit(6)))
		}
	}
	w.terminals = append(w.terminals, b.host(0), b.host(fabric.NodeID(switches-1)))
	for range rapid.IntRange(0, 6).Draw(t, "hosts") {
		w.terminals = append(w.terminals, b.host(rapid.SliceOfN(anySwitch, 1, 2).Draw(t, "uplinks")...))
	}
	for range rapid.IntRange(0, 2).Draw(t, "racks") {
		for sw, n := anySwitch.Draw(t, "rack"), rapid.IntRange(1, 70).Draw(t, "size"); n > 0; n-- {
			b.host(sw)
		}
	}
	if rapid.Bool().Draw(t, "waypoint") {
		b.Waypoints = []fabric.Waypoint{{Src: fabric.AnyNode, Dst: rapid.SampledFrom(w.terminals).Draw(t, "guarded"), Via: anySwitch.Draw(t, "via")}}
	}
	w.opt = portstack.Options{
		Placement: rapid.SampledFrom([]portstack.Placement{portstack.Optimal, portstack.Optimal, portstack.MaxHop, portstack.PerHop}).Draw(t, "placement"),
		Reserved:  func(sw fabric.NodeID) int { return int(sw) % 2 },
	}
	w.wire = wire{t, &b.Fabric, cabling.New(&b.Fabric), portstack.NewRouter(&b.Fabric, w.opt)}
	w.shown = make([][]portstack.Entry, switches)
	return w
}

func (w *world) via(p pair) (fabric.NodeID, bool) {
	if len(w.f.Waypoints) == 0 {
		return 0, false
	}
	return w.f.Waypoints[0].Via, w.f.Waypoints[0].Dst == p[1] && w.f.Waypoints[0].Via != p[0]
}

func (w *world) add(t *rapid.T) {
	p := pair(rapid.SliceOfNDistinct(rapid.SampledFrom(w.terminals), 2, 2, rapid.ID).Draw(t, "pair"))
	load := float64(rapid.IntRange(0, 3).Draw(t, "load"))
	err := w.router.Add(fabric.Demand{Src: p[0], Dst: p[1], Load: load})
	if _, had := w.flows[p]; had {
		return
	}
	shortest, reached := w.distances(p[0], w.down)[p[1]]
	via, diverted := w.via(p)
	if diverted {
		before, there := w.distances(p[0], w.down)[via]
		after, back := w.distances(via, w.down)[p[1]]
		shortest, reached = before+after, there && back
	}
	if errors.Is(err, portstack.ErrUnreachable) == reached || err != nil && reached && w.roomy && !diverted {
		t.Fatalf("%v: %v, though reachable is %t", p, err, reached)
	}
	if err != nil {
		return
	}
	w.flows[p] = load
	w.routes[p] = w.router.Route(p[0], p[1])
	if links := w.walk(p).links; w.roomy && len(links) != shortest && !diverted || slices.ContainsFunc(links, func(l int) bool { return w.down[l] }) {
		t.Fatalf("%v takes links %v, and the shortest route has %d", p, links, shortest)
	}
}

func (w *world) walk(p pair) journey {
	return w.send(p[0], p[1], 0, []portstack.Step{w.router.First(p[0], p[1])})
}

func (w *world) walkTree(id portstack.TreeID) journey {
	first, _ := w.router.Tree(id)
	return w.send(w.sources[id], fabric.AnyNode, id, first)
}

func (w *world) remove(p pair) {
	w.router.Remove(p[0], p[1])
	delete(w.flows, p)
}

func (w *world) removeTree(id portstack.TreeID) {
	w.router.RemoveTree(id)
	delete(w.sources, id)
}

func (w *world) replaceTree(t *rapid.T) {
	id := portstack.TreeID(rapid.IntRange(1, 3).Draw(t, "tree"))
	w.removeTree(id)
	src, members := rapid.SampledFrom(w.terminals).Draw(t, "src"), rapid.SliceOfN(rapid.SampledFrom(w.terminals), 0, 8).Draw(t, "members")
	if err := w.router.AddTree(id, src, members); err != nil {
		if w.roomy || !errors.Is(err, portstack.ErrTableFull) {
			t.Fatal(err)
		}
		return
	}
	distance := w.distances(src, w.down)
	slices.Sort(members)
	w.sources[id] = src
	w.members[id] = slices.DeleteFunc(slices.Compact(members), func(m fabric.NodeID) bool { return distance[m] == 0 })
	for _, h := range w.walkTree(id).hops {
		if p := w.plugs.At(h.Node, h.Port); p != nil && (w.down[p.Arc/2] || w.roomy && distance[p.Far.Node] != distance[h.Node]+1) {
			t.Fatalf("hop %+v is on no shortest working route", h)
		}
	}
}

func (w *world) toggleLink(t *rapid.T) {
	link := rapid.IntRange(0, len(w.f.Links)-1).Draw(t, "link")
	w.down[link] = !w.down[link]
	flows, trees := w.router.SetLink(link, !w.down[link])
	for p := range w.flows {
		if crosses := slices.Contains(w.walk(p).links, link); crosses != slices.Contains(flows, p) {
			t.Fatalf("flow %v crosses link %d: %t; got %v", p, link, crosses, flows)
		} else if crosses {
			w.remove(p)
		}
	}
	for id := range w.sources {
		if crosses := slices.Contains(w.walkTree(id).links, link); crosses != slices.Contains(trees, id) {
			t.Fatalf("tree %d crosses link %d: %t; got %v", id, link, crosses, trees)
		} else if crosses {
			w.removeTree(id)
		}
	}
}

// checkFlows returns the number of entries that the flows need.
func (w *world) checkFlows(t *rapid.T) (entries int) {
	restored, loads := portstack.NewRouter(w.f, w.opt), map[int]float64{}
	for p, load := range w.flows {
		j := w.walk(p)
		if !slices.Equal(j.delivered, p[1:]) || !slices.Equal(j.hops, w.routes[p]) || !slices.Equal(j.hops, w.router.Route(p[0], p[1])) {
			t.Fatalf("flow %v went %+v, and its route was %v", p, j, w.routes[p])
		}
		if via, ok := w.via(p); ok && !slices.ContainsFunc(j.hops, func(h portstack.Hop) bool { return h.Node == via && h.Contact }) {
			t.Fatalf("route %v misses its waypoint", j.hops)
		}
		if err := restored.Restore(fabric.Demand{Src: p[0], Dst: p[1], Load: load}, j.hops); err != nil || restored.First(p[0], p[1]) != w.router.First(p[0], p[1]) {
			t.Fatalf("restoring %v: %v", j.hops, err)
		}
		for _, h := range j.hops {
			if h.Contact {
				entries++
			}
			if plug := w.plugs.At(h.Node, h.Port); plug != nil {
				loads[plug.Arc] += load
			}
		}
	}
	for arc, load := range loads {
		if capacity := w.f.Links[arc/2].Capacity; capacity > 0 && load > capacity {
			t.Fatalf("arc %d carries %g of %g", arc, load, capacity)
		}
	}
	return entries
}

func (w *world) checkTrees(t *rapid.T) (entries int) {
	for id := range w.sources {
		j := w.walkTree(id)
		slices.Sort(j.delivered)
		if !slices.Equal(j.delivered, w.members[id]) {
			t.Fatalf("tree %d reaches %v, want %v", id, j.delivered, w.members[id])
		}
		_, contacts := w.router.Tree(id)
		entries += len(contacts)
		// above is the place in contacts of the last one on the way to each node.
		above := map[fabric.NodeID]int{w.sources[id]: -1}
		for _, h := range j.hops {
			last := above[h.Node]
			if h.Contact {
				last = slices.Index(contacts, h.Node)
				if last <= above[h.Node] {
					t.Fatalf("switch %d is out of order in %v", h.Node, contacts)
				}
			}
			if p := w.plugs.At(h.Node, h.Port); p != nil {
				above[p.Far.Node] = last
			}
		}
	}
	return entries
}

func (w *world) check(t *rapid.T) {
	stray, changed := -w.checkFlows(t)-w.checkTrees(t), w.router.Changed()
	for i := range w.shown {
		sw := fabric.NodeID(i)
		entries := w.router.Entries(sw)
		if size := w.f.Nodes[sw].TableSize; size > 0 && len(entries)+w.opt.Reserved(sw) > size {
			t.Fatalf("switch %d of size %d holds %v", sw, size, entries)
		}
		if cmp.Equal(entries, w.shown[sw]) == slices.Contains(changed, sw) {
			t.Fatalf("switch %d went from %v to %v, and Changed gives %v", sw, w.shown[sw], entries, changed)
		}
		w.shown[sw], stray = entries, stray+len(entries)
	}
	if stray != 0 || w.router.Stats().Flows != len(w.flows) {
		t.Fatalf("%d stray entries, and %+v for %d flows", stray, w.router.Stats(), len(w.flows))
	}
}

func TestEveryFrameArrivesWithinTheLimits(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		w := drawWorld(t)
		t.Repeat(map[string]func(*rapid.T){
			"": w.check, "add": w.add, "add more": w.add, "tree": w.replaceTree, "link": w.toggleLink,
			"remove": func(t *rapid.T) {
				if pairs := slices.SortedFunc(maps.Keys(w.flows), func(a, b pair) int { return slices.Compare(a[:], b[:]) }); len(pairs) > 0 {
					w.remove(rapid.SampledFrom(pairs).Draw(t, "flow"))
				}
			},
		})
	})
}
