package agent

import (
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAnUrgentChangeGoesToTheFastPathFirst(t *testing.T) {
	node := newRig(t, EBPF, datapath.TCX, threePorts)
	planner := newPlannerClient(nil, "s1", node.Log)
	r := newReconciler(t.Context(), node.node, &checkpointer{}, progress{planner: planner, health: newHealth(planner)})
	defer r.close()
	within := func(f func()) *api.Report {
		testenv.Check(t, node.ns.Do(func() error { f(); return nil }))
		return <-planner.reports
	}
	reconcile := func() { r.reconcile(t.Context(), false) }
	r.aim(goal{generation: 1, revision: 7, pipeline: toPort(threePorts, 2)})
	last, flows := within(reconcile), r.node.flows.Cookies()

	for why, next := range map[string]goal{
		"is not urgent":   {revision: 8, pipeline: toPort(threePorts, 3)},
		"has other ports": {revision: 8, urgent: true, pipeline: toPort([]flow.Port{threePorts[0], {Number: 3, Interface: "p2"}}, 3)},
	} {
		r.aim(next)
		if r.repair(last) {
			t.Fatalf("a change that %s takes the short way", why)
		}
	}
	// The generations in between have passed this node by.
	r.aim(goal{generation: 5, revision: 8, urgent: true, pipeline: toPort(threePorts, 3)})
	report := within(func() {
		if !r.repair(last) {
			t.Error("an urgent change waits for Open vSwitch")
			reconcile()
		}
	})
	node.expect(r.goal.pipeline, fromPort(1))
	if report.GetGeneration() != 1 || report.GetRevision() != 7 || report.GetFastRevision() != 8 || !slices.Equal(r.node.flows.Cookies(), flows) {
		t.Errorf("only the fast path should have the change: %v", report)
	}

	report = within(reconcile)
	if report.GetGeneration() != 5 || report.GetRevision() != 8 {
		t.Errorf("in the end the node reports %v", report)
	}
	testenv.Check(t, node.ns.Do(func() error { return datapath.Detach(node.PinDir) }))
	node.expect(r.goal.pipeline, fromPort(1))
}
