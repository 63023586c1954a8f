package planner

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

func TestApplySaysWhatItDoesToANodeWithoutAnAgent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, &memory{store.State{}})
		first, second := fmt.Sprintf(twoSpines, ", [l1, l3]"), fmt.Sprintf(twoSpines, "")
		r.applyFile(first, nil)
		r.deliverAll()
		r.leave("h4", r.sessions["h4"])
		expect := func(file, scheme string, dryRun bool, want string) {
			t.Helper()
			response, err := r.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: file, Options: &api.PlanOptions{Scheme: scheme}, DryRun: dryRun}))
			testenv.Check(t, err)
			if got := strings.Join(response.Msg.GetWarnings(), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
				t.Errorf("got the warnings %q, want %q", got, want)
			}
		}
		expect(first, "wildcard", true, "this cuts off h4, and the guests there, until an agent has installed the change: two schemes")
		expect(second+"table_size: 7\n", "", true, "this cuts off h4, and the guests there, until an agent has installed the change: the tables have no room")
		expect(second, "", false, "the old labels stay in use for h4")

		for r.current.applied.change.Phase != rollout.Holding {
			for node := range r.sessions {
				r.deliver(node)
			}
			r.advance(r.stepPaths)
			time.Sleep(time.Second)
		}
		// A change that keeps the paths does not end the rollout.
		expect(strings.Replace(second, "blue, ", "blue, grey, ", 1), "", false, "")
		if a := r.current.applied; len(a.Fabric.Networks) != 4 || a.change == nil || len(a.change.late) != 1 {
			t.Fatalf("the networks are %v, and the rollout %+v", a.Fabric.Networks, a.change)
		}
		expect(first, "", true, "the old labels stay in use for h4")
		r.leave("h1", r.sessions["h1"])
		expect(first, "", true, "this cuts off h1, and the guests there, until an agent has installed the change: they go by the labels of another change")
	})
}

func TestASwitchThatLeavesKeepsItsFenceUntilItHasNoRules(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	whole := fmt.Sprintf(twoSpines, "")
	r.applyFile(whole, nil)
	r.deliverAll()
	r.applyFile(strings.NewReplacer(", s2]\n", "]\n", ", [l1, s2]", "", ", [l2, s2]", "", ", [l3, s2]", "").Replace(whole), nil)
	r.deliver("s2")
	testenv.Check(t, r.take(r.stepFences))
	if !r.current.applied.fences.IsFenced("s2") || len(r.held["s2"].Rules) == 0 {
		t.Errorf("s2 holds %d rules, and the fences are %+v", len(r.held["s2"].Rules), r.current.applied.fences)
	}
}
