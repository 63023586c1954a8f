package wildcard

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/topology"
)

func reserveOne(fabric.NodeID) int { return 1 }

func TestSmallFatTreeRoutesAllPairsInAnyOrder(t *testing.T) {
	for _, c := range []struct {
		size       int
		noPrefixes bool
	}{{8, false}, {15, false}, {20, false}, {30, false}, {15, true}, {20, true}, {30, true}} {
		f, opt := testfabric.Load(t, "fattree:k=4", c.size), Options{NoPrefixes: c.noPrefixes, Reserved: reserveOne}
		testenv.PropertyFew(t, 20, func(t *rapid.T) {
			// Drawn permutations stay close to the sorted order, which a shuffle never is.
			order := rapid.Permutation(testfabric.AllPairs(f)).Draw(t, "order")
			shuffled := order[:rapid.IntRange(0, 2).Draw(t, "shuffled halves")*len(order)/2]
			rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)).Shuffle(len(shuffled), func(i, j int) { order[i], order[j] = order[j], order[i] })
			r, l := NewRouter(f, opt), newAccepted(f, opt)
			for _, d := range order {
				path, err := r.Add(d)
				if err != nil {
					t.Fatalf("%+v: %v: %v", c, d, err)
				}
				l.note(d, path)
			}
			if err := l.check(r); err != nil {
				t.Fatal(err)
			}
		})
	}
}

func TestAllPairsFitSmallTables(t *testing.T) {
	for _, c := range []struct {
		source     string
		size       int
		noPrefixes bool
		// peak is a little above the load of an even spread.
		peak float64
	}{
		{"bcube:n=4,l=2", 56, true, 53},
		{"bcube:n=4,l=2", 10, false, 53},
		{"fattree:k=8", 272, true, 135},
		{"fattree:k=8", 16, false, 135},
		{"fattree:k=8,hosts=1", 28, true, 10},
		{"vl2:da=8,di=4,t=8", 30, false, 250},
		{"dcell:n=6,l=1", 20, false, 80},
	} {
		f, opt := testfabric.Load(t, c.source, c.size), Options{NoPrefixes: c.noPrefixes, Reserved: reserveOne}
		r, l := NewRouter(f, opt), newAccepted(f, opt)
		if refused, err := r.AddAll(t.Context(), testfabric.AllPairs(f), nil); err != nil || len(refused) > 0 {
			t.Fatalf("%+v: %d demands are refused: %v", c, len(refused), err)
		}
		for _, d := range testfabric.AllPairs(f) {
			l.note(d, r.Path(d.Src, d.Dst))
		}
		if stats := r.Stats(); l.check(r) != nil || stats.MeanStretch > 1.01 || stats.PeakLoad > c.peak {
			t.Errorf("%+v: %+v: %v", c, stats, l.check(r))
		}
	}
}

// sketch reads a fabric file, and returns a way to name demands on it.
func sketch(t *testing.T, file string) (*fabric.Fabric, func(src, dst string, load float64) fabric.Demand) {
	t.Helper()
	f := testfabric.Parse(t, file)
	id := func(name string) fabric.NodeID {
		return fabric.NodeID(slices.IndexFunc(f.Nodes, func(n fabric.Node) bool { return n.Name == name }))
	}
	return f, func(src, dst string, load float64) fabric.Demand {
		return fabric.Demand{Src: id(src), Dst: id(dst), Load: load}
	}
}

const twoRacks = `switches: [left, right, island]
hosts: [a, b, c, d, lone]
links: [[left, right], [left, right], [a, left], [b, left], [c, right], [d, right], [lone, island]]`

func TestErrorsNameTheCause(t *testing.T) {
	f, demand := sketch(t, twoRacks)
	f.Links[0].Capacity, f.Links[1].Capacity, f.Nodes[demand("right", "a", 0).Src].TableSize = 5, 5, 1
	r := NewRouter(f, Options{})
	for _, c := range []struct {
		fabric.Demand
		want error
	}{
		{demand("a", "c", 4), nil},
		{demand("a", "lone", 1), ErrUnreachable},
		{demand("b", "c", 6), ErrNoCapacity},
		{demand("b", "d", 1), ErrTableFull},
		{demand("b", "c", 5), nil},
		{demand("a", "a", 1), ErrBadDemand},
		{demand("left", "a", 1), ErrBadDemand},
		{demand("nobody", "a", 1), ErrBadDemand},
		{demand("a", "b", math.NaN()), ErrBadDemand},
	} {
		if _, err := r.Add(c.Demand); !errors.Is(err, c.want) {
			t.Errorf("%v: got %v, want %v", c.Demand, err, c.want)
		}
	}
	if got, want := r.Stats(), (Stats{routing.Stats{Flows: 2, PeakLoad: 5, PeakUtilisation: 1, MeanStretch: 1, MaxStretch: 1}, 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	soft := NewRouter(f, Options{SoftCapacity: true})
	if _, err := soft.Add(demand("b", "c", 10)); err != nil || soft.Stats().PeakUtilisation != 2 {
		t.Errorf("with soft capacities: %v, %+v", err, soft.Stats())
	}
}

func TestHeavyFlowsShareUnlimitedLinksOut(t *testing.T) {
	f, demand := sketch(t, twoRacks)
	r := NewRouter(f, Options{})
	for _, dst := range []string{"c", "d"} {
		if _, err := r.Add(demand("a", dst, 100)); err != nil {
			t.Fatal(err)
		}
	}
	if peak := r.Stats().PeakLoad; peak != 100 {
		t.Errorf("one of two parallel cables carries %v", peak)
	}
}

func TestATableThatCannotShrinkIsLeftAlone(t *testing.T) {
	f := testfabric.Load(t, "leafspine:spines=1,leaves=1,hosts=20", 4)
	r := NewRouter(f, Options{})
	var stuck int
	for round := range 2 {
		for _, d := range testfabric.AllPairs(f) {
			if _, err := r.Add(d); err != nil && !errors.Is(err, ErrTableFull) {
				t.Fatal(err)
			}
		}
		if round == 0 {
			stuck = r.Stats().Compressions
		}
	}
	if stats := r.Stats(); stuck != 1 || stats.Compressions != stuck || stats.Flows < 4*19 {
		t.Errorf("after %d compressions in the first round: %+v", stuck, stats)
	}
}

func TestAddAllStopsWithItsContext(t *testing.T) {
	f := testfabric.Load(t, "fattree:k=4", 0)
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := NewRouter(f, Options{}).AddAll(ctx, testfabric.AllPairs(f), func(float64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	cancel()
}

func TestRestoreRefusesWhatDoesNotFit(t *testing.T) {
	f, demand := sketch(t, twoRacks)
	switches, there, back := demand("left", "right", 0), demand("a", "c", 1), demand("c", "a", 1)
	left, right := switches.Src, switches.Dst
	f.Nodes[left].TableSize, f.Links[0].Capacity, f.Links[1].Capacity = 2, 1, 1
	type state struct {
		tables map[fabric.NodeID][]Rule
		flows  []Flow
	}
	for want, spoil := range map[string]func(*state){
		"no switch":    func(s *state) { s.tables[there.Src] = s.tables[left] },
		"room for 2":   func(s *state) { s.tables[left] = append(s.tables[left], s.tables[left]...) },
		"has no cable": func(s *state) { s.tables[left][0].Port = 99 },
		"bits":         func(s *state) { s.tables[left][0].Dst.Mask = 1 << 20 },
		"do not carry": func(s *state) { s.tables[right] = []Rule{{Port: f.Links[0].B.Port}} },
		"listed twice": func(s *state) { s.flows = append(s.flows, s.flows[0]) },
		"first hop":    func(s *state) { s.flows[1].First.Port = 7 },
		"capacity":     func(s *state) { s.flows[1].Load = 2 },
	} {
		r, l := NewRouter(f, Options{}), newAccepted(f, Options{})
		for _, d := range []fabric.Demand{there, back} {
			path, _ := r.Add(d)
			l.note(d, path)
		}
		s := state{l.tables(r), l.flows()}
		spoil(&s)
		r = NewRouter(f, Options{})
		if err := r.Restore(s.tables, s.flows); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if err := newAccepted(f, Options{}).check(r); err != nil || r.Stats().Flows > 0 || len(r.Changed()) > 0 {
			t.Errorf("%s: the router is not empty: %v", want, err)
		}
	}
}

func TestRestoreFailsCleanlyWhereMostRulesHaveNoFlowYet(t *testing.T) {
	for seed := range uint64(20) {
		f, _, err := topology.Load("fattree:k=4")
		if err != nil {
			t.Fatal(err)
		}
		opt := Options{When: Never}
		r, l := NewRouter(f, opt), newAccepted(f, opt)
		for _, src := range f.Endpoints[:6] {
			for _, dst := range f.Endpoints[6:12] {
				d := fabric.Demand{Src: src.Node, Dst: dst.Node}
				path, _ := r.Add(d)
				l.note(d, path)
			}
		}
		tables, flows := l.tables(r), l.flows()
		rand.New(rand.NewPCG(seed, 1)).Shuffle(len(flows), func(i, j int) { flows[i], flows[j] = flows[j], flows[i] })
		flows[len(flows)*3/4].First.Port = 99
		r = NewRouter(f, opt)
		if err := r.Restore(tables, flows); err == nil || r.Stats().Flows > 0 || len(r.Changed()) > 0 {
			t.Fatalf("seed %d: the error is %v, and %d flows are left", seed, err, r.Stats().Flows)
		}
	}
}
