package planner

// follow has the flows do as a fabric's power says. Those that must change path are held at their
// source meanwhile, so they lose nothing. t may be nil.
func (t *traffic) follow(a *applied) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sleeping = len(a.Power.Unused) > 0 && a.Power.Period >= 0
	t.routes.SetUnused(a.Power.Unused)
	t.routes.Prefer(a.Planned())
	for pair, f := range t.flows {
		if f.phase != broken && f.phase != rerouting && t.routes.IsMisplaced(pair) {
			t.closeFlow(pair, rerouting)
		}
	}
}

// hasMoved reports whether no flow is still on the path that it is to leave. t may be nil.
func (t *traffic) hasMoved() bool {
	if t == nil {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.flows {
		if f.phase == rerouting || f.phase == broken {
			return false
		}
	}
	return true
}
