package planner

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

const (
	// installTimeout is how long a flow waits for the nodes of its path before it is given up.
	installTimeout = 5 * time.Second
	// drainTime lets the last frames of a flow cross the fabric before its rules go.
	drainTime = 250 * time.Millisecond
)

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

type liveFlow struct {
	phase phase
	haste haste
}

// traffic routes an applied fabric's flows as agents ask for them. A flow keeps its path while
// that works, and every table that a switch is sent carries all flows that are open, so no frame is lost to a change.
type traffic struct {
	log       *slog.Logger
	store     store.Store
	revisions *revisions
	wake      func(node string)
	alarm     func(why string)
	isAway    func(node string) bool

	applied *applied
	board   *board
	ctx     context.Context // ends when the fabric is replaced
	retire  context.CancelFunc

	saving sync.Mutex // taken before mu
	mu     sync.Mutex
	routes *perflow.Traffic
	flows  map[perflow.Pair]*liveFlow
	// unfinished holds the inherited flows that were still being installed.
	unfinished map[perflow.Pair]*liveFlow
	// These hold the flows and the tables that differ from what is stored.
	unsavedFlows  map[perflow.Pair]bool
	unsavedTables map[fabric.NodeID]perflow.Table
	storedTables  map[fabric.NodeID]perflow.StoredTable
	multicast
	// sleeping is set while links are unused to save energy.
	sleeping bool
	// vacated has the links that an apply, which is under way, will disturb.
	unused, shunned, vacated []int
	refused                  uint64
	lastRefusal              string
}

func newTraffic(s *server, a *applied, routes *perflow.Traffic) *traffic {
	revisions := newRevisions()
	t := &traffic{
		log: s.log, store: s.store, revisions: revisions, wake: s.wake, alarm: s.raiseAlarm, isAway: s.isAway,
		applied: a, routes: routes, board: newBoard(len(a.Fabric.Nodes), revisions), flows: map[perflow.Pair]*liveFlow{},
		unsavedFlows: map[perflow.Pair]bool{}, unsavedTables: map[fabric.NodeID]perflow.Table{}, storedTables: map[fabric.NodeID]perflow.StoredTable{},
	}
	t.multicast = newMulticast()
	t.ctx, t.retire = context.WithCancel(context.Background())
	return t
}

func (t *traffic) name(node fabric.NodeID) string { return t.applied.Fabric.Nodes[node].Name }

// hear acts on what an agent says of its node's flows. It does not wait for the outcome.
func (t *traffic) hear(name string, message *api.AgentMessage) {
	node, known := t.applied.node(name)
	if !known {
		return
	}
	t.revisions.acknowledge(name, message.GetReport())
	t.mu.Lock()
	defer t.mu.Unlock()
	about, idle := cmp.Or(message.GetNewFlow(), message.GetIdleFlow()), message.GetIdleFlow() != nil
	switch report := message.GetReport(); {
	case report != nil:
		t.hearPorts(node, report.GetPortsDown())
		t.hearMemberships(node, report.GetMemberships())
	case len(about.GetGroup()) > 0:
		t.hearChannel(node, about, idle)
	case about != nil:
		t.hearFlow(node, fabric.MAC(about.GetLabel()), idle)
	}
}

func (t *traffic) hearFlow(src fabric.NodeID, label fabric.MAC, idle bool) {
	pair, allowed := t.routes.Find(src, label)
	switch f := t.flows[pair]; {
	case !allowed:
	case !idle && f == nil:
		t.add(pair, thorough)
	case !idle && f.phase == draining:
		t.openFlow(pair, thorough)
		go t.saveOrLog()
	case idle && f != nil && f.phase == open:
		t.closeFlow(pair, draining)
	}
}

// hearPorts has what crosses a cable that has failed placed again.
func (t *traffic) hearPorts(node fabric.NodeID, down []uint32) {
	ports := make([]fabric.Port, len(down))
	for i, port := range down {
		ports[i] = fabric.Port(port)
	}
	flows, trees, recovered := t.routes.SetPortsDown(node, ports)
	for _, pair := range flows {
		if t.flows[pair].phase != broken {
			t.closeFlow(pair, broken)
		}
	}
	// A tree has left out the members that it could not reach.
	if len(trees) > 0 || recovered {
		t.replantTrees(trees, recovered)
	}
}

// add routes a flow. One that is urgent has lost its path, and its frames are piling up.
func (t *traffic) add(pair perflow.Pair, h haste) {
	if err := t.routes.Add(pair, func(node fabric.NodeID) bool { return t.isAway(t.name(node)) }); err != nil {
		if len(t.vacated) > 0 {
			return // its host asks again in the next generation
		}
		if t.refuse(t.flowName(pair), err); t.sleeping {
			t.alarm("the flow from " + t.flowName(pair) + " did not fit")
		}
		return
	}
	f := t.enter(pair, installing)
	f.haste = h
	go t.install(pair, f)
}

func (t *traffic) flowName(pair perflow.Pair) string {
	return t.name(pair.Src) + " to " + t.name(pair.Dst)
}

// enter starts a phase. Whoever works on a flow without the lock keeps the result, to see whether
// that phase still lasts.
func (t *traffic) enter(pair perflow.Pair, p phase) *liveFlow {
	t.flows[pair], t.unsavedFlows[pair] = &liveFlow{phase: p}, true
	return t.flows[pair]
}

func (t *traffic) openFlow(pair perflow.Pair, h haste) {
	t.enter(pair, open)
	t.post(pair.Src, t.routes.Gate(pair), true, h)
}

// closeFlow has the flow's node hold its frames again.
func (t *traffic) closeFlow(pair perflow.Pair, p phase) {
	f := t.enter(pair, p)
	f.haste = p == broken
	go t.drain(pair, f, t.post(pair.Src, t.routes.Gate(pair), false, f.haste))
}

func (t *traffic) post(node fabric.NodeID, rule flow.Rule, present bool, h haste) (revision uint64) {
	defer t.wake(t.name(node))
	return t.board.postRule(node, rule, present, h)
}

func (t *traffic) refuse(what string, why error) {
	refusal := fmt.Sprintf("%s: %v", what, why)
	// Agents ask again and again, so the log gets only every power of two.
	if t.refused++; t.refused&(t.refused-1) == 0 {
		t.log.Warn("a new flow gets no path", "flow", refusal, "refusals", t.refused)
	}
	t.lastRefusal = refusal
}

// installOn has switches install their tables, one after the other from the last.
func (t *traffic) installOn(switches []fabric.NodeID, h haste) error {
	ctx, cancel := context.WithTimeout(t.ctx, installTimeout)
	defer cancel()
	for _, node := range slices.Backward(switches) {
		if t.revisions.await(ctx, t.name(node), t.postTable(node, h), h) != nil {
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
		// The flow's node holds its frames until all have answered, so the order bears only on the few that its fast path passes over.
		for i := 0; f.haste == urgent && i < len(switches); i++ {
			t.postTable(switches[i], urgent)
		}
		err = t.installOn(switches, f.haste)
	}
	t.mu.Lock()
	switch {
	case t.ctx.Err() != nil || t.flows[pair] != f:
	case err == nil:
		t.openFlow(pair, f.haste)
	default:
		t.refuse(t.flowName(pair), err)
	}
	t.mu.Unlock()
	if err != nil {
		t.remove(pair, f)
	}
	t.saveOrLog()
}

// drain removes a flow once its node has stopped sending, however long that takes to hear.
func (t *traffic) drain(pair perflow.Pair, f *liveFlow, closed uint64) {
	if t.revisions.await(t.ctx, t.name(pair.Src), closed, f.haste) != nil {
		return
	}
	if f.phase != broken {
		time.Sleep(drainTime)
	}
	t.remove(pair, f)
}

// remove does nothing if the flow has entered another phase since f.
func (t *traffic) remove(pair perflow.Pair, f *liveFlow) {
	t.mu.Lock()
	var switches []fabric.NodeID
	if t.flows[pair] == f {
		switches, t.unsavedFlows[pair] = t.routes.Switches(pair), true
		t.routes.Remove(pair)
		if delete(t.flows, pair); f.phase == broken || f.phase == rerouting {
			t.add(pair, f.haste)
		}
	}
	t.mu.Unlock()
	if f.phase == broken {
		time.Sleep(repairDelay) // the new path goes first
	}
	t.saveOrLog()
	for _, node := range switches {
		t.postTable(node, thorough)
	}
}

func (t *traffic) postTable(node fabric.NodeID, h haste) uint64 {
	revision, changed := t.board.postTable(node, h)
	if changed {
		t.wake(t.name(node))
	}
	return revision
}

func (t *traffic) status() *api.FlowStatus {
	t.mu.Lock()
	defer t.mu.Unlock()
	channels := 0
	for _, senders := range t.channels {
		channels += len(senders)
	}
	return &api.FlowStatus{Channels: uint32(channels), Routed: uint32(len(t.flows)), Compressions: uint64(t.routes.Compressions()), Refused: t.refused, LastRefusal: t.lastRefusal}
}
