package planner

import (
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestMetricsFollowARollout(t *testing.T) {
	dir := testenv.ShortDir(t)
	p, socket := start(t, dir), "unix:"+filepath.Join(dir, "sock")
	expect := func(want testenv.Samples) (got testenv.Samples) {
		t.Helper()
		testenv.Eventually(t, func() error {
			got = testenv.Scrape(t, socket, metrics.Path)
			return got.Match(want)
		})
		return got
	}
	expect(testenv.Samples{"planner_leader": 1, "generation": 0})
	for _, path := range []string{metrics.HealthPath, metrics.ReadyPath} {
		if status, body := testenv.Get(t, socket, path); status != http.StatusOK {
			t.Errorf("%s: %d %s", path, status, body)
		}
	}

	h1, s1 := p.connect("h1"), p.connect("s1")
	p.connect("nobody")
	expect(testenv.Samples{"strangers": 3})
	testenv.Check(t, p.apply(strings.Replace(withB, "[s1]", "[{name: s1, table_size: 9}]", 1)))
	h1.until(1)
	h1.report(1)
	s1.until(1)
	got := expect(testenv.Samples{
		`node_current{node="h1",role="host"}`: 1, `node_current{node="s1",role="switch"}`: 0, `node_connected{node="h2",role="host"}`: 0,
		`table_rules{node="s1"}`: float64(len(s1.pipeline.Rules)), `table_size{node="s1"}`: 9, `endpoints{state="down"}`: 3, "rollout_seconds_count": 0, "strangers": 1,
	})
	if got["rollout_pending_seconds"] <= 0 {
		t.Error("the rollout is not pending, though s1 has not acknowledged it")
	}
	testenv.Check(t, s1.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Report{Report: &api.Report{Generation: 1, PortsDown: []uint32{3}}}}))
	expect(testenv.Samples{"rollout_seconds_count": 1, `links{state="down"}`: 1, `links{state="up"}`: 2, "settled": 0})

	vm := h1.pipeline.Ports[slices.IndexFunc(h1.pipeline.Ports, func(port flow.Port) bool { return port.Endpoint == "a" })]
	testenv.Check(t, h1.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Report{Report: &api.Report{Generation: 1, PortsDown: []uint32{1, uint32(vm.Number)}}}}))
	p.await(func(status *api.StatusResponse) bool {
		return strings.HasSuffix(rpc.Condition(status.GetNodes()[1], status.GetGeneration()), "ports down: 1, a")
	})
}
