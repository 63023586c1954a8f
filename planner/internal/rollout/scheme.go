package rollout

// SchemePhase is how far a change of scheme has got. No bit tells two schemes' frames apart, so together their
// rules could pass one round for ever.
type SchemePhase uint8

const (
	// Running switches hold the scheme's rules.
	Running SchemePhase = iota
	// Clearing switches hold no scheme's rules, while other nodes may still hold the old one's.
	Clearing
)

// Step returns the phase that the change should be in. No frame gets through meanwhile, so it does not wait for agents
// that are away, unless all are.
func (p SchemePhase) Step(progress Progress, anyAgent bool) SchemePhase {
	if anyAgent && (!progress.Connected || progress.overdue(false)) {
		return Running
	}
	return p
}
