package scheduler

import (
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// hearPortsLocked has what crosses a cable that has failed placed again.
func (t *traffic) hearPortsLocked(node fabric.NodeID, down []uint32) {
	ports := make([]fabric.Port, len(down))
	for i, port := range down {
		ports[i] = fabric.Port(port)
	}
	flows, trees, recovered := t.routes.SetPortsDown(node, ports)
	for _, pair := range flows {
		if t.flows[pair].phase != broken {
			t.closeFlowLocked(pair, broken)
		}
	}
	// A tree has left out the members that it could not reach.
	if len(trees) > 0 || recovered {
		t.rebuildTreesLocked(trees, recovered)
	}
}

func (t *traffic) Follow(p *plan.Plan) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.plan
	t.plan = p
	t.routes.Follow(p.Level0())
	t.closeOrphanedChannelsLocked()
	if !p.Power.SameRoutes(old.Power) || p.Day != old.Day {
		t.routes.Prefer(p.Planned())
		t.moveFlowsLocked()
	}
}

func (t *traffic) CostOut(links []int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.Equal(links, t.costedOut) {
		t.costedOut = links
		t.moveFlowsLocked()
	}
}

func (t *traffic) Drain(links []int) (undo func()) {
	count := func(by int) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if len(links) == 0 || t.ctx.Err() != nil {
			return
		}
		for _, link := range links {
			t.drained[link] += by
		}
		maps.DeleteFunc(t.drained, func(_, calls int) bool { return calls == 0 })
		t.moveFlowsLocked()
	}
	count(1)
	return func() { count(-1) }
}

// moveFlowsLocked takes flows and trees off the links that they are not to use. A flow is held at its source while
// it changes path, so it loses nothing.
func (t *traffic) moveFlowsLocked() {
	excluded := slices.Concat(t.plan.Power.Excluded(), t.costedOut, slices.Collect(maps.Keys(t.drained)))
	if trees, recovered := t.routes.SetUnused(excluded); len(trees) > 0 || recovered {
		t.rebuildTreesLocked(trees, recovered)
	}
	for pair, f := range t.flows {
		if !f.isMoving() && t.routes.IsMisplaced(pair) {
			t.closeFlowLocked(pair, rerouting)
		}
	}
}

func (t *traffic) Senders(links []int) (nodes []fabric.NodeID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, pair := range t.routes.Crossing(links) {
		nodes = append(nodes, pair.Src)
	}
	return nodes
}

func (t *traffic) HasMoved() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.flows {
		if f.isMoving() {
			return false
		}
	}
	for _, channels := range t.channels {
		for _, c := range channels {
			if c.building {
				return false
			}
		}
	}
	return true
}
