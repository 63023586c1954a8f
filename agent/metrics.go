package agent

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdiag"
)

// stuckAfter is far longer than the largest policy takes to install.
const stuckAfter = 2 * time.Minute

var (
	infoMetric       = metrics.NewGauge("agent_info", "1, with the node and what forwards on it.", "node", "datapath")
	connectedMetric  = metrics.NewGauge("agent_connected", "1 while a planner feeds the agent.")
	generationMetric = metrics.NewGauge("agent_generation", "The last generation that changed the node, and is wholly installed.")
	failingMetric    = metrics.NewGauge("agent_failing", "1 while the node's latest rules cannot be installed.")
	rulesMetric      = metrics.NewGauge("agent_rules", "Installed rules, by table. A switch's size bounds the table forward.", "table")
	tableSizeMetric  = metrics.NewGauge("agent_table_size", "The most rules that the table forward may hold, if there is a limit.")
	portsMetric      = metrics.NewGauge("agent_ports", "Ports of cables and endpoints, by state.", "state")
)

// nodeState is what the node last reported, and the pipeline that it holds, which may be nil. Neither changes.
type nodeState struct {
	report   *api.Report
	pipeline *flow.Pipeline
}

// health is what the reconcile loop shares with those who ask for metrics and health.
type health struct {
	planner *plannerClient
	state   atomic.Pointer[nodeState]
	// lastBeat is when the loop last came round.
	lastBeat atomic.Pointer[time.Time]
	// count is set by the loop, and called only in it.
	count    func() *api.Counters
	installs prometheus.Histogram
	failures prometheus.Counter
}

func newHealth(link *plannerClient) *health {
	v := &health{
		planner:  link,
		installs: metrics.NewSeconds("agent_install_seconds", "The time to install a change of the node's rules."),
		failures: prometheus.NewCounter(prometheus.CounterOpts{Name: metrics.Prefix + "agent_install_failures_total", Help: "Attempts to install that failed."}),
	}
	v.state.Store(&nodeState{})
	v.beat()
	return v
}

func (v *health) beat() { v.lastBeat.Store(new(time.Now())) }

func (v *health) handler() http.Handler {
	return metrics.Handler(v.healthy, v.ready, prometheus.CollectorFunc(v.collect), v.installs, v.failures, metrics.NewFrames(v.counters))
}

func (v *health) healthy() error {
	if still := time.Since(*v.lastBeat.Load()); still > stuckAfter {
		return fmt.Errorf("the agent has been at one step for %s: restart it, which loses no frame", still.Round(time.Second))
	}
	return nil
}

// ready does not ask for a planner, as the node forwards without one.
func (v *health) ready() error {
	switch state := v.state.Load(); {
	case state.report.GetError() != "":
		return errors.New("the node cannot install its rules: " + state.report.GetError())
	case state.pipeline == nil:
		return errors.New("the node has no rules yet: see whether `tinyfib status` lists it")
	}
	return nil
}

func (v *health) counters(ctx context.Context) map[string]*api.Counters {
	answer := make(chan *api.Counters, 1)
	select {
	case v.planner.tasks <- func() { answer <- v.count() }:
	case <-ctx.Done():
	}
	select {
	case counters := <-answer:
		return map[string]*api.Counters{v.planner.node: counters}
	case <-ctx.Done():
		return nil
	}
}

func (v *health) collect(out chan<- prometheus.Metric) {
	state := v.state.Load()
	report := state.report
	out <- infoMetric.Of(1, v.planner.node, report.GetDatapath())
	out <- connectedMetric.If(v.planner.connected.Load())
	out <- generationMetric.Of(float64(report.GetGeneration()))
	out <- failingMetric.If(report.GetError() != "")
	if state.pipeline == nil {
		return
	}
	rules := map[flow.Table]int{flow.TableForward: 0}
	for i := range state.pipeline.Rules {
		rules[state.pipeline.Rules[i].Table]++
	}
	for table, count := range rules {
		out <- rulesMetric.Of(float64(count), table.String())
	}
	if size := state.pipeline.TableSize; size > 0 {
		out <- tableSizeMetric.Of(float64(size))
	}
	ports := metrics.NewStates()
	for _, port := range state.pipeline.Ports {
		if port.Number != flow.AgentPort {
			ports[portState(port, report)]++
		}
	}
	ports.Send(out, portsMetric)
}

func portState(port flow.Port, report *api.Report) metrics.State {
	switch number := uint32(port.Number); {
	case port.Asleep:
		return metrics.Asleep
	case slices.Contains(report.GetPortsDown(), number):
		return metrics.Down
	case slices.Contains(report.GetPortsSilent(), number):
		return metrics.Silent
	case slices.Contains(report.GetPortsDamped(), number):
		return metrics.Damped
	}
	return metrics.Up
}

// kernelDatapath returns nil unless the bridge is on the kernel datapath, and so costs other nodes nothing.
func (n *node) kernelDatapath() *api.KernelDatapath {
	if n.pipeline == nil || n.wiring.userspace {
		return nil
	}
	stats, err := ovsdiag.KernelDatapath()
	if err != nil {
		n.Log.Warn("cannot read the kernel datapath's statistics", "error", err)
	}
	return stats
}
