package scheduler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

const (
	// memberTimeout is how long a tree waits for a new member's node, which must not hold up the others.
	memberTimeout = time.Second
	// lingerTime is how long a tree outlasts its use. Its frames queue for Open vSwitch, which a busy machine may
	// not run for a while, and whose cache follows a new rule only some time after that is acknowledged.
	lingerTime  = 2 * time.Second
	reportsPoll = 10 * time.Millisecond
	retryDelay  = 500 * time.Millisecond
)

// build gives a channel a new tree, moves the sender over to it, and only then removes the old one. It
// takes one change at a time, so a channel needs room for two trees, however fast its members come and go.
func (t *traffic) build(c *liveChannel) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.previous != nil { // an earlier scheduler began the move
		t.finishMoveLocked(c)
	}
	// The sender's frames are better held than sent to a tree that lacks most of its members.
	for !c.damaged && len(t.heard) < len(t.nodes) && time.Now().Before(t.reportsDue) && t.ctx.Err() == nil {
		t.unlocked(func() { time.Sleep(reportsPoll) })
	}
	for c.stale && t.ctx.Err() == nil {
		damaged := c.damaged
		c.stale, c.damaged = false, false
		if c.idle {
			t.moveLocked(c, nil)
		} else {
			t.replaceTreeLocked(c, damaged)
		}
	}
	c.building = false
	if c.tree == nil {
		t.forgetChannelLocked(c)
	}
}

// unlocked runs a function that waits. The caller holds t.mu.
func (t *traffic) unlocked(f func()) {
	t.mu.Unlock()
	defer t.mu.Lock()
	f()
}

func (t *traffic) replaceTreeLocked(c *liveChannel, damaged bool) {
	old := c.tree
	var served, waiting []perflow.Endpoint
	for _, member := range slices.SortedFunc(maps.Keys(t.members[c.group()]), func(a, b perflow.Endpoint) int { return cmp.Compare(a.Label, b.Label) }) {
		if old != nil && slices.Contains(old.Members, member) {
			served = append(served, member)
		} else if member != c.Sender {
			waiting = append(waiting, member)
		}
	}
	members := t.fittingLocked(c, slices.Concat(served, waiting))
	keepsAll := len(members) >= len(served) && slices.Equal(members[:len(served)], served)
	sound := old != nil && !damaged && len(served) == len(old.Members)
	if sound && (!keepsAll || len(members) == len(served)) {
		return // no one new fits, and those who are served stay so
	}
	if old != nil && !keepsAll {
		// There is no room for two trees, so the sender waits while one replaces the other.
		t.moveLocked(c, nil)
		c.stale = true
		return
	}
	tree, err := t.routes.AddTree(c.Channel, members, old)
	if err == nil && len(t.drained) > 0 && !tree.IsWhole() {
		// An apply is about to give the missing members their cables back. The sender's frames wait for that.
		t.routes.RemoveTree(tree.ID)
		t.moveLocked(c, nil)
		return
	}
	if err == nil {
		t.unlocked(func() { err = t.installTree(tree) })
	}
	if err == nil {
		t.moveLocked(c, tree)
		return
	}
	t.refuseChannelLocked(c.Channel, err)
	if sound {
		// Those who are served stay so, and no one else would ask again for the rest.
		t.unlocked(func() { time.Sleep(retryDelay) })
		c.stale = true
	} else {
		t.moveLocked(c, nil) // its agent asks again
	}
}

// fittingLocked returns as many of some members as the tables have room for, preferring the earlier ones.
func (t *traffic) fittingLocked(c *liveChannel, members []perflow.Endpoint) (fit []perflow.Endpoint) {
	try := func(members []perflow.Endpoint) error {
		tree, err := t.routes.AddTree(c.Channel, members, c.tree)
		if err == nil {
			t.routes.RemoveTree(tree.ID)
		}
		return err
	}
	err := try(members)
	if err != nil && t.makeRoomLocked() {
		err = try(members)
	}
	if err == nil {
		return members
	}
	t.refuseChannelLocked(c.Channel, fmt.Errorf("not every member is served: %w", err))
	for _, member := range members {
		if try(append(slices.Clip(fit), member)) == nil {
			fit = append(fit, member)
		}
	}
	return fit
}

// installTree goes from the leaves up. It removes the tree again if it fails.
func (t *traffic) installTree(tree *perflow.Tree) error {
	err := t.save()
	if err == nil {
		posted := map[fabric.NodeID]uint64{}
		for _, node := range tree.Receivers {
			posted[node] = t.revise(node, wholeNode, func(d *desired) { d.receive(tree) })
		}
		ctx, cancel := context.WithTimeout(t.ctx, memberTimeout)
		defer cancel()
		for node, revision := range posted {
			_ = t.tables.await(ctx, node, revision, wholeNode) // it gets the rule when it is back
		}
		err = t.installOn(tree.Contacts, wholeNode)
	}
	err = errors.Join(err, t.ctx.Err())
	if err != nil {
		t.mu.Lock()
		t.removeTreeLocked(tree)
		t.mu.Unlock()
	}
	return err
}

// moveLocked has the sender change to another tree, or to none, and retires the old one once it has.
func (t *traffic) moveLocked(c *liveChannel, next *perflow.Tree) {
	if c.tree == nil && next == nil {
		return
	}
	c.previous, c.tree = c.tree, next
	t.unsavedTrees[c.Channel] = true
	t.unlocked(func() { t.saveAndPost(nil) })
	if t.ctx.Err() == nil {
		t.finishMoveLocked(c)
	}
}

func (t *traffic) finishMoveLocked(c *liveChannel) {
	old, next, src := c.previous, c.tree, c.Sender.Node
	moved := t.revise(src, wholeNode, func(d *desired) {
		if next == nil {
			delete(d.sent, c.Channel)
		} else {
			d.sent[c.Channel] = next
		}
	})
	if old == nil {
		return
	}
	t.unlocked(func() {
		if t.tables.await(t.ctx, src, moved, wholeNode) == nil {
			time.Sleep(rollout.DrainTime)
		}
	})
	if t.ctx.Err() != nil {
		return
	}
	c.previous = nil
	t.unsavedTrees[c.Channel] = true
	t.lingering[old] = true
	time.AfterFunc(lingerTime, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.lingering[old] && t.ctx.Err() == nil {
			t.removeTreeLocked(old)
		}
	})
}

// makeRoomLocked removes the trees that linger, and reports whether there were any.
func (t *traffic) makeRoomLocked() bool {
	some := len(t.lingering) > 0
	for tree := range t.lingering {
		t.removeTreeLocked(tree)
	}
	return some
}

func (t *traffic) removeTreeLocked(tree *perflow.Tree) {
	delete(t.lingering, tree)
	t.routes.RemoveTree(tree.ID)
	for _, node := range tree.Receivers {
		t.revise(node, wholeNode, func(d *desired) { d.forget(tree) })
	}
	go t.saveAndPost(tree.Contacts)
}
