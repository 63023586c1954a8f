package planner

import (
	"context"
	"errors"
	"maps"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

var (
	leaderMetric     = metrics.NewGauge("planner_leader", "1 if this planner leads. Only the leader has the other metrics of the fabric.")
	generationMetric = metrics.NewGauge("generation", "The current generation; 0 until a fabric is applied.")
	settledMetric    = metrics.NewGauge("settled", "1 if every node has the current generation, and no next one is on its way.")
	pendingMetric    = metrics.NewGauge("rollout_pending_seconds", "How long the change that is under way has taken so far, or 0.")
	unknownMetric    = metrics.NewGauge("strangers", "Connected agents whose nodes the fabric does not have.")
	connectedMetric  = metrics.NewGauge("node_connected", "1 if the node's agent is connected.", "node", "role")
	currentMetric    = metrics.NewGauge("node_current", "1 if the node's agent is connected, and has installed its current rules.", "node", "role")
	tableRulesMetric = metrics.NewGauge("table_rules", "The rules in a switch's table.", "node")
	tableSizeMetric  = metrics.NewGauge("table_size", "The most rules that a switch's table holds, if there is a limit.", "node")
	linksMetric      = metrics.NewGauge("links", "Cables, hosts' included, by state.", "state")
	miscabledMetric  = metrics.NewGauge("miscabled_ports", "Ports on which LLDP names another neighbour than the fabric does.")
	endpointsMetric  = metrics.NewGauge("endpoints", "Endpoints, by the state of their ports.", "state")
	flowsMetric      = metrics.NewGauge("flows", "Pairs of nodes that have a path, under a scheme that routes by flow.")
	refusedMetric    = metrics.NewCounter("flows_refused_total", "Requests for a path that got none, since the last apply.")
	compressedMetric = metrics.NewCounter("compressions_total", "Times that a switch's table was compressed, since the last apply.")
)

// newMetrics keeps the nodes' counters on a route of their own, as a scrape of those asks every agent.
func newMetrics(l *leadership) http.Handler {
	leads := func() error {
		if l.leading() == nil {
			return errors.New("this planner stands by, as " + *l.standbyReason.Load())
		}
		return nil
	}
	mux := metrics.Handler(func() error { return nil }, leads, prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		t := l.leading()
		out <- leaderMetric.If(t != nil)
		if t != nil {
			t.server.collect(out)
		}
	}))
	mux.Handle("GET "+metrics.NodesPath, metrics.Scrape(metrics.NewFrames(func(ctx context.Context) map[string]*api.Counters {
		t := l.leading()
		if t == nil {
			return nil
		}
		counters, a := t.server.gatherCounters(ctx), t.server.generation().applied
		maps.DeleteFunc(counters, func(node string, c *api.Counters) bool {
			_, known := a.node(node)
			return !known || c == nil
		})
		return counters
	})))
	return mux
}

func (s *server) collect(out chan<- prometheus.Metric) {
	flows := s.flowStatus()
	s.mu.Lock()
	g, status, pending := s.current, s.statusLocked(flows), s.clock.running()
	var states []metrics.State
	if g.applied != nil {
		states = s.linkStatesLocked(g.applied)
	}
	s.mu.Unlock()

	out <- generationMetric.Of(float64(status.GetGeneration()))
	out <- settledMetric.If(status.GetSettled())
	out <- unknownMetric.Of(float64(len(status.GetStrangers())))
	out <- pendingMetric.Of(pending.Seconds())
	out <- s.clock.seconds
	if g.applied == nil {
		return
	}
	collectNodes(out, status)
	f := g.applied.Fabric
	links := metrics.NewStates()
	links[metrics.Unknown] = 0
	for _, state := range states {
		links[state]++
	}
	links.Send(out, linksMetric)
	endpoints, isUp := metrics.States{metrics.Up: 0, metrics.Down: len(f.Endpoints)}, s.listedStatus(g).IsUp
	for i := range f.Endpoints {
		if isUp(&f.Endpoints[i]) {
			endpoints[metrics.Up]++
			endpoints[metrics.Down]--
		}
	}
	endpoints.Send(out, endpointsMetric)
	if flows != nil {
		out <- flowsMetric.Of(float64(flows.GetRouted()))
		out <- refusedMetric.Of(float64(flows.GetRefused()))
		out <- compressedMetric.Of(float64(flows.GetCompressions()))
	}
}

func collectNodes(out chan<- prometheus.Metric, status *api.StatusResponse) {
	miscabled := 0
	for _, node := range status.GetNodes() {
		name, report := node.GetName(), node.GetReport()
		miscabled += len(report.GetMiscabled())
		if rpc.HasAgent(node) {
			out <- connectedMetric.If(node.GetConnected(), name, node.GetRole())
			out <- currentMetric.If(rpc.IsCurrent(node, status.GetGeneration()), name, node.GetRole())
		}
		if node.GetRole() == fabric.Switch.String() {
			out <- tableRulesMetric.Of(float64(node.GetTableRules()), name)
		}
		if size := node.GetTableSize(); size > 0 {
			out <- tableSizeMetric.Of(float64(size), name)
		}
	}
	out <- miscabledMetric.Of(float64(miscabled))
}
