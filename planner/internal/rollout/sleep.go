package rollout

import (
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// Links is which links between switches a fabric does without.
type Links struct {
	// Power has those that its paths keep off, because they have failed or to save energy.
	plan.Power
	// Asleep lists those of them that are set down. Failed ones are left as they are.
	Asleep []int
}

// Equal does not compare the epochs.
func (l Links) Equal(other Links) bool {
	return l.SameRoutes(other.Power) && slices.Equal(l.Asleep, other.Asleep)
}

// AroundFailure reports whether the links are left out because they have failed. Frames are then lost until the
// paths have changed.
func (l Links) AroundFailure() bool { return len(l.Failed) > 0 }

// Repairs reports whether the links leave out a failed one that held still uses.
func (l Links) Repairs(held Links) bool {
	isUsed := func(link int) bool { return !slices.Contains(held.Failed, link) }
	return slices.ContainsFunc(l.Failed, isUsed)
}

// Reason is why a fabric with an energy plan does not follow it.
type Reason uint8

// The reasons.
const (
	NoReason Reason = iota
	LinkFailed
	KeptAwake
	Alarmed
	NotAllHeard
)

// LinkObservations is what bears on which links to use.
type LinkObservations struct {
	// Day is nil without an energy plan.
	Day    *plan.Day
	ByFlow bool
	// Failed lists, in order, the links to keep off. Stranded is set if some host has no path left for them.
	Failed   []int
	Stranded bool
	// Unheard reports whether an end of a link has not reported since the planner started, and Late whether one lags.
	Unheard, Late func(link int) bool
	// LaggardUnheard is set if some node that lags has not reported.
	LaggardUnheard     bool
	KeptAwake, Alarmed bool
}

// Desired returns the links that a fabric should do without.
func (l Links) Desired(o LinkObservations, now time.Time) (Links, Reason) {
	without := func(links []int) Links { return Links{Power: plan.Power{Period: plan.NoPeriod, Failed: links}} }
	if o.Day == nil {
		return without(l.stillFailed(o)), NoReason
	}
	// A link has not failed if it slept, and a late node has yet to set it up.
	failed := slices.DeleteFunc(slices.Clone(o.Failed), func(link int) bool {
		return slices.Contains(l.Asleep, link) || slices.Contains(l.Sleeping, link) && o.Late(link)
	})
	switch {
	case len(failed) > 0:
		return without(failed), LinkFailed
	case o.KeptAwake:
		return without(nil), KeptAwake
	case o.Alarmed:
		return without(nil), Alarmed
	case o.LaggardUnheard:
		return l, NotAllHeard
	}
	power := o.Day.Power(o.Day.At(now))
	return Links{Power: power, Asleep: power.Sleeping}, NoReason
}

// stillFailed is for a fabric without an energy plan, whose labels go around failures only where hosts cannot.
func (l Links) stillFailed(o LinkObservations) []int {
	if o.ByFlow {
		return nil
	}
	// After a restart, a link has not come back just because no one has reported yet.
	unused := slices.DeleteFunc(slices.Clone(l.Failed), func(link int) bool { return !slices.Contains(o.Failed, link) && !o.Unheard(link) })
	if o.Stranded {
		unused = append(unused, o.Failed...)
		slices.Sort(unused)
	}
	return slices.Compact(unused)
}

// carrierTimeout is how long a link may take to come up.
const carrierTimeout = 3 * time.Second

// SleepPhase is how far a change of the links in use has got. The order sees to it that no frame is sent to where
// its rules or its link are missing.
type SleepPhase uint8

const (
	// Steady has no step under way.
	Steady SleepPhase = iota
	// Waking waits for the links that the new paths need to come up.
	Waking
	// Rerouting waits for the new paths.
	Rerouting
	// Emptying waits for the last flows to leave the links that are to sleep.
	Emptying
)

// SleepObservations is what bears on a change of the links in use.
type SleepObservations struct {
	Progress
	// Dark is set if one of the links that were last woken has no carrier, and SinceWoken is how long ago that was.
	Dark       bool
	SinceWoken time.Duration
	// FlowsRemain is set while frames of flows may be on paths that they are to leave.
	FlowsRemain bool
}

// Step returns the next phase, and the links that the fabric should do without from now on. They differ from
// held in either the paths or the sleeping links, or not at all.
func (p SleepPhase) Step(held, desired Links, o SleepObservations) (SleepPhase, Links) {
	if p == Waking {
		// A link that has no carrier by then counts as failed.
		awaitsCarrier := o.Dark && !slices.Equal(desired.Excluded(), held.Excluded()) && o.SinceWoken < carrierTimeout
		givesUp := desired.AroundFailure() && o.overdue(true)
		if (!o.Acknowledged() || awaitsCarrier) && !givesUp {
			return Waking, held
		}
	}
	stillAsleep := slices.DeleteFunc(slices.Clone(held.Asleep), func(link int) bool { return !slices.Contains(desired.Asleep, link) })
	savesEnergy := desired.Period != plan.NoPeriod
	switch {
	case held.Equal(desired), savesEnergy && !o.Acknowledged():
		return Steady, held
	case len(stillAsleep) < len(held.Asleep):
		return Waking, Links{Power: held.Power, Asleep: stillAsleep}
	case !held.SameRoutes(desired.Power):
		return Rerouting, Links{Power: desired.Power, Asleep: held.Asleep}
	case o.FlowsRemain:
		return Emptying, held
	}
	return Steady, Links{Power: held.Power, Asleep: desired.Asleep}
}
