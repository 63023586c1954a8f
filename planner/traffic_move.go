package planner

import (
	"context"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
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
	t.keepOff()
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
		t.keepOff()
	}
}

// vacate has the flows leave some links, in place of those named before, and waits a while for them to have done so.
func (t *traffic) vacate(ctx context.Context, links []int) {
	t.mu.Lock()
	t.vacated = links
	t.keepOff()
	t.mu.Unlock()
	for began := time.Now(); len(links) > 0 && !t.hasMoved() && ctx.Err() == nil && time.Since(began) < awayPatience; {
		time.Sleep(stepInterval)
	}
}

func (t *traffic) keepOff() {
	if trees := t.routes.SetUnused(slices.Concat(t.unused, t.shunned, t.vacated)); len(trees) > 0 {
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

// takeOver commits a new plan, once the flows are off the links that it would cut them on. Those that find no other
// way wait at their source.
func (s *server) takeOver(ctx context.Context, before, next *applied) error {
	if before == nil || before.traffic == nil {
		return s.commit(next)
	}
	before.traffic.vacate(ctx, before.disturbedBy(next))
	err := s.commit(next)
	if err != nil {
		before.traffic.vacate(ctx, nil)
	}
	return err
}

// disturbedBy returns the links that a next plan lacks, and those of each switch whose codes in a port stack it changes.
func (a *applied) disturbedBy(next *applied) []int {
	recoded := make([]bool, len(a.Fabric.Nodes))
	for i, node := range a.Fabric.Nodes {
		id, stays := next.node(node.Name)
		if stays && node.Role == fabric.Switch && a.Summary.Scheme == plan.PortStack {
			samePorts := slices.EqualFunc(a.plugs[i], next.plugs[id], func(x, y cabling.Plug) bool {
				return x.Near.Port == y.Near.Port && a.Fabric.Nodes[x.Far.Node].Role == next.Fabric.Nodes[y.Far.Node].Role
			})
			recoded[i] = !samePorts || (len(a.hosts.Local(fabric.NodeID(i))) == 0) != (len(next.hosts.Local(id)) == 0)
		}
	}
	kept := linksNamed(a.Fabric, next.linkNames(indexes(len(next.Fabric.Links))))
	return slices.DeleteFunc(indexes(len(a.Fabric.Links)), func(i int) bool {
		_, stays := slices.BinarySearch(kept, i)
		return stays && !recoded[a.Fabric.Links[i].A.Node] && !recoded[a.Fabric.Links[i].B.Node]
	})
}

func indexes(count int) []int {
	all := make([]int, count)
	for i := range all {
		all[i] = i
	}
	return all
}
