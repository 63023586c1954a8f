package rollout

import "time"

// RepairDelay keeps what can wait out of the way while hosts and flows change paths.
const RepairDelay = 150 * time.Millisecond

// Response is one thing that the planner does about faults.
type Response struct {
	// quiet is how long it waits after the last change. limit is how long changes that never stop, as from a link
	// that flaps, can put it off.
	quiet, limit time.Duration
}

var (
	// Reroute plans labels around failed links, once all the reports of a switch's death have come in.
	Reroute = Response{quiet: 20 * time.Millisecond, limit: 500 * time.Millisecond}
	// Repair moves the broadcast tree, or passes the faults on to the hosts.
	Repair = Response{quiet: RepairDelay, limit: 500 * time.Millisecond}
	// Recover plans labels over links that have come back.
	Recover = Response{quiet: RepairDelay, limit: 2 * time.Second}
)

// Burst is a run of changes to links' states, each soon after the one before.
type Burst struct{ first, last time.Time }

// Note returns the burst that a further change belongs to.
func (b Burst) Note(now time.Time) Burst {
	if now.Sub(b.last) >= RepairDelay {
		b.first = now
	}
	b.last = now
	return b
}

// RepairPhase is whether to act on the links' states.
type RepairPhase uint8

const (
	// Gathering waits for more changes.
	Gathering RepairPhase = iota
	// Due has waited long enough.
	Due
)

// Phase returns Due once a burst has ended, and now and then while it lasts. The response was last made at made.
func (r Response) Phase(b Burst, made, now time.Time) RepairPhase {
	ended := now.Sub(b.last) >= r.quiet
	overdue := now.Sub(b.first) >= r.limit && now.Sub(made) >= r.limit
	if ended || overdue {
		return Due
	}
	return Gathering
}
