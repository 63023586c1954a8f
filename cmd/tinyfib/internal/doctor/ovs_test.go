package doctor

import (
	"testing"

	"github.com/tinyfib/tinyfib/api"
)

func TestWhenLostUpcallsMatter(t *testing.T) {
	for _, c := range []struct {
		misses, lost uint64
		want         State
		losesAll     bool
	}{
		{misses: 0, lost: 0, want: OK},
		{misses: 200, lost: 100, want: OK},
		{misses: 200, lost: 101, want: Warn},
		{misses: 1_000_000, lost: 10_000, want: OK},
		{misses: 1_000_000, lost: 10_001, want: Warn},
		{misses: 5, lost: 5, want: OK, losesAll: true},
	} {
		var e exam
		stats := &api.KernelDatapath{Misses: c.misses, Lost: c.lost}
		e.kernelStatistics(stats)
		if e.findings[0].State != c.want || losesAllUpcalls(stats) != c.losesAll {
			t.Errorf("%+v gives %+v, and all are lost: %t", c, e.findings, losesAllUpcalls(stats))
		}
	}
}
