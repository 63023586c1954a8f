package frontier

import (
	"cmp"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestQueueAgreesWithSorting(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		var queue Queue[int]
		var held []Candidate[int]
		small := rapid.Map(rapid.IntRange(0, 5), func(n int) float64 { return float64(n) })
		for place := range 200 {
			if len(held) == 0 || rapid.IntRange(0, 2).Draw(t, "action") < 2 {
				c := Candidate[int]{small.Draw(t, "bound"), small.Draw(t, "cost"), place}
				queue.Push(c.Bound, c.Cost, c.At)
				held = append(held, c)
				continue
			}
			want := slices.MinFunc(held, func(a, b Candidate[int]) int {
				return cmp.Or(cmp.Compare(a.Bound, b.Bound), cmp.Compare(b.Cost, a.Cost))
			})
			got := queue.Pop()
			at := slices.Index(held, got)
			if at < 0 || got.Bound != want.Bound || got.Cost != want.Cost {
				t.Fatalf("got %v of %v, want one like %v", got, held, want)
			}
			held = slices.Delete(held, at, at+1)
		}
	})
}
