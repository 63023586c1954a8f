package web

import (
	"cmp"
	"context"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

// stillPlanner has agents that say markup wherever they can. Each time that it is asked, a second has passed for
// them, in which the first switch has received 5 MB on port 2, and denied 3 frames.
type stillPlanner struct {
	*plan.Plan
	faults map[int]metrics.State
	asked  uint64
	away   bool
}

func (p *stillPlanner) Snapshot() Snapshot {
	status := &api.StatusResponse{Generation: 1, Strangers: []string{markup}, Flows: &api.FlowStatus{Refused: 1, LastRefusal: markup}}
	for id, node := range p.Fabric.Nodes {
		report := &api.Report{Generation: 1, Datapath: markup, Warning: markup}
		if id == 1 {
			report.Error = markup
		}
		status.Nodes = append(status.Nodes, &api.NodeStatus{Name: node.Name, Connected: !p.away, Report: report, TableRules: uint32(p.Summary.Rules[id])})
	}
	links := make([]metrics.State, len(p.Fabric.Links))
	for i := range links {
		links[i] = cmp.Or(p.faults[i], metrics.Up)
		if p.away {
			links[i] = metrics.Unknown
		}
	}
	return Snapshot{Fabric: p.Fabric, Status: status, Links: links}
}

func (p *stillPlanner) Counters(context.Context) map[string]*api.Counters {
	p.asked++
	if p.away {
		return nil
	}
	return map[string]*api.Counters{p.Fabric.Nodes[0].Name: {
		UnixNanos: int64(p.asked) * 1e9, ReceivedBytes: map[uint32]uint64{2: p.asked * 5e6}, Dropped: map[string]uint64{"denied": 3 * p.asked, markup: 1},
	}}
}

func (p *stillPlanner) Trace(_ context.Context, request *api.TraceRequest) (*api.TraceResponse, error) {
	return p.Plan.Trace(request, func(node fabric.NodeID) flow.Pipeline { return p.Pipeline(node, nil) })
}

func TestTheLivePageShowsWhatAgentsSayAsText(t *testing.T) {
	f := testfabric.Load(t, "random:switches=24,links=40", 0)
	hostCable := slices.IndexFunc(f.Links, func(link fabric.Link) bool { return !f.JoinsSwitches(link) })
	server := httptest.NewServer(NewLive(&stillPlanner{Plan: compile(t, f, &api.PlanOptions{}), faults: map[int]metrics.State{hostCable: metrics.Silent}}))
	defer server.Close()
	b := testenv.StartBrowser(t)
	b.Open(server.URL + "/?" + url.Values{"from": {markup}, "to": {markup}, "protocol": {markup}}.Encode())
	expect(t, b, map[string]string{
		`$("[name=from]").value`: markup, `$("#agents td.bad").textContent`: "failing: " + markup, `$$("img, [onload]").length`: "0",
		`$("#path .bad").textContent.includes("neither an endpoint")`:                          "true",
		`$("#loads td").textContent.split(" → ")[1] + " " + $("#loads td.number").textContent`: f.Nodes[0].Name + ":2 40 Mbit/s",
		`[...$("#drops tbody tr").cells].slice(2).map(cell => cell.textContent)`:               "3," + f.Nodes[0].Name,
		// A host's cable has no line here, so its switch stands out instead.
		`$$(".canvas .faulty").map(e => /is silent|failing/.exec(e.dataset.tip)).sort()`: "failing,is silent",
	})
	b.Click("#drops summary")
	before := b.Eval(rows("drops"))
	b.Await(rows("drops")+` != "`+before+`" && $("#drops details").open`, "true")
	if len(b.Complaints) > 0 {
		t.Error(b.Complaints)
	}
}

func TestViewersShareOneReadingOfTheCounters(t *testing.T) {
	p := &stillPlanner{Plan: compile(t, testfabric.Load(t, "leafspine:spines=1,leaves=2,hosts=1", 0), &api.PlanOptions{})}
	synctest.Test(t, func(t *testing.T) {
		handler := NewLive(p)
		for _, step := range []struct {
			pause time.Duration
			asked uint64
		}{{0, 2}, {time.Second, 2}, {time.Second, 3}, {time.Hour, 5}} {
			time.Sleep(step.pause)
			for range 10 {
				go handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
			}
			time.Sleep(firstGap)
			synctest.Wait()
			if p.asked != step.asked {
				t.Fatalf("after %v more, the agents were asked %d times, want %d", step.pause, p.asked, step.asked)
			}
		}
	})
}

func TestWhatNoAgentReportsIsUnknown(t *testing.T) {
	for text, want := range map[string][]string{
		"switches: []": {"there is no switch"},
		`switches: [s]
hosts: [h1, h2]
links: [[h1, s], [h2, s]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24]}
  - {name: b, host: h2, network: blue, addresses: [10.0.0.2/24]}
  - {name: c, host: h2, network: red, addresses: [10.0.0.2/24]}`: {"0 of 2", "2 unknown", "no agent has answered", "is delivered to c instead"},
	} {
		page := httptest.NewRecorder()
		NewLive(&stillPlanner{Plan: compile(t, testfabric.Parse(t, text), &api.PlanOptions{}), away: true}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/?from=a&to=b", nil))
		for _, words := range want {
			if !strings.Contains(page.Body.String(), words) {
				t.Errorf("the page lacks %q", words)
			}
		}
	}
}
