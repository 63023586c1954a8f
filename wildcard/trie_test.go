package wildcard

import (
	"math/bits"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// fewestByTrial tries every port, and no rule, at every allowed prefix.
func fewestByTrial(leaves []leaf, low int, allowed lengths, inherited fabric.Port) int {
	const impossible = 1000
	switch {
	case len(leaves) == 0 || low < 0 && leaves[0].port == inherited:
		return 0
	case low < 0:
		return impossible
	}
	split := 0
	for split < len(leaves) && low > 0 && leaves[split].address>>(low-1)&1 == 0 {
		split++
	}
	below := func(port fabric.Port) int {
		return fewestByTrial(leaves[:split], low-1, allowed, port) + fewestByTrial(leaves[split:], low-1, allowed, port)
	}
	fewest := below(inherited)
	for port := fabric.Port(1); port <= 3 && allowed&(1<<low) != 0; port++ {
		fewest = min(fewest, 1+below(port))
	}
	return fewest
}

func TestTrieFindsTheFewestRoutes(t *testing.T) {
	const width = 4
	tr := &trie{width: width}
	testenv.Property(t, func(t *rapid.T) {
		var leaves []leaf
		for address := range Address(1 << width) {
			if port := rapid.SampledFrom([]int{1, 2, -1, 1, 3, 0}).Draw(t, "port"); port >= 0 {
				leaves = append(leaves, leaf{address, fabric.Port(port)})
			}
		}
		allowed, extra := lengths(rapid.IntRange(0, 2<<width-1).Draw(t, "lengths")|1), rapid.IntRange(0, 2).Draw(t, "extra")
		fewest, aggregated := tr.fewest(leaves, allowed), tr.aggregate(leaves, extra)
		if want := fewestByTrial(leaves, width, allowed, noPort); len(fewest) != want || tr.lengthsOf(fewest)&^allowed != 0 {
			t.Fatalf("got %v, want %d routes", fewest, want)
		}
		if used := tr.lengthsOf(aggregated) &^ (1 | 1<<width); bits.OnesCount32(uint32(used)) > extra {
			t.Fatalf("%v has more than %d further lengths", aggregated, extra)
		}
		for _, routes := range [][]route{fewest, aggregated} {
			routes = append(routes, route{port: noPort})
			for _, l := range leaves {
				if first := slices.IndexFunc(routes, func(r route) bool { return l.address&r.Mask == r.Value }); routes[first].port != l.port {
					t.Fatalf("%v misroutes %v", routes, l)
				}
			}
		}
	})
}
