package scheduler

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// installTimeout is how long a flow waits for the nodes of its path before it is given up.
const installTimeout = 5 * time.Second

// phase is how far a flow is in its life.
type phase uint8

const (
	// installing: it is routed, and its switches are getting their rules, from the far end first.
	installing phase = iota
	// open: its own node lets its frames out.
	open
	// draining: its node has stopped doing so, and the switches are about to lose its rules.
	draining
	// broken: the same, because a cable of its path has failed. It is then placed again.
	broken
	// rerouting: the same, but the path still works, and drains first.
	rerouting
)

// liveFlow is one phase of a flow, and never changes. Whoever works on a flow without the lock keeps it, to see
// whether that phase still lasts.
type liveFlow struct {
	phase phase
	ack   ackLevel
}

// isMoving reports whether the flow is leaving its path for another.
func (f *liveFlow) isMoving() bool { return f.phase == broken || f.phase == rerouting }

func (t *traffic) hearFlowLocked(src fabric.NodeID, label fabric.MAC, idle bool) {
	pair, found := t.routes.Find(src, label)
	if !found {
		return
	}
	switch f := t.flows[pair]; {
	case idle:
		if f != nil && f.phase == open {
			t.closeFlowLocked(pair, draining)
		}
	case !t.routes.Allows(pair):
	case f == nil:
		t.addLocked(pair, wholeNode)
	case f.phase == draining:
		t.openFlowLocked(pair, wholeNode)
		go t.saveOrLog()
	}
}

// addLocked routes a flow.
func (t *traffic) addLocked(pair perflow.Pair, ack ackLevel) {
	isAway := func(node fabric.NodeID) bool { return t.planner.IsAway(t.name(node)) }
	err := t.routes.Add(pair, isAway)
	if err != nil && t.makeRoomLocked() {
		err = t.routes.Add(pair, isAway)
	}
	switch {
	case err == nil:
		go t.install(pair, t.enterLocked(pair, installing, ack))
	case len(t.drained) > 0:
		// Its host asks again in the next generation.
	default:
		t.refuseLocked(t.flowName(pair), err)
		if len(t.plan.Power.Sleeping) > 0 {
			t.planner.WakeLinks("the flow from " + t.flowName(pair) + " did not fit")
		}
	}
}

func (t *traffic) flowName(pair perflow.Pair) string {
	return t.name(pair.Src) + " to " + t.name(pair.Dst)
}

func (t *traffic) enterLocked(pair perflow.Pair, p phase, ack ackLevel) *liveFlow {
	t.flows[pair] = &liveFlow{phase: p, ack: ack}
	t.unsavedFlows[pair] = true
	return t.flows[pair]
}

func (t *traffic) openFlowLocked(pair perflow.Pair, ack ackLevel) {
	t.enterLocked(pair, open, ack)
	flowRule := t.routes.FlowRule(pair)
	t.revise(pair.Src, ack, func(d *desired) { d.flowRules[pair.Dst] = flowRule })
}

// closeFlowLocked has the flow's node hold its frames again.
func (t *traffic) closeFlowLocked(pair perflow.Pair, p phase) {
	ack := wholeNode
	if p == broken {
		ack = fastPath
	}
	f := t.enterLocked(pair, p, ack)
	closed := t.revise(pair.Src, ack, func(d *desired) { delete(d.flowRules, pair.Dst) })
	go t.drain(pair, f, closed)
}

// revise changes a node's level-0 rules, and has them sent.
func (t *traffic) revise(node fabric.NodeID, ack ackLevel, change func(*desired)) (revision uint64) {
	revision = t.tables.revise(node, ack, change)
	t.planner.Revised(t.name(node))
	return revision
}

// postTable has a switch sent its latest stored table.
func (t *traffic) postTable(node fabric.NodeID, ack ackLevel) (revision uint64) {
	revision, changed := t.tables.postTable(node, ack)
	if changed {
		t.planner.Revised(t.name(node))
	}
	return revision
}

func (t *traffic) refuseLocked(what string, why error) {
	t.refused++
	t.lastRefusal = fmt.Sprintf("%s: %v", what, why)
	// Agents ask again and again, so the log gets only every power of two.
	if t.refused&(t.refused-1) == 0 {
		t.log.Warn("a new flow gets no path", "flow", t.lastRefusal, "refusals", t.refused)
	}
}

// installOn has switches install their tables, one after the other from the last.
func (t *traffic) installOn(switches []fabric.NodeID, ack ackLevel) error {
	ctx, cancel := context.WithTimeout(t.ctx, installTimeout)
	defer cancel()
	for _, node := range slices.Backward(switches) {
		if t.tables.await(ctx, node, t.postTable(node, ack), ack) != nil {
			return fmt.Errorf("switch %s does not acknowledge its rules", t.name(node))
		}
	}
	return nil
}

func (t *traffic) install(pair perflow.Pair, f *liveFlow) {
	err := t.save()
	t.mu.Lock()
	switches := t.routes.Switches(pair)
	t.mu.Unlock()
	if err == nil {
		// A repair goes to all at once. The flow's node holds its frames until all have answered, so the order bears
		// only on the few that its fast path passes over.
		for i := 0; f.ack == fastPath && i < len(switches); i++ {
			t.postTable(switches[i], fastPath)
		}
		err = t.installOn(switches, f.ack)
	}
	t.mu.Lock()
	switch {
	case t.ctx.Err() != nil || t.flows[pair] != f:
	case err == nil:
		t.openFlowLocked(pair, f.ack)
	default:
		t.refuseLocked(t.flowName(pair), err)
	}
	t.mu.Unlock()
	if err != nil {
		t.remove(pair, f)
	}
	t.saveOrLog()
}

// drain removes a flow once its node has stopped sending, however long that takes to hear.
func (t *traffic) drain(pair perflow.Pair, f *liveFlow, closed uint64) {
	if t.tables.await(t.ctx, pair.Src, closed, f.ack) != nil {
		return
	}
	if f.phase != broken {
		time.Sleep(rollout.DrainTime)
	}
	t.remove(pair, f)
}

// remove does nothing if the flow has entered another phase since f.
func (t *traffic) remove(pair perflow.Pair, f *liveFlow) {
	t.mu.Lock()
	var switches []fabric.NodeID
	if t.flows[pair] == f {
		switches = t.routes.Switches(pair)
		t.routes.Remove(pair)
		delete(t.flows, pair)
		t.unsavedFlows[pair] = true
		if f.isMoving() {
			t.addLocked(pair, f.ack)
		}
	}
	t.mu.Unlock()
	if f.phase == broken {
		time.Sleep(rollout.RepairDelay) // the new path goes first
	}
	t.saveAndPost(switches)
}
