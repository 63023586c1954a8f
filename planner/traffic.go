package planner

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/perflow"
	"github.com/tinyfib/tinyfib/internal/store"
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
)

type liveFlow struct{ phase phase }

// traffic routes an applied fabric's flows as agents ask for them. A flow never changes its path, and
// every table that a switch is sent carries all flows that are open, so no frame is lost to a change.
type traffic struct {
	log       *slog.Logger
	store     *store.Store
	revisions *revisions
	wake      func(node string)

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
	refused       uint64
	lastRefusal   string
}

func newTraffic(s *server, a *applied, routes *perflow.Traffic) *traffic {
	t := &traffic{
		log: s.log, store: s.store, revisions: s.revisions, wake: s.wake,
		applied: a, routes: routes, board: newBoard(len(a.Fabric.Nodes), s.revisions), flows: map[perflow.Pair]*liveFlow{},
		unsavedFlows: map[perflow.Pair]bool{}, unsavedTables: map[fabric.NodeID]perflow.Table{}, storedTables: map[fabric.NodeID]perflow.StoredTable{},
	}
	t.ctx, t.retire = context.WithCancel(context.Background())
	return t
}

func (t *traffic) name(node fabric.NodeID) string { return t.applied.Fabric.Nodes[node].Name }

// hear acts on what an agent says of its node's flows. It does not wait for the outcome.
func (t *traffic) hear(node string, message *api.AgentMessage) {
	src, known := t.applied.nodes[node]
	wanted, idle := message.GetNewFlow(), message.GetIdleFlow()
	if !known || wanted == nil && idle == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	pair, allowed := t.routes.Find(src, fabric.MAC(wanted.GetLabel()|idle.GetLabel()))
	switch f := t.flows[pair]; {
	case !allowed:
	case wanted != nil && f == nil:
		if err := t.routes.Add(pair); err != nil {
			t.refuse(pair, err)
			return
		}
		go t.install(pair, t.enter(pair, installing))
	case wanted != nil && f.phase == draining:
		t.openFlow(pair)
		go t.saveOrLog()
	case idle != nil && f != nil && f.phase == open:
		go t.drain(pair, t.enter(pair, draining), t.board.postGate(pair.Src, pair.Dst, nil))
		t.wake(node)
	}
}

// enter starts a phase. Whoever works on a flow without the lock keeps the result, to see whether
// that phase still lasts.
func (t *traffic) enter(pair perflow.Pair, p phase) *liveFlow {
	t.flows[pair], t.unsavedFlows[pair] = &liveFlow{p}, true
	return t.flows[pair]
}

func (t *traffic) openFlow(pair perflow.Pair) {
	t.enter(pair, open)
	gate := t.routes.Gate(pair)
	t.board.postGate(pair.Src, pair.Dst, &gate)
	t.wake(t.name(pair.Src))
}

func (t *traffic) refuse(pair perflow.Pair, why error) {
	refusal := fmt.Sprintf("%s to %s: %v", t.name(pair.Src), t.name(pair.Dst), why)
	// Agents ask again and again, so the log gets only every power of two.
	if t.refused++; t.refused&(t.refused-1) == 0 {
		t.log.Warn("a new flow gets no path", "flow", refusal, "refusals", t.refused)
	}
	t.lastRefusal = refusal
}

func (t *traffic) install(pair perflow.Pair, f *liveFlow) {
	ctx, cancel := context.WithTimeout(t.ctx, installTimeout)
	defer cancel()
	err := t.save()
	t.mu.Lock()
	switches := t.routes.Switches(pair)
	t.mu.Unlock()
	for _, node := range slices.Backward(switches) {
		if err == nil && t.revisions.await(ctx, t.name(node), t.postTable(node)) != nil {
			err = fmt.Errorf("switch %s does not acknowledge its rules", t.name(node))
		}
	}
	if t.ctx.Err() != nil {
		return
	}
	t.mu.Lock()
	if err == nil {
		t.openFlow(pair)
	} else {
		t.refuse(pair, err)
	}
	t.mu.Unlock()
	if err != nil {
		t.remove(pair, f)
	}
	t.saveOrLog()
}

// drain removes a flow once its node has stopped sending, however long that takes to hear.
func (t *traffic) drain(pair perflow.Pair, f *liveFlow, closed uint64) {
	if t.revisions.await(t.ctx, t.name(pair.Src), closed) == nil {
		time.Sleep(drainTime)
		t.remove(pair, f)
	}
}

// remove does nothing if the flow has entered another phase since f.
func (t *traffic) remove(pair perflow.Pair, f *liveFlow) {
	t.mu.Lock()
	var switches []fabric.NodeID
	if t.flows[pair] == f {
		switches, t.unsavedFlows[pair] = t.routes.Switches(pair), true
		t.routes.Remove(pair)
		delete(t.flows, pair)
	}
	t.mu.Unlock()
	t.saveOrLog()
	for _, node := range switches {
		t.postTable(node)
	}
}

func (t *traffic) postTable(node fabric.NodeID) uint64 {
	revision, changed := t.board.postTable(node)
	if changed {
		t.wake(t.name(node))
	}
	return revision
}

func (t *traffic) status() *api.FlowStatus {
	t.mu.Lock()
	defer t.mu.Unlock()
	return &api.FlowStatus{Routed: uint32(len(t.flows)), Compressions: uint64(t.routes.Compressions()), Refused: t.refused, LastRefusal: t.lastRefusal}
}
