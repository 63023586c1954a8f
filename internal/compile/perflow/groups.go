package perflow

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/internal/pipeline/verify"
	"github.com/tinyfib/tinyfib/portstack"
)

// Endpoint names one by the label that its frames come from. Unlike its index, that stays as others come and go.
type Endpoint struct {
	Label   fabric.MAC
	Node    fabric.NodeID
	Network fabric.NetworkID
}

// Index returns the endpoint's place in a plan's fabric, unless it has left.
func (e Endpoint) Index(hosts *level0.Plan) (int, bool) {
	index, found := hosts.EndpointAt(e.Node, e.Label)
	return index, found && hosts.Fabric.Endpoints[index].Network == e.Network
}

// Channel is what one endpoint sends to one multicast group.
type Channel struct {
	Sender Endpoint
	Group  netip.Addr
}

// Tree carries a channel to some endpoints. Between nodes its frames bear the tree's own label, and it
// never changes: a new tree takes over when members come or go. So every frame follows one whole tree,
// and reaches each of that tree's members once.
type Tree struct {
	ID portstack.TreeID
	Channel
	// Members are the endpoints that it was built for, and Receivers those of their nodes that it leads to.
	Members   []Endpoint
	Receivers []fabric.NodeID
	// Contacts are the switches that hold a rule for it, parents before children.
	Contacts []fabric.NodeID

	// onward is what takes a frame from the sender's node to the receivers.
	onward []flow.Action
}

// Rule returns the tree's level-0 rule on the sender's node or on a receiver. It serves only the endpoints that
// a plan still has, and there is none if it would serve no one.
func (t *Tree) Rule(hosts *level0.Plan, node fabric.NodeID) (flow.Rule, bool) {
	var local []int
	for _, member := range t.Members {
		if member.Node != node {
			continue
		}
		if index, present := member.Index(hosts); present {
			local = append(local, index)
		}
	}
	if node != t.Sender.Node {
		return hosts.MemberRule(treeLabel(t.ID), t.Group, local), len(local) > 0
	}
	sender, present := t.Sender.Index(hosts)
	if !present {
		return flow.Rule{}, false
	}
	return hosts.GroupRule(sender, t.Group, local, treeLabel(t.ID), t.onward), true
}

// Endpoint returns the endpoint of a node whose frames come from a label, under a scheme that routes groups.
func (t *Traffic) Endpoint(node fabric.NodeID, label fabric.MAC) (Endpoint, bool) {
	index, found := t.endpoints.EndpointAt(node, label)
	if !found || !t.scheme.RoutesGroups() {
		return Endpoint{}, false
	}
	return Endpoint{Label: label, Node: node, Network: t.endpoints.Fabric.Endpoints[index].Network}, true
}

// AddTree builds a tree from a channel's sender to members, which are other endpoints of its network.
// It leaves out those that no working cables lead to.
func (t *Traffic) AddTree(channel Channel, members []Endpoint) (*Tree, error) {
	router, src := t.scheme.router.(stacks).router, channel.Sender.Node
	hasMember := map[fabric.NodeID]bool{}
	for _, member := range members {
		hasMember[member.Node] = true
	}
	nodes := slices.Sorted(maps.Keys(hasMember))
	// Switches may still hold the trees of a planner that ran before.
	id := 1 + rand.N[portstack.TreeID](1<<32-1)
	if err := router.AddTree(id, src, nodes); err != nil {
		return nil, err
	}
	first, contacts := router.Tree(id)
	reachable := t.reachable(src)
	tree := &Tree{
		ID: id, Channel: channel, Members: members, Contacts: contacts, onward: stepActions(first),
		Receivers: slices.DeleteFunc(nodes, func(node fabric.NodeID) bool { return node == src || !reachable[node] }),
	}
	t.trees[id] = verify.Pair{Src: level0.Label(t.scheme.code(src), 0), Dst: treeLabel(id), From: src, Actions: tree.onward, To: tree.Receivers}
	t.uncheckedTrees[id] = true
	return tree, nil
}

// reachable marks the nodes that working cables lead to. Hosts pass nothing on.
func (t *Traffic) reachable(from fabric.NodeID) map[fabric.NodeID]bool {
	reached := map[fabric.NodeID]bool{from: true}
	for queue := []fabric.NodeID{from}; len(queue) > 0; queue = queue[1:] {
		for _, plug := range t.hosts.Plugs[queue[0]] {
			if far := plug.Far.Node; !reached[far] && !t.down[plug.Arc/2] {
				reached[far] = true
				if t.hosts.IsSwitch(far) {
					queue = append(queue, far)
				}
			}
		}
	}
	return reached
}

// RemoveTree frees a tree's rules on the switches.
func (t *Traffic) RemoveTree(id portstack.TreeID) {
	t.scheme.router.(stacks).router.RemoveTree(id)
	delete(t.trees, id)
	delete(t.uncheckedTrees, id)
}
