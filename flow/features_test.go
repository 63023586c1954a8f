package flow

import (
	"slices"
	"testing"
)

func TestMissingFeatures(t *testing.T) {
	if missing := Missing(Features()); missing != nil {
		t.Errorf("this version misses %v", missing)
	}
	// The first release had 12 tables, 19 fields, 14 actions and 19 reasons, and listed none.
	if had := len(Features()) - len(Missing([]Feature{"other"})); had != 64 {
		t.Errorf("the first release is taken to have %d features", had)
	}
	policy := Pipeline{Rules: []Rule{{Table: TablePolicy, Match: All(Is(Network, 1)), Actions: []Action{Drop(Denied)}}}}
	if got := policy.Features(); !slices.Equal(got, []Feature{"action 0", "field 1", "reason denied", "table policy"}) {
		t.Errorf("a policy uses %q", got)
	}
}
