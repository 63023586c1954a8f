package portmask

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestCoverHoldsEachPortOfTheRangeOnce(t *testing.T) {
	edge := rapid.OneOf(rapid.Uint16(), rapid.SampledFrom([]uint16{0, 1, 1023, 1024, 65534, 65535}))
	testenv.Property(t, func(t *rapid.T) {
		a, b := edge.Draw(t, "a"), edge.Draw(t, "b")
		masks := Cover(min(a, b), max(a, b))
		for port := range 1 << 16 {
			held, want := 0, 0
			for _, mask := range masks {
				if uint16(port)&mask.Bits == mask.Value {
					held++
				}
			}
			if port >= int(min(a, b)) && port <= int(max(a, b)) {
				want = 1
			}
			if held != want || len(masks) > 30 {
				t.Fatalf("%v hold port %d %d times", masks, port, held)
			}
		}
	})
}
