package scheduler

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/portstack"
)

// maxChannels bounds the groups that one endpoint sends to, as each may take rules on switches.
const maxChannels = 256

// group is a multicast group of one network.
type group struct {
	network fabric.NetworkID
	addr    netip.Addr
}

// membership is an endpoint that has joined a group, or sends to it.
type membership struct {
	endpoint perflow.Endpoint
	addr     netip.Addr
}

func (m membership) group() group { return group{network: m.endpoint.Network, addr: m.addr} }

// multicast is who has joined what, and who sends to it. Only the trees are stored: agents say the rest again.
type multicast struct {
	joined  map[fabric.NodeID]map[membership]bool
	members map[group]map[perflow.Endpoint]bool
	// channels is by sender, and sending counts each sender's.
	channels map[group]map[perflow.Endpoint]*liveChannel
	sending  map[perflow.Endpoint]int
	// lingering has the trees that their senders have left. They stay for late frames, unless their room is needed.
	lingering map[*perflow.Tree]bool
	// heard has the nodes that have reported.
	heard map[fabric.NodeID]bool
	// reportsDue is when every agent that runs has found a planner that has just started.
	reportsDue time.Time
}

// liveChannel is worked on by at most one goroutine, which runs while it is stale.
type liveChannel struct {
	perflow.Channel
	// tree is the one that the sender is to use, and previous the one that it may use until it acknowledges that.
	tree, previous        *perflow.Tree
	stale, idle, building bool
	// damaged is set if the tree crosses a failed cable, or may have missed a member for one.
	damaged bool
}

func (c *liveChannel) group() group { return group{network: c.Sender.Network, addr: c.Group} }

func newMulticast() multicast {
	return multicast{
		joined: map[fabric.NodeID]map[membership]bool{}, members: map[group]map[perflow.Endpoint]bool{},
		channels: map[group]map[perflow.Endpoint]*liveChannel{}, sending: map[perflow.Endpoint]int{},
		lingering: map[*perflow.Tree]bool{}, heard: map[fabric.NodeID]bool{}, reportsDue: time.Now().Add(rollout.AwayTimeout),
	}
}

func (t *traffic) readMembershipLocked(node fabric.NodeID, message *api.Flow) (m membership, valid bool) {
	endpoint, known := t.routes.Endpoint(node, fabric.MAC(message.GetLabel()))
	addr, _ := netip.AddrFromSlice(message.GetGroup())
	return membership{endpoint: endpoint, addr: addr}, known && addr.IsMulticast() && !addr.Is4In6()
}

func (t *traffic) refuseChannelLocked(channel perflow.Channel, why error) {
	if index, present := channel.Sender.Index(t.plan.Level0()); present {
		t.refuseLocked(fmt.Sprintf("%s to %s", t.plan.Fabric.Endpoints[index].Name, channel.Group), why)
	}
}

// hearChannelLocked acts on an endpoint that has begun or ceased to send to a group.
func (t *traffic) hearChannelLocked(node fabric.NodeID, message *api.Flow, idle bool) {
	m, valid := t.readMembershipLocked(node, message)
	if !valid {
		return
	}
	channel, g := perflow.Channel{Sender: m.endpoint, Group: m.addr}, m.group()
	c := t.channels[g][channel.Sender]
	switch {
	case c == nil && idle, c != nil && c.idle == idle:
		return
	case c == nil && t.sending[channel.Sender] == maxChannels:
		t.refuseChannelLocked(channel, fmt.Errorf("an endpoint may send to %d groups", maxChannels))
		return
	case c == nil:
		c = t.addChannelLocked(channel)
	}
	c.idle = idle
	t.rebuildLocked(c)
}

func (t *traffic) addChannelLocked(channel perflow.Channel) *liveChannel {
	c := &liveChannel{Channel: channel}
	if t.channels[c.group()] == nil {
		t.channels[c.group()] = map[perflow.Endpoint]*liveChannel{}
	}
	t.channels[c.group()][channel.Sender] = c
	t.sending[channel.Sender]++
	return c
}

// forgetChannelLocked is for one that has no tree.
func (t *traffic) forgetChannelLocked(c *liveChannel) {
	t.sending[c.Sender]--
	if t.sending[c.Sender] == 0 {
		delete(t.sending, c.Sender)
	}
	delete(t.channels[c.group()], c.Sender)
	if len(t.channels[c.group()]) == 0 {
		delete(t.channels, c.group())
	}
}

// closeOrphanedChannelsLocked removes the trees of senders that have left their nodes, which no agent will call idle.
func (t *traffic) closeOrphanedChannelsLocked() {
	for _, channels := range t.channels {
		for sender, c := range channels {
			if _, present := sender.Index(t.plan.Level0()); !present && !c.idle {
				c.idle = true
				t.rebuildLocked(c)
			}
		}
	}
}

// hearMembershipsLocked rebuilds the trees of the groups that a node's endpoints have joined or left.
func (t *traffic) hearMembershipsLocked(node fabric.NodeID, memberships *api.Memberships) {
	before, now := t.joined[node], map[membership]bool{}
	for _, message := range memberships.GetJoined() {
		if m, valid := t.readMembershipLocked(node, message); valid {
			now[m] = true
		}
	}
	if !memberships.GetComplete() {
		maps.Copy(now, before)
	}
	t.joined[node], t.heard[node] = now, true
	for _, m := range slices.AppendSeq(slices.Collect(maps.Keys(before)), maps.Keys(now)) {
		if before[m] == now[m] {
			continue
		}
		t.setMemberLocked(m, now[m])
		for _, c := range t.channels[m.group()] {
			t.rebuildLocked(c)
		}
	}
}

func (t *traffic) inheritMemberLocked(m membership) {
	if t.joined[m.endpoint.Node] == nil {
		t.joined[m.endpoint.Node] = map[membership]bool{}
	}
	t.joined[m.endpoint.Node][m] = true
	t.setMemberLocked(m, true)
}

func (t *traffic) setMemberLocked(m membership, joined bool) {
	g := m.group()
	switch {
	case !joined:
		delete(t.members[g], m.endpoint)
	case t.members[g] == nil:
		t.members[g] = map[perflow.Endpoint]bool{m.endpoint: true}
	default:
		t.members[g][m.endpoint] = true
	}
	if len(t.members[g]) == 0 {
		delete(t.members, g)
	}
}

// rebuildTreesLocked is for the channels that have one of some trees, or for all.
func (t *traffic) rebuildTreesLocked(trees []portstack.TreeID, all bool) {
	for _, channels := range t.channels {
		for _, c := range channels {
			// One that is being built may be about to use a tree that it does not show yet.
			if all || c.building || c.tree != nil && slices.Contains(trees, c.tree.ID) {
				c.damaged = true
				t.rebuildLocked(c)
			}
		}
	}
}

func (t *traffic) rebuildLocked(c *liveChannel) {
	c.stale = true
	if !c.building {
		c.building = true
		go t.build(c)
	}
}
