package planner

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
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
	agents["h1"].next()()
	if len(agents["h1"].pipeline.Rules) != before+1 {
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
	flowRules := slices.DeleteFunc(h1.pipeline.Rules, func(r flow.Rule) bool { return r.Table != flow.TableFlow || len(r.Match) == 0 })
	if got := p.tableRules(); len(flowRules) != 1 || !slices.Equal(got, []uint32{2, 2, 2}) {
		t.Errorf("the host has %v, and the switches %v rules", flowRules, got)
	}
}
