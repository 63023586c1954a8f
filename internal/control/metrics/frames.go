package metrics

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

const (
	// readTimeout is well within the ten seconds that Prometheus gives a scrape.
	readTimeout = 3 * time.Second
	// freshFor keeps scrapes from having Open vSwitch list its flows again and again.
	freshFor = time.Second
	// forgetAfter drops the series of a node that has ceased to answer.
	forgetAfter = time.Hour
	// mostReasons bounds the series that one agent can cause.
	mostReasons = 64
)

var (
	hitsMetric   = NewCounter("fastpath_hits_total", "Frames that the eBPF programs, or a remote switch, have forwarded or answered.", "node", "result")
	missesMetric = NewCounter("fastpath_misses_total", "Frames that the eBPF programs have left to Open vSwitch.", "node")
	dropsMetric  = NewCounter("drops_total", "Frames that were dropped, in the fast path, in Open vSwitch or by the agent.", "node", "reason")
	wholeMetric  = NewGauge("counters_read", "1 if all of the node's counters were read for this scrape; else they are as last read.", "node")

	kernelHitsMetric   = NewCounter("kernel_datapath_hits_total", "Frames that matched a flow of Open vSwitch's kernel datapath.", "node")
	kernelMissesMetric = NewCounter("kernel_datapath_misses_total", "Frames that matched none, and so were to go up to ovs-vswitchd.", "node")
	kernelLostMetric   = NewCounter("kernel_datapath_lost_total", "Misses that did not reach ovs-vswitchd, and were dropped.", "node")
	kernelFlowsMetric  = NewGauge("kernel_datapath_flows", "The flows that the kernel datapath holds.", "node")

	validReason = lazy.Regexp(`^[a-z0-9_]{1,40}$`)
)

// rising turns readings into a total that never falls. A reading falls when Open vSwitch replaces a flow that
// drops. Prometheus would take that for a restart, and count all that is left once more.
type rising struct{ last, total uint64 }

func (r rising) after(reading uint64) rising {
	return rising{last: reading, total: r.total + reading - min(r.last, reading)}
}

type nodeFrames struct {
	forwarded, answered, missed rising
	// dropped is nil until all counters have been read once.
	dropped map[string]rising
	// kernel is nil unless the node's last answer had it. Its counts fall only by starting afresh.
	kernel *api.KernelDatapath
	// heard is when the node last answered, and read when it did so in full.
	heard, read time.Time
}

func (n *nodeFrames) take(counters *api.Counters, now time.Time) {
	n.forwarded = n.forwarded.after(counters.GetForwarded())
	n.answered = n.answered.after(counters.GetAnswered())
	n.missed = n.missed.after(counters.GetMissed())
	if n.dropped == nil {
		n.dropped = map[string]rising{}
	}
	for reason := range counters.GetDropped() {
		if _, known := n.dropped[reason]; !known && len(n.dropped) < mostReasons && validReason().MatchString(reason) {
			n.dropped[reason] = rising{}
		}
	}
	for reason, frames := range n.dropped {
		n.dropped[reason] = frames.after(counters.GetDropped()[reason])
	}
	n.read = now
}

// Frames collects the counters of nodes.
type Frames struct {
	read func(context.Context) map[string]*api.Counters

	// mu guards what follows, and is held while the nodes are asked, so that scrapes share the answers.
	mu    sync.Mutex
	asked time.Time
	nodes map[string]*nodeFrames
}

// NewFrames takes a function that returns, by node, the counters that it can get before its context ends.
func NewFrames(read func(context.Context) map[string]*api.Counters) *Frames {
	return &Frames{read: read, nodes: map[string]*nodeFrames{}}
}

// Describe implements [prometheus.Collector].
func (*Frames) Describe(out chan<- *prometheus.Desc) {
	for _, m := range []Metric{hitsMetric, missesMetric, dropsMetric, wholeMetric, kernelHitsMetric, kernelMissesMetric, kernelLostMetric, kernelFlowsMetric} {
		out <- m.desc
	}
}

// Collect implements [prometheus.Collector].
func (f *Frames) Collect(out chan<- prometheus.Metric) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.asked) >= freshFor {
		f.refreshLocked()
	}
	for node, n := range f.nodes {
		out <- wholeMetric.If(n.read.Equal(f.asked), node)
		n.collect(out, node)
	}
}

func (n *nodeFrames) collect(out chan<- prometheus.Metric, node string) {
	if n.kernel != nil {
		out <- kernelHitsMetric.Of(float64(n.kernel.GetHits()), node)
		out <- kernelMissesMetric.Of(float64(n.kernel.GetMisses()), node)
		out <- kernelLostMetric.Of(float64(n.kernel.GetLost()), node)
		out <- kernelFlowsMetric.Of(float64(n.kernel.GetFlows()), node)
	}
	if n.dropped == nil {
		return
	}
	out <- hitsMetric.Of(float64(n.forwarded.total), node, "forwarded")
	out <- hitsMetric.Of(float64(n.answered.total), node, "answered")
	out <- missesMetric.Of(float64(n.missed.total), node)
	for reason, frames := range n.dropped {
		out <- dropsMetric.Of(float64(frames.total), node, reason)
	}
}

func (f *Frames) refreshLocked() {
	ctx, cancel := context.WithTimeout(context.Background(), readTimeout)
	defer cancel()
	answers := f.read(ctx)
	f.asked = time.Now()
	for node, counters := range answers {
		n := f.nodes[node]
		if n == nil {
			n = &nodeFrames{}
			f.nodes[node] = n
		}
		n.heard = f.asked
		// The kernel answers while ovs-vswitchd does not, which is when it loses upcalls.
		n.kernel = counters.GetKernelDatapath()
		if !counters.GetPartial() {
			n.take(counters, f.asked)
		}
	}
	maps.DeleteFunc(f.nodes, func(_ string, n *nodeFrames) bool { return f.asked.Sub(n.heard) > forgetAfter })
}
