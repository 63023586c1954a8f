package scheduler

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

const chain = `version: 1
switches: [s1, s2, s3]
hosts: [h1, h2]
links: [[h1, s1], [s1, s2], [s2, s3], [s3, h2]]
`

// surroundings are a planner whose agents are all connected, and a store that takes everything.
type surroundings struct{}

func (surroundings) Revised(string)            {}
func (surroundings) IsAway(string) bool        { return false }
func (surroundings) WakeLinks(string)          {}
func (surroundings) Commit(store.Change) error { return nil }
func (surroundings) Close() error              { return nil }

func start(t *testing.T, file, scheme string) *traffic {
	f, _, err := topology.Parse("fabric", []byte(file))
	testenv.Check(t, err)
	p, err := plan.Compile(t.Context(), f, plan.Options{PlanOptions: &api.PlanOptions{Scheme: scheme}})
	testenv.Check(t, err)
	s := New(p, surroundings{}, surroundings{}, slog.New(slog.DiscardHandler)).(*traffic)
	t.Cleanup(func() {
		s.stop()
		time.Sleep(time.Second)
	})
	return s
}

func (t *traffic) ask() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addLocked(perflow.Pair{Src: t.ids["h1"], Dst: t.ids["h2"]}, wholeNode)
}

func (t *traffic) rulesOf(node string) Rules { return t.Rules(t.ids[node], t.plan.Level0()) }

func (t *traffic) hear(node string, report *api.Report) {
	t.Hear(node, &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}})
	synctest.Wait()
}

func TestDrainedLinksStayOutOfUseUntilEveryDrainIsUndone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, chain, "portstack")
		first, second := s.Drain([]int{1}), s.Drain([]int{1})
		s.CostOut([]int{2})
		s.CostOut(nil)
		first()
		s.ask()
		if status := s.Status(); status.GetRouted() != 0 || status.GetRefused() != 0 {
			t.Errorf("a flow should wait for the apply: %v", status)
		}
		second()
		s.ask()
		if s.Status().GetRouted() != 1 {
			t.Error("the link stays out of use after an apply that failed")
		}
	})
}

func TestASwitchWithTheOldFabricDoesNotPassForReady(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, next := start(t, chain, "portstack"), start(t, chain, "portstack")
		// The flows that leave the old fabric change its tables after the new one was planned.
		s1 := old.ids["s1"]
		old.tables.prepareTable(s1, nil)
		next.hear("s1", &api.Report{Revision: old.postTable(s1, wholeNode)})
		if next.installOn([]fabric.NodeID{s1}, wholeNode) == nil {
			t.Error("a flow would be let onto a switch that reads its stack in the old way")
		}
	})
}

func TestOnlyARepairGoesByTheFastPath(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, strings.Replace(chain, "[s2, s3]", "[s2, s3], [s1, s3]", 1), "perhop")
		reports := map[string]*api.Report{"h1": {}, "s1": {}, "s2": {}, "s3": {}}
		// expectOpen has the nodes acknowledge what they are sent, until the host has been sent the flow's rule.
		expectOpen := func(whole bool, switchName string) {
			t.Helper()
			for rounds := 0; rounds == 0 || len(s.rulesOf("h1").List) == 0 && rounds < 9; rounds++ {
				for _, node := range []string{"s1", "h1", "s2", "s3"} {
					report := reports[node]
					report.FastRevision = s.rulesOf(node).Revision
					if whole {
						report.Revision = report.GetFastRevision()
					}
					s.hear(node, report)
				}
			}
			for _, node := range []string{switchName, "h1"} {
				if rules := s.rulesOf(node); len(rules.List) != 1 || rules.Urgent == whole {
					t.Fatalf("%s has %+v", node, rules)
				}
			}
		}
		s.ask()
		expectOpen(true, "s1")
		expectOpen(true, "s1")

		reports["s1"].PortsDown = []uint32{3}
		expectOpen(false, "s2")

		s.hear("h1", &api.Report{Revision: s.rulesOf("h1").Revision})
		if s.rulesOf("h1").Urgent {
			t.Error("the host has all of the repair, and what comes next is still urgent")
		}

		// A multicast tree, whose copies only Open vSwitch makes, must not take that for an answer.
		if s.installOn([]fabric.NodeID{s.ids["s2"]}, wholeNode) == nil {
			t.Error("the fast path has answered for the whole switch")
		}
		if s.rulesOf("s2").Urgent {
			t.Error("the switch is still told that the rest can wait")
		}
	})
}
