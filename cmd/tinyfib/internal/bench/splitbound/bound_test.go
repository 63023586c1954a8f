package splitbound

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/subtable"
)

const fieldCount = 5

// leastBits tries every choice of k sets of fields that includes a home for each shape.
func leastBits(widths []int, entries map[subtable.Set]int, layout subtable.Layout, from, k int) int {
	if len(layout) == k {
		for shape := range entries {
			if layout.Place(widths, shape) < 0 {
				return math.MaxInt
			}
		}
		return layout.Bits(widths, entries)
	}
	least := math.MaxInt
	for mask := from; mask < 1<<fieldCount; mask++ {
		least = min(least, leastBits(widths, entries, append(layout, setOf(mask)), mask+1, k))
	}
	return least
}

func setOf(mask int) (set subtable.Set) {
	for f := range subtable.Field(fieldCount) {
		if mask>>f&1 != 0 {
			set = set.Union(subtable.SetOf(f))
		}
	}
	return set
}

func TestTheOptimumIsFoundFromTheWorstStart(t *testing.T) {
	testenv.Need(t, milp.Installed())
	testenv.PropertyFew(t, 40, func(t *rapid.T) {
		widths := rapid.SliceOfN(rapid.IntRange(1, 128), fieldCount, fieldCount).Draw(t, "widths")
		entries := rapid.MapOfN(rapid.Map(rapid.IntRange(0, 1<<fieldCount-1), setOf), rapid.IntRange(1, 500), 1, 14).Draw(t, "entries")
		k, start := rapid.IntRange(1, 3).Draw(t, "k"), subtable.Layout{setOf(-1)}
		want := leastBits(widths, entries, nil, 0, k)
		if got, err := Find(t.Context(), widths, entries, k, start, time.Minute); err != nil || got != (Result{want, true}) {
			t.Fatalf("got %+v, %v; the optimum is %d", got, err, want)
		}
		if got, err := Find(t.Context(), widths, entries, k, start, 0); err != nil || got.Bits > want || got.Exact && got.Bits != want {
			t.Fatalf("without time: got %+v, %v; the optimum is %d", got, err, want)
		}
	})
}
