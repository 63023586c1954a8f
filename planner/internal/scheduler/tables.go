package scheduler

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
	"github.com/tinyfib/tinyfib/portstack"
)

// ackLevel is how much of a node a change waits for.
type ackLevel uint8

const (
	wholeNode ackLevel = iota
	// fastPath is for a repair: traffic has stopped, and Open vSwitch takes ten times as long.
	fastPath
)

// desiredTables holds the rules for flows that agents are to have. It numbers their changes, and knows which
// each node has installed. Unlike a generation, a revision concerns one node, and no other hears of it.
type desiredTables struct {
	mu sync.Mutex // guards the rest, and is never held for long
	// The revisions start at random, so that a report of those of an earlier scheduler means nothing.
	first, last uint64
	nodes       []desired
}

// desired is one node's rules for flows.
type desired struct {
	// wanted is the last revision that is wanted at each level, and installed the last that the node has acknowledged.
	wanted, installed [2]uint64
	acknowledged      wait.Broadcast

	table []flow.Rule
	// stored is a table that is on disk, and waits for its turn; nil if there is none.
	stored *[]flow.Rule
	// flowRules has the rules of the flows that begin here, by their destination.
	flowRules map[fabric.NodeID]flow.Rule
	// sent has the trees that begin here, and received those that end here: by series, the newest last.
	sent     map[perflow.Channel]*perflow.Tree
	received map[portstack.TreeID][]*perflow.Tree
}

func (d *desired) receive(tree *perflow.Tree) {
	d.received[tree.Series()] = append(d.received[tree.Series()], tree)
}

func (d *desired) forget(tree *perflow.Tree) {
	series := tree.Series()
	d.received[series] = slices.DeleteFunc(d.received[series], func(other *perflow.Tree) bool { return other == tree })
	if len(d.received[series]) == 0 {
		delete(d.received, series)
	}
}

func newDesiredTables(nodes int) *desiredTables {
	first := 1 + rand.Uint64N(1<<62)
	t := &desiredTables{first: first, last: first, nodes: make([]desired, nodes)}
	for i := range t.nodes {
		t.nodes[i] = desired{
			wanted: [2]uint64{first, first}, flowRules: map[fabric.NodeID]flow.Rule{},
			sent: map[perflow.Channel]*perflow.Tree{}, received: map[portstack.TreeID][]*perflow.Tree{},
		}
	}
	return t
}

func (t *desiredTables) rules(node fabric.NodeID, hosts *level0.Plan) Rules {
	t.mu.Lock()
	defer t.mu.Unlock()
	d := &t.nodes[node]
	list := slices.AppendSeq(slices.Clone(d.table), maps.Values(d.flowRules))
	trees := slices.Collect(maps.Values(d.sent))
	for _, series := range d.received {
		trees = append(trees, series[len(series)-1])
	}
	for _, tree := range trees {
		if rule, needed := tree.Rule(hosts, node); needed {
			list = append(list, rule)
		}
	}
	revision, installed := d.wanted[fastPath], d.installed[wholeNode]
	return Rules{List: list, Revision: revision, Urgent: d.wanted[wholeNode] <= installed && installed < revision}
}

func (t *desiredTables) tableRules(node fabric.NodeID) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.nodes[node].table)
}

func (t *desiredTables) prepareTable(node fabric.NodeID, table []flow.Rule) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.nodes[node].stored = &table
}

// postTable returns the revision that has a switch's latest prepared table, and whether the switch is to hear of it.
func (t *desiredTables) postTable(node fabric.NodeID, ack ackLevel) (revision uint64, changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	d := &t.nodes[node]
	before := d.wanted
	if d.stored != nil {
		d.table = *d.stored
		d.stored = nil
		t.last++
		d.wanted[fastPath] = t.last
	}
	d.wanted[ack] = d.wanted[fastPath]
	return d.wanted[ack], d.wanted != before
}

// revise makes a revision of a change to a node's level-0 rules.
func (t *desiredTables) revise(node fabric.NodeID, ack ackLevel, change func(*desired)) (revision uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	d := &t.nodes[node]
	change(d)
	t.last++
	d.wanted[fastPath] = t.last
	d.wanted[ack] = t.last
	return t.last
}

func (t *desiredTables) acknowledge(node fabric.NodeID, report *api.Report) {
	t.mu.Lock()
	defer t.mu.Unlock()
	whole, fast := report.GetRevision(), max(report.GetRevision(), report.GetFastRevision())
	if whole < t.first || fast > t.last {
		return
	}
	t.nodes[node].installed = [2]uint64{wholeNode: whole, fastPath: fast}
	t.nodes[node].acknowledged.Notify()
}

// await returns once a node has installed a revision or a later one.
func (t *desiredTables) await(ctx context.Context, node fabric.NodeID, revision uint64, ack ackLevel) error {
	d := &t.nodes[node]
	return d.acknowledged.Until(ctx, func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		return d.installed[ack] >= revision
	})
}
