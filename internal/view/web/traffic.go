package web

import (
	"context"
	"maps"
	"time"

	"github.com/tinyfib/tinyfib/api"
)

const (
	// Reading its counters has an agent list Open vSwitch's flows, so no number of viewers causes it more often
	// than this, and a millisecond more for each node.
	freshFor = 1500 * time.Millisecond
	// answerTime is how long a page waits for an agent.
	answerTime = time.Second
	// Rates are between two readings. If the last is older than staleAfter, a page takes two, firstGap apart.
	staleAfter, firstGap = 30 * time.Second, 300 * time.Millisecond
)

// reading is a node's last two answers.
type reading struct {
	before, last *api.Counters
	at           time.Time
}

// rate returns how fast a counter rises, or 0 if that is not known.
func (r reading) rate(of func(*api.Counters) uint64) float64 {
	seconds := time.Duration(r.last.GetUnixNanos() - r.before.GetUnixNanos()).Seconds()
	if r.before == nil || seconds <= 0 || of(r.last) < of(r.before) {
		return 0
	}
	return float64(of(r.last)-of(r.before)) / seconds
}

// traffic asks the agents for their counters only while someone is looking.
type traffic struct {
	ask   func(context.Context) map[string]*api.Counters
	asked time.Time
	nodes map[string]reading
}

func (t *traffic) refresh(ctx context.Context) {
	// Other viewers share the answers, so this one's leaving does not cut them short.
	ctx = context.WithoutCancel(ctx)
	maps.DeleteFunc(t.nodes, func(_ string, r reading) bool { return time.Since(r.at) > staleAfter })
	if time.Since(t.asked) > staleAfter {
		t.read(ctx)
		if len(t.nodes) > 0 {
			time.Sleep(firstGap)
			t.read(ctx)
		}
	} else if time.Since(t.asked) > freshFor+time.Duration(len(t.nodes))*time.Millisecond {
		t.read(ctx)
	}
}

func (t *traffic) read(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	for node, counters := range t.ask(ctx) {
		if counters != nil && !counters.GetPartial() {
			t.nodes[node] = reading{before: t.nodes[node].last, last: counters, at: time.Now()}
		}
	}
	t.asked = time.Now()
}
