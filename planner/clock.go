package planner

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tinyfib/tinyfib/internal/control/metrics"
)

// rolloutClock times a change from when it is stored until the connected nodes that it concerns have installed its
// last step. Changes that overlap count as one. The server's mutex guards it.
type rolloutClock struct {
	// since is zero while no change is under way.
	since     time.Time
	awaited   map[string]bool
	moreSteps bool
	seconds   prometheus.Histogram
}

func newRolloutClock() rolloutClock {
	return rolloutClock{
		awaited: map[string]bool{},
		seconds: metrics.NewSeconds("rollout_seconds", "The time from storing a change until every connected node that it concerns has installed it."),
	}
}

func (c *rolloutClock) await(node string) {
	c.awaited[node] = true
	if c.since.IsZero() {
		c.since = time.Now()
	}
}

// release is for a node that has caught up, or gone.
func (c *rolloutClock) release(node string) {
	delete(c.awaited, node)
	c.expect(c.moreSteps)
}

func (c *rolloutClock) expect(moreSteps bool) {
	c.moreSteps = moreSteps
	if !moreSteps && len(c.awaited) == 0 && !c.since.IsZero() {
		c.seconds.Observe(c.running().Seconds())
		c.since = time.Time{}
	}
}

func (c *rolloutClock) running() time.Duration {
	if c.since.IsZero() {
		return 0
	}
	return time.Since(c.since)
}
