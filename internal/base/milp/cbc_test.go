package milp

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestReadAnswersCutShort(t *testing.T) {
	const log = "Objective value:                7.00000000\nLower bound:                    5.250\n"
	for answer, want := range map[string]Solution{
		"Stopped on time - objective value 7.00000000\n      1 x1       1      7\n": {
			Status: Feasible, Objective: 7, Bound: 5.25, set: []bool{false, true},
		},
		"Stopped on time (no integer solution - continuous used) - objective value 5.25\n 1 x1 0.75 7\n": {
			Status: TimedOut, Bound: 5.25,
		},
	} {
		got, err := readSolution(answer, log, 2)
		if diff := cmp.Diff(want, got, cmp.AllowUnexported(Solution{})); err != nil || diff != "" {
			t.Errorf("%q: %v\n%s", answer, err, diff)
		}
	}
}

func TestRejectOddAnswers(t *testing.T) {
	for _, answer := range []string{"", "Unbounded - objective value 0\n", "Optimal - objective value 0\n 0 x2 1 0\n"} {
		if got, err := readSolution(answer, "", 2); err == nil {
			t.Errorf("%q was read as %+v", answer, got)
		}
	}
}
