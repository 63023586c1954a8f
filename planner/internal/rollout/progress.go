// Package rollout decides the steps by which a running fabric changes, so that no frame loops or is lost on the way.
// Each step is a generation, and most wait until the nodes have acknowledged the one before.
//
// The package has no lock, clock or disk. Each change is a function of its state, of what the planner has
// observed, and of the time; the planner does what it returns.
package rollout

import "time"

const (
	// DrainTime lets the last frames on a path cross the fabric before its rules go.
	DrainTime = 250 * time.Millisecond
	// AwayTimeout is how long a change waits, after the last node caught up, for nodes whose agents are away.
	// slowTimeout is the same for those whose agents are connected.
	AwayTimeout, slowTimeout = 3 * time.Second, 15 * time.Second
)

// Laggards are the nodes that have not installed a step, and still have a cable that works.
type Laggards struct {
	Count int
	// Connected is set if one of them has an agent.
	Connected bool
}

// Progress is how the nodes are getting on with a step.
type Progress struct {
	Laggards
	// Stalled is how long it is since the step began, or a node last caught up.
	Stalled time.Duration

	generation uint64
	fewest     int
	advanced   time.Time
}

// Observe returns the progress at a later time. The generation is that of the step.
func (p Progress) Observe(generation uint64, laggards Laggards, now time.Time) Progress {
	if generation != p.generation || laggards.Count < p.fewest {
		p = Progress{generation: generation, fewest: laggards.Count, advanced: now}
	}
	p.Laggards = laggards
	p.Stalled = now.Sub(p.advanced)
	return p
}

// Acknowledged reports whether every node has caught up.
func (p Progress) Acknowledged() bool { return p.Count == 0 }

// overdue reports whether the laggards have been waited for long enough. It is urgent while frames are being lost.
func (p Progress) overdue(urgent bool) bool {
	if p.Connected && !urgent {
		return p.Stalled > slowTimeout
	}
	return p.Stalled > AwayTimeout
}
