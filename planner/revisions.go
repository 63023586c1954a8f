package planner

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// haste is how much of a node a change waits for.
type haste bool

const (
	// thorough: all of it.
	thorough haste = false
	// urgent: only the fast path, as traffic has stopped, and Open vSwitch takes ten times as long.
	urgent haste = true
)

// revisions numbers the changes to nodes' rules for flows, and knows which each node has installed.
// Unlike a generation, a revision concerns one node, and no other hears of it.
type revisions struct {
	mu sync.Mutex
	// The numbers start at random, so that a report of those of an earlier fabric, or an earlier planner, means nothing.
	first, last uint64
	installed   map[string]installedRevisions
	progress    map[string]chan struct{} // closed at a node's next acknowledgement
}

type installedRevisions struct{ whole, fast uint64 }

func newRevisions() *revisions {
	first := 1 + rand.Uint64N(1<<62)
	return &revisions{first: first, last: first, installed: map[string]installedRevisions{}, progress: map[string]chan struct{}{}}
}

func (r *revisions) next() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last++
	return r.last
}

func (r *revisions) acknowledge(node string, report *api.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	whole, fast := report.GetRevision(), max(report.GetRevision(), report.GetFastRevision())
	if whole < r.first || fast > r.last {
		return
	}
	r.installed[node] = installedRevisions{whole, fast}
	if waiting := r.progress[node]; waiting != nil {
		close(waiting)
		delete(r.progress, node)
	}
}

func (r *revisions) whole(node string) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.installed[node].whole
}

// await returns once a node has installed a revision or a later one.
func (r *revisions) await(ctx context.Context, node string, revision uint64, h haste) error {
	for {
		r.mu.Lock()
		done := r.installed[node].whole >= revision || h == urgent && r.installed[node].fast >= revision
		if !done && r.progress[node] == nil {
			r.progress[node] = make(chan struct{})
		}
		progress := r.progress[node]
		r.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// board holds the rules for flows that agents are to have. Its lock is never held for long.
type board struct {
	revisions *revisions
	mu        sync.Mutex
	nodes     []posted
}

type posted struct {
	// thorough is the last revision that is wanted whole.
	revision, thorough uint64
	table              []flow.Rule
	// stored is a table that is on disk, and waits for its turn; nil if there is none.
	stored *[]flow.Rule
	// level0 holds the rules of flows that begin here and of trees that end here, by table and match.
	level0 map[string]flow.Rule
}

func newBoard(nodes int, r *revisions) *board {
	first := r.next()
	return &board{revisions: r, nodes: slices.Repeat([]posted{{revision: first, thorough: first}}, nodes)}
}

func (b *board) rules(node fabric.NodeID) ([]flow.Rule, uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.nodes[node]
	return slices.AppendSeq(slices.Clone(p.table), maps.Values(p.level0)), p.revision
}

// isUrgent reports whether all that a node lacks of a revision is urgent, and it lacks some.
func (b *board) isUrgent(node fabric.NodeID, name string, revision uint64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	installed := b.revisions.whole(name)
	return b.nodes[node].thorough <= installed && installed < revision
}

func (b *board) tableRules(node fabric.NodeID) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.nodes[node].table)
}

func (b *board) prepareTable(node fabric.NodeID, table []flow.Rule) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.nodes[node].stored = &table
}

// postTable returns the revision that has a switch's latest prepared table, and whether the switch is to hear of it.
func (b *board) postTable(node fabric.NodeID, h haste) (revision uint64, changed bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := &b.nodes[node]
	if changed = p.stored != nil; changed {
		p.table, p.stored, p.revision = *p.stored, nil, b.revisions.next()
	}
	if h == thorough && p.thorough != p.revision {
		p.thorough, changed = p.revision, true
	}
	return p.revision, changed
}

// postRule adds a rule to a node's level 0, in place of one with the same match, or removes it.
func (b *board) postRule(node fabric.NodeID, rule flow.Rule, present bool, h haste) (revision uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p, key := &b.nodes[node], flow.Rule{Table: rule.Table, Match: rule.Match}.String()
	if p.level0 == nil {
		p.level0 = map[string]flow.Rule{}
	}
	if p.level0[key] = rule; !present {
		delete(p.level0, key)
	}
	if p.revision = b.revisions.next(); h == thorough {
		p.thorough = p.revision
	}
	return p.revision
}
