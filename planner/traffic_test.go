package planner

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const chain = `version: 1
switches: [s1, s2, s3]
hosts: [h1, h2, h3]
links: [[h1, s1], [s1, s2], [s2, s3], [s3, h2], [s3, h3]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24]}
  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24]}
  - {name: c, host: h3, network: blue, addresses: [10.0.0.3/24]}
`

// next returns the next update, and the message that acknowledges it.
func (a *fakeAgent) next() (acknowledge func()) {
	update := a.until(0)
	return func() {
		report := &api.Report{Generation: update.GetGeneration(), Revision: update.GetRevision()}
		testenv.Check(a.t, a.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}}))
	}
}

// source returns the label that a node's frames come from.
func (a *fakeAgent) source() *api.Flow {
	for _, rule := range a.pipeline.Rules {
		if at := slices.IndexFunc(rule.Actions, func(a flow.Action) bool { return a.Op == flow.OpSetEthSrc }); at >= 0 && rule.Table == flow.TableAdmit {
			return &api.Flow{Label: rule.Actions[at].Arg}
		}
	}
	return nil
}

func (p running) tableRules() (rules []uint32) {
	status, err := p.Status(p.t.Context(), connect.NewRequest(&api.StatusRequest{}))
	testenv.Check(p.t, err)
	for _, node := range status.Msg.GetNodes()[:3] {
		rules = append(rules, node.GetTableRules())
	}
	return rules
}

func TestAPathIsInstalledFromItsFarEnd(t *testing.T) {
	p := start(t, testenv.ShortDir(t))
	_, err := p.Apply(t.Context(), connect.NewRequest(&api.ApplyRequest{Fabric: chain, Options: &api.PlanOptions{Scheme: "wildcard"}}))
	testenv.Check(t, err)
	agents := map[string]*fakeAgent{}
	for _, node := range []string{"s1", "s2", "s3", "h1", "h2", "h3"} {
		agents[node] = p.connect(node)
		agents[node].next()()
	}
	// The first is of another network, and is not routed.
	for _, to := range []string{"h3", "h2"} {
		testenv.Check(t, agents["h1"].stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_NewFlow{NewFlow: agents[to].source()}}))
	}
	for i, want := range [][]uint32{{1, 1, 2}, {1, 2, 2}, {2, 2, 2}} {
		acknowledge := agents[[]string{"s3", "s2", "s1"}[i]].next()
		if got := p.tableRules(); !slices.Equal(got, want) {
			t.Fatalf("the switches have %v rules, want %v", got, want)
		}
		acknowledge()
	}
	before := len(agents["h1"].pipeline.Rules)
	if agents["h1"].next()(); len(agents["h1"].pipeline.Rules) != before+1 {
		t.Fatal("the host does not get the flow's rule")
	}

	// On the way out, the host comes first.
	testenv.Check(t, agents["h1"].stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_IdleFlow{IdleFlow: agents["h2"].source()}}))
	acknowledge := agents["h1"].next()
	if got := p.tableRules(); !slices.Equal(got, []uint32{2, 2, 2}) {
		t.Fatalf("the switches have %v rules while the host may still send", got)
	}
	acknowledge()
	p.await(func(*api.StatusResponse) bool { return slices.Equal(p.tableRules(), []uint32{1, 1, 1}) })
}

// The file is as format 1 was first written: chain under the wildcard scheme, with one open flow.
func TestFormat1Opens(t *testing.T) {
	dir := testenv.ShortDir(t)
	stored, err := os.ReadFile("testdata/format1.db")
	testenv.Check(t, err)
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "state.db"), stored, 0o600))
	p := start(t, dir)
	h1 := p.connect("h1")
	h1.next()
	gates := slices.DeleteFunc(h1.pipeline.Rules, func(r flow.Rule) bool { return r.Table != flow.TableFlow || len(r.Match) == 0 })
	if got := p.tableRules(); len(gates) != 1 || !slices.Equal(got, []uint32{2, 2, 2}) {
		t.Errorf("the host has %v, and the switches %v rules", gates, got)
	}
}

func TestAnApplyKeepsFlowsOffItsLinksWhateverElseIsAvoided(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(chain, &api.PlanOptions{Scheme: "portstack"})
	a := r.current.applied
	src, _ := a.node("h1")
	dst, _ := a.node("h2")
	routed := func() uint32 {
		a.traffic.mu.Lock()
		a.traffic.add(perflow.Pair{Src: src, Dst: dst}, thorough)
		a.traffic.mu.Unlock()
		return a.traffic.status().GetRouted()
	}
	defer a.traffic.retire()
	a.traffic.vacate(t.Context(), []int{1})
	if a.traffic.shun([]int{4}); routed() != 0 || a.traffic.status().GetRefused() != 0 {
		t.Errorf("a flow should wait for the apply: %v", a.traffic.status())
	}
	if a.traffic.vacate(t.Context(), nil); routed() != 1 {
		t.Error("the link stays out of use after an apply that failed")
	}
}

func TestASwitchWithTheOldFabricDoesNotPassForReady(t *testing.T) {
	r, options := newRig(t, &memory{store.State{}}), &api.PlanOptions{Scheme: "portstack"}
	r.applyFile(chain, options)
	old := r.current.applied
	next, _, err := r.succeed(t.Context(), old, old.Fabric, options)
	testenv.Check(t, err)
	// The flows that leave the old fabric change its tables after the new one was planned.
	s1, _ := old.node("s1")
	old.traffic.board.prepareTable(s1, nil)
	report := &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: &api.Report{Revision: old.traffic.postTable(s1, thorough)}}}
	r.noteReport("s1", report.GetReport())
	next.traffic.hear("s1", report)
	if next.traffic.retire(); next.traffic.installOn([]fabric.NodeID{s1}, thorough) == nil {
		t.Error("a flow would be let onto a switch that reads its stack in the old way")
	}
}

func TestOnlyARepairGoesByTheFastPath(t *testing.T) {
	r := newRig(t, &memory{store.State{}})
	r.applyFile(strings.Replace(chain, "[s2, s3]", "[s2, s3], [s1, s3]", 1), &api.PlanOptions{Scheme: "perhop"})
	a, reports := r.current.applied, map[string]*api.Report{"h1": {}, "s1": {}, "s2": {}, "s3": {}}
	defer a.traffic.retire()
	rules := func(node string) (count int, urgent bool) {
		held, revision := a.flowRules(node)
		return len(held), a.isUrgent(node, revision)
	}
	// await has the nodes acknowledge what they are sent, until a switch and then the host have acknowledged the flow's rule.
	await := func(whole bool, switchName string) {
		testenv.Eventually(t, func() (err error) {
			for _, node := range []string{switchName, "h1"} {
				if count, urgent := rules(node); count != 1 || urgent == whole {
					err = fmt.Errorf("%s has %d rules; urgent: %t", node, count, urgent)
				}
			}
			for node, report := range reports {
				if _, report.FastRevision = a.flowRules(node); whole {
					report.Revision = report.GetFastRevision()
				}
				a.traffic.hear(node, &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}})
			}
			return err
		})
	}
	src, _ := a.node("h1")
	dst, _ := a.node("h2")
	a.traffic.mu.Lock()
	a.traffic.add(perflow.Pair{Src: src, Dst: dst}, thorough)
	a.traffic.mu.Unlock()
	await(true, "s1")

	reports["s1"].PortsDown = []uint32{3}
	await(false, "s2")

	_, reports["h1"].Revision = a.flowRules("h1")
	a.traffic.hear("h1", &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: reports["h1"]}})
	if _, urgent := rules("h1"); urgent {
		t.Error("the host has all of the repair, and what comes next is still urgent")
	}

	// A multicast tree, whose copies only Open vSwitch makes, must not take that for an answer.
	s2, _ := a.node("s2")
	a.traffic.retire()
	if err := a.traffic.installOn([]fabric.NodeID{s2}, thorough); err == nil {
		t.Error("the fast path has answered for the whole switch")
	}
	if _, urgent := rules("s2"); urgent {
		t.Error("the switch is still told that the rest can wait")
	}
}
