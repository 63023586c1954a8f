package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/portstack"
)

const (
	// maxChannels bounds the groups that one endpoint sends to, as each may take rules on switches.
	maxChannels = 256
	// memberPatience is how long a tree waits for a member's node, which must not hold up the others.
	memberPatience = time.Second
)

// group is a multicast group of one network.
type group struct {
	network fabric.NetworkID
	addr    netip.Addr
}

// multicast is who has joined what, and who sends to it. It is not stored: agents say both again.
type multicast struct {
	joined   map[fabric.NodeID]map[perflow.Channel]bool // a channel's sender is here the member
	members  map[group]map[int]bool
	channels map[group]map[int]*liveChannel // by sender
	sending  map[int]int                    // channels by sender
	// reportsDue is when every agent that runs has found a planner that has just started.
	reportsDue time.Time
}

// liveChannel is tended by at most one goroutine, which runs while it is stale.
type liveChannel struct {
	tree                 *perflow.Tree
	stale, idle, tending bool
	// damaged is set if the tree crosses a failed cable, or may have missed a member for one.
	damaged bool
}

func newMulticast() multicast {
	return multicast{map[fabric.NodeID]map[perflow.Channel]bool{}, map[group]map[int]bool{}, map[group]map[int]*liveChannel{}, map[int]int{}, time.Now().Add(3 * time.Second)}
}

func (t *traffic) channelOf(node fabric.NodeID, message *api.Flow) (perflow.Channel, bool) {
	endpoint, known := t.routes.Endpoint(node, fabric.MAC(message.GetLabel()))
	addr, _ := netip.AddrFromSlice(message.GetGroup())
	return perflow.Channel{Sender: endpoint, Group: addr}, known && addr.IsMulticast() && !addr.Is4In6()
}

func (t *traffic) groupOf(channel perflow.Channel) group {
	return group{t.applied.Fabric.Endpoints[channel.Sender].Network, channel.Group}
}

func (t *traffic) channelName(channel perflow.Channel) string {
	return fmt.Sprintf("%s to %s", t.applied.Fabric.Endpoints[channel.Sender].Name, channel.Group)
}

// hearChannel acts on an endpoint that has begun or ceased to send to a group.
func (t *traffic) hearChannel(node fabric.NodeID, message *api.Flow, idle bool) {
	channel, allowed := t.channelOf(node, message)
	if !allowed {
		return
	}
	g := t.groupOf(channel)
	c := t.channels[g][channel.Sender]
	switch {
	case c == nil && idle, c != nil && c.idle == idle:
		return
	case c == nil && t.sending[channel.Sender] == maxChannels:
		t.refuse(t.channelName(channel), fmt.Errorf("an endpoint may send to %d groups", maxChannels))
		return
	case c == nil:
		if c = new(liveChannel); t.channels[g] == nil {
			t.channels[g] = map[int]*liveChannel{}
		}
		t.channels[g][channel.Sender] = c
		t.sending[channel.Sender]++
	}
	c.idle = idle
	t.replant(channel, c)
}

// hearMemberships replants the trees of the groups that a node's endpoints have joined or left.
func (t *traffic) hearMemberships(node fabric.NodeID, memberships *api.Memberships) {
	before, now := t.joined[node], map[perflow.Channel]bool{}
	for _, message := range memberships.GetJoined() {
		if membership, allowed := t.channelOf(node, message); allowed {
			now[membership] = true
		}
	}
	if !memberships.GetComplete() {
		maps.Copy(now, before)
	}
	t.joined[node] = now
	for _, membership := range slices.AppendSeq(slices.Collect(maps.Keys(before)), maps.Keys(now)) {
		if before[membership] == now[membership] {
			continue
		}
		g := t.groupOf(membership)
		if t.members[g] == nil {
			t.members[g] = map[int]bool{}
		}
		if t.members[g][membership.Sender] = true; !now[membership] {
			delete(t.members[g], membership.Sender)
		}
		if len(t.members[g]) == 0 {
			delete(t.members, g)
		}
		for sender, c := range t.channels[g] {
			t.replant(perflow.Channel{Sender: sender, Group: g.addr}, c)
		}
	}
}

// replantTrees replants the channels that have one of some trees, or all.
func (t *traffic) replantTrees(trees []portstack.TreeID, all bool) {
	for g, channels := range t.channels {
		for sender, c := range channels {
			// One that is being tended may be about to use a tree that it does not show yet.
			if all || c.tending || c.tree != nil && slices.Contains(trees, c.tree.ID) {
				c.damaged = true
				t.replant(perflow.Channel{Sender: sender, Group: g.addr}, c)
			}
		}
	}
}

func (t *traffic) replant(channel perflow.Channel, c *liveChannel) {
	if c.stale = true; !c.tending {
		c.tending = true
		go t.tend(channel, c)
	}
}

// tend gives a channel a new tree, moves the sender over to it, and only then removes the old one. It
// takes one change at a time, so a channel has at most two trees, however fast its members come and go.
func (t *traffic) tend(channel perflow.Channel, c *liveChannel) {
	g := t.groupOf(channel)
	t.mu.Lock()
	defer t.mu.Unlock()
	// The sender's frames are better held than sent to a tree that lacks most of its members.
	for len(t.joined) < len(t.applied.Fabric.Nodes) && time.Now().Before(t.reportsDue) {
		t.unlocked(func() { time.Sleep(stepInterval) })
	}
	for c.stale && t.ctx.Err() == nil {
		old, damaged := c.tree, c.damaged
		c.stale, c.damaged = false, false
		if c.idle {
			t.move(channel, c, nil)
			continue
		}
		var served, members []int
		for _, member := range slices.Sorted(maps.Keys(t.members[g])) {
			if old != nil && slices.Contains(old.Members, member) {
				served = append(served, member)
			} else if member != channel.Sender {
				members = append(members, member)
			}
		}
		members = t.fitting(channel, append(slices.Clone(served), members...))
		keepsAll := len(members) >= len(served) && slices.Equal(members[:len(served)], served)
		switch sound := old != nil && !damaged && len(served) == len(old.Members); {
		case sound && (!keepsAll || len(members) == len(served)):
			// No one new fits, and those who are served stay so.
		case old != nil && !keepsAll:
			// There is no room for two trees, so the sender waits while one replaces the other.
			t.move(channel, c, nil)
			c.stale = true
		default:
			if tree, err := t.plant(channel, members); err == nil {
				t.move(channel, c, &tree)
			} else if t.refuse(t.channelName(channel), err); !sound {
				t.move(channel, c, nil) // its agent asks again
			}
		}
	}
	if c.tending = false; c.tree == nil {
		t.sending[channel.Sender]--
		if delete(t.channels[g], channel.Sender); len(t.channels[g]) == 0 {
			delete(t.channels, g)
		}
	}
}

// plant installs a tree from its leaves up. It lets go of the lock meanwhile.
func (t *traffic) plant(channel perflow.Channel, members []int) (perflow.Tree, error) {
	tree, err := t.routes.AddTree(channel, members)
	if err != nil {
		return tree, err
	}
	t.mu.Unlock()
	defer t.mu.Lock()
	if err = t.save(); err == nil {
		posted := map[fabric.NodeID]uint64{}
		for node, rule := range tree.Delivery {
			posted[node] = t.post(node, rule, true, thorough)
		}
		patience, cancel := context.WithTimeout(t.ctx, memberPatience)
		defer cancel()
		for node, revision := range posted {
			_ = t.revisions.await(patience, t.name(node), revision, thorough) // it gets the rule when it is back
		}
		err = t.installOn(tree.Contacts, thorough)
	}
	if err = errors.Join(err, t.ctx.Err()); err != nil {
		t.removeTree(tree)
	}
	return tree, err
}

// fitting returns as many of some members as the tables have room for, preferring the earlier ones.
func (t *traffic) fitting(channel perflow.Channel, members []int) (fit []int) {
	try := func(members []int) error {
		tree, err := t.routes.AddTree(channel, members)
		if err == nil {
			t.routes.RemoveTree(tree.ID)
		}
		return err
	}
	err := try(members)
	if err == nil {
		return members
	}
	t.refuse(t.channelName(channel), fmt.Errorf("not every member is served: %w", err))
	for _, member := range members {
		if try(append(slices.Clip(fit), member)) == nil {
			fit = append(fit, member)
		}
	}
	return fit
}

// move has the sender change to another tree, or to none, and removes the old one once it has.
func (t *traffic) move(channel perflow.Channel, c *liveChannel, next *perflow.Tree) {
	old, src := c.tree, t.applied.Fabric.Endpoints[channel.Sender].Node
	if c.tree = next; old == nil && next == nil {
		return
	}
	moved := t.post(src, cmp.Or(next, old).Gate, next != nil, thorough)
	t.unlocked(func() {
		if old != nil && t.revisions.await(t.ctx, t.name(src), moved, thorough) == nil {
			time.Sleep(drainTime)
			t.removeTree(*old)
		}
	})
}

func (t *traffic) unlocked(f func()) {
	t.mu.Unlock()
	defer t.mu.Lock()
	f()
}

func (t *traffic) removeTree(tree perflow.Tree) {
	t.mu.Lock()
	t.routes.RemoveTree(tree.ID)
	t.mu.Unlock()
	t.saveOrLog()
	for _, node := range tree.Contacts {
		t.postTable(node, thorough)
	}
	for node, rule := range tree.Delivery {
		t.post(node, rule, false, thorough)
	}
}
