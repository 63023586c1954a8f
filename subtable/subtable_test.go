package subtable

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The fields are spread over all the words of a set.
var someFields = []Field{0, 1, 2, 63, 64, 100, 127, 128, 200, 255}

var shapes = rapid.Custom(func(t *rapid.T) Set {
	return SetOf(rapid.SliceOfN(rapid.SampledFrom(someFields), 0, 6).Draw(t, "fields")...)
})

func drawWidths(t *rapid.T) []int {
	widths := make([]int, 256)
	for _, f := range someFields {
		widths[f] = rapid.SampledFrom([]int{0, 1, 8, 16, 32, 48, 128}).Draw(t, "width")
	}
	return widths
}

func floorOf(widths []int, entries map[Set]int) (floor int) {
	for shape, count := range entries {
		floor += count * shape.Width(widths)
	}
	return floor
}

// optimum tries every way to deal the shapes into k sub-tables.
func optimum(widths []int, entries map[Set]int, k int) int {
	var left []Set
	for shape := range entries {
		left = append(left, shape)
	}
	fields, counts := make([]Set, k), make([]int, k)
	var deal func(left []Set, used int) int
	deal = func(left []Set, used int) (least int) {
		if len(left) == 0 {
			for i := range used {
				least += counts[i] * fields[i].Width(widths)
			}
			return least
		}
		least = math.MaxInt
		for i := range min(used+1, k) {
			oldFields, oldCount := fields[i], counts[i]
			fields[i] = oldFields.Union(left[0])
			counts[i] = oldCount + entries[left[0]]
			least = min(least, deal(left[1:], max(used, i+1)))
			fields[i], counts[i] = oldFields, oldCount
		}
		return least
	}
	return deal(left, 0)
}

func TestSetsAgreeWithLists(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		lists := rapid.SliceOf(rapid.SampledFrom(someFields))
		a, b := lists.Draw(t, "a"), lists.Draw(t, "b")
		x, y := SetOf(a...), SetOf(b...)
		holds := true
		for _, f := range someFields {
			inA, inB := slices.Contains(a, f), slices.Contains(b, f)
			holds = holds && (inA || !inB)
			if x.Has(f) != inA || x.Union(y).Has(f) != (inA || inB) || x.Without(y).Has(f) != (inA && !inB) {
				t.Fatalf("field %d is wrong", f)
			}
		}
		slices.Sort(a)
		if x.Holds(y) != holds || !slices.Equal(slices.Collect(x.All()), slices.Compact(a)) || (x.Compare(y) == 0) != (x == y) {
			t.Fatalf("%v and %v differ from their lists", x, y)
		}
	})
}

func TestPlaceTakesTheNarrowest(t *testing.T) {
	widths, layout := []int{8, 16, 32, 1}, Layout{SetOf(0, 1, 2), SetOf(0, 2), SetOf(0, 1)}
	for shape, want := range map[Set]int{{}: 2, SetOf(0): 2, SetOf(2): 1, SetOf(1, 2): 0, SetOf(3): -1} {
		if got := layout.Place(widths, shape); got != want {
			t.Errorf("%v goes to %d, want %d", shape, got, want)
		}
	}
}

func TestSplitIsNearTheOptimum(t *testing.T) {
	testenv.PropertyFew(t, 30, func(t *rapid.T) {
		widths, k := drawWidths(t), rapid.IntRange(1, 5).Draw(t, "k")
		entries := rapid.MapOfN(shapes, rapid.IntRange(1, 1000), 0, 9).Draw(t, "entries")
		layout := SplitThoroughly(widths, entries, k)
		if quick := Split(widths, entries, k); max(len(layout), len(quick)) > k || !slices.Equal(quick, Split(widths, entries, k)) {
			t.Fatalf("%v or %v is too long, or does not repeat", layout, quick)
		}
		if got, best := layout.Bits(widths, entries), optimum(widths, entries, k); got < best || 200*(got-best) > optimum(widths, entries, 1) {
			t.Fatalf("%d bits, and the optimum is %d", got, best)
		}
	})
}

func TestATablePerShapeWastesNothing(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		widths, entries := drawWidths(t), rapid.MapOfN(shapes, rapid.IntRange(0, 1000), 0, 60).Draw(t, "entries")
		if got, floor := Split(widths, entries, len(entries)).Bits(widths, entries), floorOf(widths, entries); got != floor {
			t.Fatalf("%d bits, and the floor is %d", got, floor)
		}
	})
}

func TestTableHoldsItsEntriesThroughUpdates(t *testing.T) {
	testenv.PropertyFew(t, 40, func(t *rapid.T) {
		widths, k, threshold := drawWidths(t), rapid.IntRange(1, 4).Draw(t, "k"), rapid.IntRange(1, 5).Draw(t, "threshold")
		pool := rapid.SampledFrom(rapid.SliceOfN(shapes, 1, 7).Draw(t, "pool"))
		entries := rapid.MapOf(pool, rapid.IntRange(0, 3)).Draw(t, "first")
		table := NewTable(widths, entries, k, threshold)
		for range 15 {
			switch shape := pool.Draw(t, "shape"); {
			case rapid.Bool().Draw(t, "add"):
				table.Add(shape)
				entries[shape]++
			case table.Delete(shape) != (entries[shape] > 0):
				t.Fatalf("Delete is wrong with %d entries", entries[shape])
			default:
				entries[shape] = max(entries[shape]-1, 0)
			}
			// Bits panics on a shape that has no place.
			got := table.Layout().Bits(widths, entries)
			if len(table.Layout()) > k || table.updates >= threshold {
				t.Fatalf("%d sub-tables after %d updates", len(table.Layout()), table.updates)
			}
			if best := optimum(widths, entries, k); table.updates == 0 && 200*(got-best) > optimum(widths, entries, 1) {
				t.Fatalf("%d bits after tuning, and the optimum is %d", got, best)
			}
		}
	})
}

func BenchmarkSplit(b *testing.B) {
	for _, size := range []int{100, 1000, 10_000} {
		random, widths, entries := rand.New(rand.NewPCG(1, 2)), make([]int, 40), map[Set]int{}
		for f := range widths {
			widths[f] = 8 << random.IntN(5)
		}
		for len(entries) < size {
			var shape Set
			for range 1 + random.IntN(8) {
				shape = shape.Union(SetOf(Field(random.IntN(1 + random.IntN(len(widths))))))
			}
			entries[shape] = 1 + 1000/(1+random.IntN(1000))
		}
		b.Run(fmt.Sprint(size, " shapes"), func(b *testing.B) {
			for b.Loop() {
				Split(widths, entries, 8)
			}
		})
	}
}
