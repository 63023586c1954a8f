package portstack_test

import (
	"context"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/portstack"
)

// line returns switches 0 to n-1 in a row.
func line(n int) *builder {
	b := &builder{}
	for i := range n {
		if sw := b.node(fabric.Switch, 0); i > 0 {
			b.cable(sw-1, sw, 0)
		}
	}
	return b
}

// fill returns options under which these switches have no room.
func (b *builder) fill(switches ...fabric.NodeID) portstack.Options {
	for _, sw := range switches {
		b.Nodes[sw].TableSize = 1
	}
	return portstack.Options{Reserved: func(fabric.NodeID) int { return 1 }}
}

func (b *builder) wire(t *testing.T, opt portstack.Options) wire {
	return wire{t, &b.Fabric, cabling.New(&b.Fabric), portstack.NewRouter(&b.Fabric, opt)}
}

// carry adds a flow, and returns the hops that its frames take.
func (w wire) carry(src, dst fabric.NodeID, load float64) []portstack.Hop {
	w.t.Helper()
	if err := w.router.Add(fabric.Demand{Src: src, Dst: dst, Load: load}); err != nil {
		w.t.Fatal(err)
	}
	j := w.send(src, dst, 0, []portstack.Step{w.router.First(src, dst)})
	if !slices.Equal(j.delivered, []fabric.NodeID{dst}) {
		w.t.Fatalf("a frame for %d reached %v", dst, j.delivered)
	}
	return j.hops
}

func contacts(route []portstack.Hop) (switches []fabric.NodeID) {
	for _, h := range route {
		if h.Contact {
			switches = append(switches, h.Node)
		}
	}
	return switches
}

func TestCodesTakeOnlyTheBitsTheyNeed(t *testing.T) {
	for ports, want := range map[int]int{2: 2, 3: 2, 4: 3, 15: 4, 16: 5, 48: 6, 4094: 12, 4095: 0} {
		b := line(1)
		for range ports {
			b.host(0)
		}
		w := b.wire(t, portstack.Options{})
		if codes, bits := w.router.Codes(0); bits != want || (len(codes) == ports) != (want > 0) {
			t.Errorf("%d ports have %d codes of %d bits, want %d bits", ports, len(codes), bits, want)
		}
		if route := w.carry(1, fabric.NodeID(ports), 1); route[1].Contact != (want == 0) {
			t.Errorf("with %d ports, the route is %v", ports, route)
		}
	}
}

func TestAStackIsNeverAllOnes(t *testing.T) {
	// Each switch has three ports and the way on is the third, so six codes would make 4095.
	b := line(8)
	for sw := range fabric.NodeID(8) {
		b.host(sw)
	}
	w := b.wire(t, portstack.Options{Placement: portstack.MaxHop})
	if got := contacts(w.carry(9, 15, 1)); !slices.Equal(got, []fabric.NodeID{6}) || w.router.First(9, 15).VID != 1023 {
		t.Errorf("the contacts are %v, after %+v", got, w.router.First(9, 15))
	}
}

func TestLongRoutesTakeTheFewestEntries(t *testing.T) {
	b := line(700)
	src, dst := b.host(0), b.host(699)
	// A stack spans six switches with two ports, so every seventh is a contact.
	if got := len(contacts(b.wire(t, portstack.Options{}).carry(src, dst, 1))); got != 100 {
		t.Errorf("%d contacts, want 100", got)
	}
}

func TestEntriesSpreadWithoutALimit(t *testing.T) {
	b := line(7)
	src := b.host(0)
	for range 7 {
		b.host(6)
	}
	w := b.wire(t, portstack.Options{})
	for i := range fabric.NodeID(7) {
		w.carry(src, src+1+i, 1)
	}
	for sw := range fabric.NodeID(7) {
		if n := len(w.router.Entries(sw)); n > 2 {
			t.Errorf("switch %d holds %d of the 7 entries", sw, n)
		}
	}
}

func TestALongerRouteServesWhenTheShortestHasNoRoom(t *testing.T) {
	b := line(20)
	b.cable(19, 0, 0)
	src, dst := b.host(0), b.host(8)
	w := b.wire(t, b.fill(0, 1, 2, 3, 4, 5, 6, 7, 8))
	if route := w.carry(src, dst, 1); len(route) != 14 || w.router.Stats().MaxStretch != 13.0/9 {
		t.Errorf("got %v, and %+v", route, w.router.Stats())
	}
	w.router.SetLink(19, false)
	if err := w.router.Add(fabric.Demand{Src: dst, Dst: src}); !errors.Is(err, portstack.ErrTableFull) {
		t.Errorf("with the long way down: %v", err)
	}
}

func TestCapacity(t *testing.T) {
	b := line(2)
	b.Links[0].Capacity = 2
	b.cable(0, 1, 2)
	near, far := []fabric.NodeID{b.host(0), b.host(0), b.host(0)}, b.host(1)
	for soft, want := range map[bool]error{false: portstack.ErrNoCapacity, true: nil} {
		w := b.wire(t, portstack.Options{SoftCapacity: soft})
		if w.carry(near[0], far, 2)[1].Port == w.carry(near[1], far, 2)[1].Port {
			t.Error("two flows share one of two parallel cables")
		}
		if err := w.router.Add(fabric.Demand{Src: near[2], Dst: far, Load: 1}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		if got := w.router.Stats().PeakUtilisation; got > 1 != soft {
			t.Errorf("the peak utilisation is %g", got)
		}
	}
}

func TestTheMostSpecificWaypointHolds(t *testing.T) {
	b := line(4)
	h1, h2, h3 := b.host(0), b.host(0), b.host(0)
	b.Waypoints = []fabric.Waypoint{{Src: fabric.AnyNode, Dst: fabric.AnyNode, Via: 1}, {Src: h1, Dst: fabric.AnyNode, Via: 2}, {Src: h1, Dst: h2, Via: 3}}
	w := b.wire(t, portstack.Options{})
	for p, via := range map[pair]fabric.NodeID{{h2, h3}: 1, {h1, h3}: 2, {h1, h2}: 3} {
		if got := contacts(w.carry(p[0], p[1], 1)); !slices.Equal(got, []fabric.NodeID{via}) || !w.router.Entries(via)[0].Out[0].Back {
			t.Errorf("%v has contacts %v, want it to turn back at %d", p, got, via)
		}
	}
}

func TestALongWayOutAndBack(t *testing.T) {
	for _, placement := range []portstack.Placement{portstack.Optimal, portstack.MaxHop, portstack.PerHop} {
		b := line(200)
		src, dst := b.host(0), b.host(0)
		b.Waypoints = []fabric.Waypoint{{Src: src, Dst: dst, Via: 199}}
		got := contacts(b.wire(t, portstack.Options{Placement: placement}).carry(src, dst, 1))
		slices.Sort(got)
		if len(slices.Compact(got)) != len(got) {
			t.Errorf("placement %d has a switch as a contact twice", placement)
		}
	}
}

func TestATreeAvoidsBranchingAtAFullSwitch(t *testing.T) {
	b := line(3)
	side := b.node(fabric.Switch, 0)
	b.cable(1, side, 0)
	b.cable(2, side, 0)
	src, members := b.host(0), []fabric.NodeID{b.host(2), b.host(side)}
	for branch, opt := range map[fabric.NodeID]portstack.Options{1: {}, 2: b.fill(1)} {
		w := b.wire(t, opt)
		if err := w.router.AddTree(1, src, members); err != nil {
			t.Fatal(err)
		}
		if _, got := w.router.Tree(1); !slices.Equal(got, []fabric.NodeID{branch}) {
			t.Errorf("the contacts are %v, want %d", got, branch)
		}
		if err := w.router.AddTree(1, src, members); !errors.Is(err, portstack.ErrBadTree) {
			t.Errorf("a second tree with one ID: %v", err)
		}
	}
}

func TestBadDemands(t *testing.T) {
	b := line(1)
	h1, h2 := b.host(0), b.host(0)
	r := portstack.NewRouter(&b.Fabric, portstack.Options{})
	for _, d := range []fabric.Demand{{Src: h1, Dst: h1}, {Src: h1, Dst: 0}, {Src: -1, Dst: h1}, {Src: h1, Dst: 9}, {Src: h1, Dst: h2, Load: math.NaN()}} {
		if err := r.Add(d); !errors.Is(err, portstack.ErrBadDemand) {
			t.Errorf("%v: %v", d, err)
		}
	}
}

func TestRestoreRefusesWhatDoesNotFit(t *testing.T) {
	b := line(8)
	d := fabric.Demand{Src: b.host(0), Dst: b.host(7), Load: 2}
	good := b.wire(t, portstack.Options{Placement: portstack.MaxHop}).carry(d.Src, d.Dst, 1)
	edit := func(i int, h portstack.Hop) []portstack.Hop { return slices.Replace(slices.Clone(good), i, i+1, h) }
	refuses := func(why string, want error, route []portstack.Hop, opt portstack.Options) {
		r := portstack.NewRouter(&b.Fabric, opt)
		if err := r.Restore(d, route); !errors.Is(err, want) || r.Changed() != nil || r.Route(d.Src, d.Dst) != nil {
			t.Errorf("%s: got %v, want %v and no change", why, err, want)
		}
	}
	for why, route := range map[string][]portstack.Hop{
		"empty":      nil,
		"short":      good[:4],
		"no node":    edit(2, portstack.Hop{Node: 99, Port: 2}),
		"no port":    edit(2, portstack.Hop{Node: 1, Port: fabric.LocalPort}),
		"no contact": edit(7, portstack.Hop{Node: 6, Port: 2}),
		"loop":       slices.Insert(slices.Clone(good), 2, portstack.Hop{Node: 1, Port: 1, Contact: true}, good[1]),
	} {
		refuses(why, portstack.ErrBadRoute, route, portstack.Options{})
	}
	refuses("full table", portstack.ErrTableFull, good, b.fill(6))
	b.Links[0].Capacity = 1
	refuses("thin cable", portstack.ErrNoCapacity, good, portstack.Options{})
	b.Waypoints = []fabric.Waypoint{{Src: d.Src, Dst: d.Dst, Via: 2}}
	refuses("new waypoint", portstack.ErrBadRoute, good, portstack.Options{})
}

func TestAddAllIsEvenAndRepeats(t *testing.T) {
	f := testfabric.Load(t, "fattree:k=8", 0)
	demands := testfabric.AllPairs(f)
	var tables [2][][]portstack.Entry
	for run := range tables {
		r := portstack.NewRouter(f, portstack.Options{Seed: 7})
		if refused, err := r.AddAll(t.Context(), demands, nil); refused != nil || err != nil {
			t.Fatal(refused, err)
		}
		// Four hosts send to 124 others over the four uplinks of their switch.
		if stats := r.Stats(); stats.Flows != len(demands) || stats.MaxStretch != 1 || stats.PeakLoad > 1.1*124 {
			t.Errorf("got %+v", stats)
		}
		for _, sw := range r.Changed() {
			tables[run] = append(tables[run], r.Entries(sw))
		}
	}
	if !cmp.Equal(tables[0], tables[1]) {
		t.Error("one seed gave two results")
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := portstack.NewRouter(f, portstack.Options{}).AddAll(ctx, demands, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancelling: %v", err)
	}
}

func BenchmarkAddAll(b *testing.B) {
	f := testfabric.Load(b, "fattree:k=16", 0)
	demands := testfabric.AllPairs(f)
	for b.Loop() {
		r := portstack.NewRouter(f, portstack.Options{})
		if _, err := r.AddAll(b.Context(), demands, nil); err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(r.Stats().PeakLoad, "peak-load")
	}
}
