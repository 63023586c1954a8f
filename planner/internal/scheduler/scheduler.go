// Package scheduler routes flows and multicast channels as agents ask for them, under the schemes that route by flow.
// A flow keeps its path while that works, and every table that a switch is sent carries all flows that are open, so
// no frame is lost to a change. A flow is on disk before any switch hears of it.
package scheduler

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// Scheduler is the traffic of one cabling of a fabric. It is safe for concurrent use.
type Scheduler interface {
	// Inherit takes over earlier flows and trees on their paths, as far as they suit this fabric; agents will ask for the
	// others again. It returns what to store, after which the caller must call Start.
	Inherit(earlier Stored) (Stored, error)
	// Start goes on with the inherited flows, and hears again what agents last reported.
	Start(reports map[string]*api.Report)
	// Freeze returns all of the traffic, and keeps it so until thaw, which stops the scheduler for good if told to.
	Freeze() (all Stored, thaw func(stop bool))

	// Hear acts on what an agent says of its node's flows. It does not wait for the outcome.
	Hear(node string, message *api.AgentMessage)
	// Follow takes a later plan with the same cables, which has other endpoints or leaves other links unused.
	Follow(*plan.Plan)
	// CostOut names all the links that flows are to leave though they may still work.
	CostOut(links []int)
	// Drain has flows leave some links until undo. Those that find no other way wait at their source.
	Drain(links []int) (undo func())
	// Senders returns the nodes that have a flow over one of some links.
	Senders(links []int) []fabric.NodeID
	// HasMoved reports whether no flow or tree is still on a path that it is to leave.
	HasMoved() bool

	// Rules returns what a node is to hold beside its pipeline under a plan.
	Rules(node fabric.NodeID, hosts *level0.Plan) Rules
	// TableRules counts those of them that take room in a switch's table.
	TableRules(node fabric.NodeID) int
	// Status returns nil where flows are not routed.
	Status() *api.FlowStatus
}

// Rules is one revision of a node's rules for flows.
type Rules struct {
	List     []flow.Rule
	Revision uint64
	// Urgent is set if the node lacks some of them, and only its fast path is waited for.
	Urgent bool
}

// Planner is what a scheduler needs of the planner.
type Planner interface {
	// Revised has a node's agent sent its rules.
	Revised(node string)
	// IsAway reports whether a node has no agent to install rules.
	IsAway(node string) bool
	// WakeLinks asks for the links that sleep.
	WakeLinks(why string)
}

// New makes a plan live, and returns its scheduler. Under labels that has nothing to do.
func New(p *plan.Plan, planner Planner, db store.Store, log *slog.Logger) Scheduler {
	routes := p.GoLive()
	if routes == nil {
		return none{}
	}
	t := &traffic{
		log: log, store: db, planner: planner, nodes: p.Fabric.Nodes, ids: map[string]fabric.NodeID{},
		tables: newDesiredTables(len(p.Fabric.Nodes)), saving: wait.NewMutex(), mu: wait.NewMutex(),
		plan: p, routes: routes, flows: map[perflow.Pair]*liveFlow{}, drained: map[int]int{}, multicast: newMulticast(),
		unsavedFlows: map[perflow.Pair]bool{}, unsavedTrees: map[perflow.Channel]bool{},
		unsavedTables: map[fabric.NodeID]perflow.Table{}, storedTables: map[fabric.NodeID]perflow.StoredTable{},
	}
	for id, node := range t.nodes {
		t.ids[node.Name] = fabric.NodeID(id)
	}
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t
}

// traffic is the scheduler of a scheme that routes by flow.
type traffic struct {
	log     *slog.Logger
	store   store.Store
	planner Planner
	nodes   []fabric.Node
	ids     map[string]fabric.NodeID
	tables  *desiredTables
	ctx     context.Context // ends when the scheduler is stopped
	stop    context.CancelFunc

	saving wait.Mutex // held while writing, and taken before mu
	mu     wait.Mutex // guards the rest
	plan   *plan.Plan
	routes *perflow.Traffic
	flows  map[perflow.Pair]*liveFlow
	// These hold the flows, trees and tables that differ from what is stored.
	unsavedFlows  map[perflow.Pair]bool
	unsavedTrees  map[perflow.Channel]bool
	unsavedTables map[fabric.NodeID]perflow.Table
	storedTables  map[fabric.NodeID]perflow.StoredTable
	multicast
	costedOut []int
	// drained counts, by link, the calls of Drain that name it and have not been undone.
	drained     map[int]int
	refused     uint64
	lastRefusal string
}

func (t *traffic) name(node fabric.NodeID) string { return t.nodes[node].Name }

func (t *traffic) Hear(name string, message *api.AgentMessage) {
	node, known := t.ids[name]
	report, about := message.GetReport(), cmp.Or(message.GetNewFlow(), message.GetIdleFlow())
	if !known || report == nil && about == nil {
		return
	}
	t.tables.acknowledge(node, report)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch idle := message.GetIdleFlow() != nil; {
	case report != nil:
		t.hearPortsLocked(node, report.GetPortsDown())
		t.hearMembershipsLocked(node, report.GetMemberships())
	case len(about.GetGroup()) > 0:
		t.hearChannelLocked(node, about, idle)
	default:
		t.hearFlowLocked(node, fabric.MAC(about.GetLabel()), idle)
	}
}

func (t *traffic) Rules(node fabric.NodeID, hosts *level0.Plan) Rules {
	return t.tables.rules(node, hosts)
}

func (t *traffic) TableRules(node fabric.NodeID) int { return t.tables.tableRules(node) }

func (t *traffic) Status() *api.FlowStatus {
	t.mu.Lock()
	defer t.mu.Unlock()
	channels := 0
	for _, count := range t.sending {
		channels += count
	}
	return &api.FlowStatus{
		Channels: uint32(channels), Routed: uint32(len(t.flows)), Compressions: uint64(t.routes.Compressions()),
		Refused: t.refused, LastRefusal: t.lastRefusal,
	}
}

// none is the scheduler of labels, whose switches hold no rule for any flow.
type none struct{}

func (none) Inherit(Stored) (Stored, error)          { return Stored{}, nil }
func (none) Start(map[string]*api.Report)            {}
func (none) Freeze() (Stored, func(bool))            { return Stored{}, func(bool) {} }
func (none) Hear(string, *api.AgentMessage)          {}
func (none) Follow(*plan.Plan)                       {}
func (none) CostOut([]int)                           {}
func (none) Drain([]int) func()                      { return func() {} }
func (none) Senders([]int) []fabric.NodeID           { return nil }
func (none) HasMoved() bool                          { return true }
func (none) Rules(fabric.NodeID, *level0.Plan) Rules { return Rules{} }
func (none) TableRules(fabric.NodeID) int            { return 0 }
func (none) Status() *api.FlowStatus                 { return nil }
