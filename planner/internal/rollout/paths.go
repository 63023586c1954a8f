package rollout

// Cause is why labels change. Its numbers are stored.
type Cause uint8

// The causes.
const (
	ByApply Cause = iota
	ByFailure
	// ByEnergy loses nothing by waiting, so it waits for every node.
	ByEnergy
)

// PathPhase is how far a change from one plan of labels to another has got. The new plan is in the other
// epoch, and its paths are made before the old ones are broken. There are two epochs, so one change runs at a time.
type PathPhase uint8

const (
	// Done has no change under way.
	Done PathPhase = iota
	// Preparing nodes go on as before, and also carry and deliver the frames of the new plan.
	Preparing
	// Holding is Moving for as long as some nodes that have a working cable are behind. What must reach or cross one
	// that has not prepared keeps the old labels.
	Holding
	// Moving nodes send by the new plan, and still carry and deliver the frames of the old.
	Moving
	// Retiring nodes remove the old plan's rules, so that the next change can have its epoch.
	Retiring
	// Abandoned is Retiring for a change that never moved: it is the new plan's rules that go.
	Abandoned
)

// Paths is a change of labels that is under way.
type Paths struct {
	Phase PathPhase
	Cause Cause
}

// PathObservations is what bears on a change of labels.
type PathObservations struct {
	Progress
	// Outdated is set if the new plan's links are no longer those that should be awake.
	Outdated bool
	// Awaited is set if an apply or an edit waits for the change to end, and Repair if the repair of a fault does.
	Awaited, Repair bool
	// Stragglers is set if some node that has a working cable would be cut off without the old labels.
	Stragglers bool
}

// Step returns the phase that the change should be in.
func (p Paths) Step(o PathObservations) PathPhase {
	hurry := o.Awaited || o.Repair
	if p.Cause == ByEnergy && p.Phase == Preparing && (hurry || o.Outdated) {
		return Abandoned
	}
	mayLeaveLaggards := p.Cause != ByEnergy || hurry
	urgent := o.Repair || p.Cause == ByFailure && p.Phase == Preparing
	switch {
	case !o.Acknowledged() && (!mayLeaveLaggards || !o.overdue(urgent)):
		return p.Phase
	case p.Phase == Retiring:
		return Done
	case o.Stragglers && !hurry, o.Stragglers && p.Phase == Preparing && !o.Awaited:
		return Holding
	case p.Phase != Moving, o.Stalled < DrainTime:
		return Moving
	}
	return Retiring
}
