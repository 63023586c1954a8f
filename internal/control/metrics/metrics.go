// Package metrics holds what the planner's and the agent's Prometheus metrics and health endpoints share.
package metrics

import "github.com/prometheus/client_golang/prometheus"

// Prefix begins the name of each of tinyfib's metrics.
const Prefix = "tinyfib_"

// Metric describes values that are read at each scrape.
type Metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// NewGauge describes a value that may fall.
func NewGauge(name, help string, labels ...string) Metric {
	return Metric{prometheus.NewDesc(Prefix+name, help, labels, nil), prometheus.GaugeValue}
}

// NewCounter describes a value that falls only by starting afresh.
func NewCounter(name, help string, labels ...string) Metric {
	return Metric{prometheus.NewDesc(Prefix+name, help, labels, nil), prometheus.CounterValue}
}

// Of returns one sample.
func (m Metric) Of(value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(m.desc, m.kind, value, labels...)
}

// If returns a sample of 1 or 0.
func (m Metric) If(holds bool, labels ...string) prometheus.Metric {
	if holds {
		return m.Of(1, labels...)
	}
	return m.Of(0, labels...)
}

// NewSeconds returns a histogram of durations, from a millisecond to a minute.
func NewSeconds(name, help string) prometheus.Histogram {
	return prometheus.NewHistogram(prometheus.HistogramOpts{Name: Prefix + name, Help: help, Buckets: prometheus.ExponentialBuckets(0.001, 2, 17)})
}

// State is that of a link, or of a port.
type State string

// The states. docs/faults.md describes them.
const (
	Up     State = "up"
	Down   State = "down"
	Silent State = "silent"
	Damped State = "damped"
	Asleep State = "asleep"
	// Unknown is for a link with no agent at either end.
	Unknown State = "unknown"
)

// States counts links or ports.
type States map[State]int

// NewStates has every state, so that no series comes and goes.
func NewStates() States { return States{Up: 0, Down: 0, Silent: 0, Damped: 0, Asleep: 0} }

// Send gives a sample for each state.
func (s States) Send(out chan<- prometheus.Metric, m Metric) {
	for state, count := range s {
		out <- m.Of(float64(count), string(state))
	}
}
