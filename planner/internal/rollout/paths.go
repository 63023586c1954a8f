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
// epoch, and its paths are made before the old ones are broken. There are two epochs, so one change runs at a time. A
// further plan can only replace the new one, in its epoch, while all traffic is back on the old labels.
type PathPhase uint8

const (
	// Done has no change under way.
	Done PathPhase = iota
	// Preparing nodes go on as before, and also carry and deliver the frames of the new plan.
	Preparing
	// Holding is Moving for as long as some nodes that have a working cable are behind. What must reach or cross one
	// that has not prepared keeps the old labels.
	Holding
	// Retreating nodes take all traffic back to the old labels.
	Retreating
	// Retreated nodes have done so, and no frame bears a new one.
	Retreated
	// Replacing nodes get the rules of a further plan, and still send by the old labels alone.
	Replacing
	// Moving nodes send by the new plan, and still carry and deliver the frames of the old.
	Moving
	// Retiring nodes remove the old plan's rules, so that the next change can have its epoch.
	Retiring
	// Abandoned is Retiring for a change that never moved: it is the new plan's rules that go.
	Abandoned
)

// IsExclusive reports whether only the old labels are in use, though the nodes go by the new plan.
func (p PathPhase) IsExclusive() bool { return p == Retreating || p == Retreated || p == Replacing }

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
	// Awaited is set if an apply or an edit waits for the change, and Repair if the repair of a fault does.
	Awaited, Repair bool
	// Replaced is set if a plan waits that fits beside the old one, and Displaced if one waits that needs that to go.
	Replaced, Displaced bool
	// Stragglers is set if some node that has a working cable would be cut off without the old labels.
	Stragglers bool
}

// MayGoOn reports whether the nodes have taken the last step, or have been waited for long enough.
func (p Paths) MayGoOn(o PathObservations) bool {
	mayLeaveLaggards := p.Cause != ByEnergy || o.Awaited || o.Repair
	urgent := o.Repair || p.Cause == ByFailure && p.Phase == Preparing
	return o.Acknowledged() || mayLeaveLaggards && o.overdue(urgent)
}

// Step returns the phase that the change should be in.
func (p Paths) Step(o PathObservations) PathPhase {
	switch {
	case p.Cause == ByEnergy && p.Phase == Preparing && (o.Awaited || o.Repair || o.Outdated):
		return Abandoned
	case !p.MayGoOn(o):
		return p.Phase
	case p.Phase == Retiring:
		return Done
	case o.Stragglers && !o.Displaced:
		return p.Phase.hold(o)
	case p.Phase != Moving, o.Stalled < DrainTime:
		return Moving
	}
	return Retiring
}

// hold returns the next phase of a change that is to keep the old labels.
func (p PathPhase) hold(o PathObservations) PathPhase {
	switch {
	case !o.Replaced:
	case p == Holding, p == Retreating && o.Stalled < DrainTime:
		return Retreating
	case p == Retreating, p == Retreated:
		return Retreated
	}
	return Holding
}
