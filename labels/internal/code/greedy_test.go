package code

import (
	"context"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestGreedyRoutesAndNeverBeatsBest(t *testing.T) {
	testenv.PropertyFew(t, 40, func(t *rapid.T) {
		g := drawGraph(t, 30)
		opt := Options{Paths: rapid.IntRange(0, 3).Draw(t, "paths"), Seed: rapid.Uint64().Draw(t, "seed")}
		byBest := mustAssign(t, g, opt)
		opt.Method = Greedy
		byGreedy := mustAssign(t, g, opt)
		if largest(byGreedy) < largest(byBest) {
			t.Fatalf("greedy has %d rules, and %s has %d", largest(byGreedy), byBest.Construction, largest(byBest))
		}
	})
}

func TestGreedyNeedsNoPriorities(t *testing.T) {
	g := loadGraph(t, "random:switches=70,links=110")
	opt := Options{Method: Greedy, Paths: 2}
	b := mustAssign(t, g, opt)
	if excess(g, b) == 0 {
		t.Fatal("no wildcard was split, so the graph is too easy for this test")
	}
	for _, table := range b.Tables {
		slices.Reverse(table)
	}
	checkBook(t, g, b, opt)
}

func TestListingMethodsRefuseLargeGraphs(t *testing.T) {
	for _, method := range []Method{Greedy, Exact} {
		if _, err := Assign(context.Background(), fatTree(32).graph(1), Options{Method: method}); !errors.Is(err, errBeyondMethod) {
			t.Errorf("method %d: got %v", method, err)
		}
	}
}
