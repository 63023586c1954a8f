package planner

import (
	"context"
	"slices"
	"time"
)

// follow has the flows do as a fabric's power says. Those that must change path are held at their
// source meanwhile, so they lose nothing. t may be nil.
func (t *traffic) follow(a *applied) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sleeping = len(a.Power.Unused) > 0 && a.Power.Period >= 0
	t.unused = a.Power.Unused
	t.routes.Prefer(a.Planned())
	t.keepOff(nil)
}

// shun has the flows leave some links that may still work. t may be nil.
func (t *traffic) shun(links []int) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.Equal(links, t.shunned) {
		t.shunned = links
		t.keepOff(nil)
	}
}

// vacate has the flows leave some links, and waits a while for them to have done so. t may be nil.
func (t *traffic) vacate(ctx context.Context, links []int) {
	if t == nil || len(links) == 0 {
		return
	}
	t.mu.Lock()
	t.keepOff(links)
	t.mu.Unlock()
	for began := time.Now(); !t.hasMoved() && ctx.Err() == nil && time.Since(began) < awayPatience; {
		time.Sleep(stepInterval)
	}
}

// keepOff takes links beside the unused and the shunned ones.
func (t *traffic) keepOff(links []int) {
	if trees := t.routes.SetUnused(slices.Concat(t.unused, t.shunned, links)); len(trees) > 0 {
		t.replantTrees(trees, false)
	}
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
