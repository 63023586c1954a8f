package wildcard

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

func (l *accepted) crosses(path []Hop, link int) bool {
	a, b := l.fabric.Links[link].A, l.fabric.Links[link].B
	return slices.Contains(path, Hop{a.Node, a.Port}) || slices.Contains(path, Hop{b.Node, b.Port})
}

func TestNewFlowsAvoidALinkThatIsDown(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f, opt := drawFabric(t), drawOptions(t)
		r, l := NewRouter(f, opt), newAccepted(f, opt)
		for link := range f.Links[:min(3, len(f.Links))] {
			for _, d := range testfabric.AllPairs(f) {
				addAndCompare(t, r, l, d)
			}
			var want [][2]fabric.NodeID
			for _, flow := range l.flows() {
				if key := [2]fabric.NodeID{flow.Src, flow.Dst}; l.crosses(l.paths[key], link) {
					want = append(want, key)
				}
			}
			if got := r.SetLink(link, false); !slices.Equal(got, want) {
				t.Fatalf("%v cross link %d, not %v", want, link, got)
			}
			for _, key := range want {
				d, old := fabric.Demand{Src: key[0], Dst: key[1], Load: 1}, l.paths[key]
				r.Remove(d.Src, d.Dst)
				delete(l.paths, key)
				if r.AddOn(d, old) == nil {
					t.Fatalf("%v went back on link %d", key, link)
				}
				addAndCompare(t, r, l, d)
				if l.crosses(l.paths[key], link) {
					t.Fatalf("%v crosses link %d by %v", key, link, l.paths[key])
				}
			}
			r.SetLink(link, true)
			if err := l.check(r); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestGivenPathsAreKeptOrRefusedWhole(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f, opt := drawFabric(t), drawOptions(t)
		roomy := *f
		roomy.Nodes = slices.Clone(f.Nodes)
		for i := range roomy.Nodes {
			roomy.Nodes[i].TableSize = 0
		}
		var demands []fabric.Demand
		var paths [][]Hop
		chooser, single, l, transits := NewRouter(&roomy, Options{}), NewRouter(f, opt), newAccepted(f, opt), map[fabric.NodeID][]Transit{}
		for _, d := range testfabric.AllPairs(f) {
			path, err := chooser.Add(d)
			if err != nil {
				continue
			}
			demands = append(demands, d)
			paths = append(paths, path)
			for _, hop := range path {
				if f.Nodes[hop.Node].Role == fabric.Switch {
					transits[hop.Node] = append(transits[hop.Node], Transit{d.Src, d.Dst, hop.Port})
				}
			}
			before := l.tables(single)
			if err := single.AddOn(d, path); err == nil {
				l.note(d, path)
			} else if !errors.Is(err, ErrTableFull) || !maps.EqualFunc(before, l.tables(single), slices.Equal) {
				t.Fatalf("adding %v on %v: %v", d, path, err)
			}
		}
		if err := l.check(single); err != nil {
			t.Fatal(err)
		}

		whole, l, held := NewRouter(f, opt), newAccepted(f, opt), true
		for sw, flows := range transits {
			held = held && whole.Holds(sw, flows)
		}
		if !held && whole.opt.Method == compress.Best {
			return // the exact compressor would have the last word
		}
		if err := whole.AddAllOn(t.Context(), demands, paths); held != (err == nil) {
			t.Fatalf("Holds says %v, and loading gives %v", held, err)
		}
		for i, d := range demands {
			if held {
				l.note(d, paths[i])
			}
		}
		if err := l.check(whole); err != nil {
			t.Fatal(err)
		}
	})
}

func TestAddOnNamesWhatIsWrongWithAPath(t *testing.T) {
	f, demand := sketch(t, "switches: [left, right]\nhosts: [a, b]\nlinks: [[left, right, 1], [left, right], [left, right], [a, left], [b, right]]")
	const left, right, a, b = 0, 1, 2, 3
	r := NewRouter(f, Options{})
	r.SetLink(1, false)
	for _, c := range []struct {
		path []Hop
		want error
	}{
		{nil, ErrBadPath},
		{[]Hop{{a, 1}, {left, 3}}, ErrBadPath},
		{[]Hop{{a, 1}, {right, 4}}, ErrBadPath},
		{[]Hop{{a, 1}, {left, 9}, {right, 4}}, ErrBadPath},
		{[]Hop{{a, 1}, {left, 3}, {right, fabric.LocalPort}}, ErrBadPath},
		{[]Hop{{a, 1}, {left, 3}, {right, 4}, {b, 1}}, ErrBadPath},
		{[]Hop{{a, 1}, {left, 3}, {right, 3}, {left, 3}, {right, 4}}, ErrBadPath},
		{[]Hop{{a, 1}, {left, 1}, {right, 4}}, ErrNoCapacity},
		{[]Hop{{a, 1}, {left, 2}, {right, 4}}, ErrLinkDown},
		{[]Hop{{a, 1}, {left, 3}, {right, 4}}, nil},
		{[]Hop{{a, 1}, {left, 3}, {right, 4}}, nil},
		{[]Hop{{a, 1}, {left, 1}, {right, 4}}, ErrRouted},
	} {
		if err := r.AddOn(demand("a", "b", 2), c.path); !errors.Is(err, c.want) {
			t.Errorf("%v: got %v, want %v", c.path, err, c.want)
		}
	}
	r.SetLink(0, false)
	r.SetLink(2, false)
	if _, err := r.Add(demand("b", "a", 1)); !errors.Is(err, ErrUnreachable) {
		t.Errorf("with every link down: %v", err)
	}
}
