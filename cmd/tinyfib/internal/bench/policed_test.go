package bench

import (
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAForwarderThatIgnoresThePolicyIsNotMeasured(t *testing.T) {
	testenv.Slow(t)
	testenv.Need(t, lab.Possible())
	set, err := NewRuleSet("small", classbench.Synthetic(20, 1), 100)
	testenv.Check(t, err)
	set.Policy = nil
	var samples policySamples
	open, err := samples.entry(t.Context(), bridges, set, 10*time.Millisecond)
	testenv.Check(t, err)
	err = race(t.Context(), DatapathOptions{Rounds: 1, Progress: func(string, float64) {}}, "test", []entry{open})
	if err == nil || !strings.Contains(err.Error(), "passes a flow that the policy denies") || len(samples.rate) > 0 {
		t.Errorf("got %v, after %d rounds", err, len(samples.rate))
	}
}
