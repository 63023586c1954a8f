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

// Channel is what one endpoint sends to one multicast group.
type Channel struct {
	Sender int // an index into the fabric's endpoints
	Group  netip.Addr
}

// Tree carries a channel to some endpoints. Between nodes its frames bear the tree's own label, and it
// never changes: a new tree takes over when members come or go. So every frame follows one whole tree,
// and reaches each of that tree's members once.
type Tree struct {
	ID portstack.TreeID
	// Members are the endpoints that it was planted for.
	Members []int
	// Gate is the rule of the sender's node, and Delivery holds those of the members' nodes.
	Gate     flow.Rule
	Delivery map[fabric.NodeID]flow.Rule
	// Contacts are the switches that hold a rule for it, parents before children.
	Contacts []fabric.NodeID
}

// Endpoint returns the endpoint of a node whose frames come from a label, under a scheme that routes groups.
func (t *Traffic) Endpoint(node fabric.NodeID, label fabric.MAC) (int, bool) {
	endpoint, ok := t.hosts.EndpointAt(node, label)
	return endpoint, ok && t.scheme.RoutesGroups()
}

// AddTree plants a tree from a channel's sender to members, which are other endpoints of its network.
// It leaves out those that no working cables lead to.
func (t *Traffic) AddTree(channel Channel, members []int) (Tree, error) {
	router, endpoints := t.scheme.router.(stacks).router, t.hosts.Fabric.Endpoints
	src := endpoints[channel.Sender].Node
	byNode := map[fabric.NodeID][]int{}
	for _, member := range members {
		byNode[endpoints[member].Node] = append(byNode[endpoints[member].Node], member)
	}
	// Switches may still hold the trees of a planner that ran before.
	tree := Tree{ID: 1 + rand.N[portstack.TreeID](1<<32-1), Members: members, Delivery: map[fabric.NodeID]flow.Rule{}}
	if err := router.AddTree(tree.ID, src, slices.Sorted(maps.Keys(byNode))); err != nil {
		return Tree{}, err
	}
	first, contacts := router.Tree(tree.ID)
	onward := stepActions(first)
	tree.Contacts, tree.Gate = contacts, t.hosts.GroupRule(channel.Sender, channel.Group, byNode[src], treeLabel(tree.ID), onward)
	claim := verify.Pair{Src: level0.Label(t.scheme.code(src), 0), Dst: treeLabel(tree.ID), From: src, Actions: onward}
	reachable := t.reachable(src)
	for _, node := range slices.Sorted(maps.Keys(byNode)) {
		if node != src && reachable[node] {
			claim.To = append(claim.To, node)
			tree.Delivery[node] = t.hosts.MemberRule(treeLabel(tree.ID), channel.Group, byNode[node])
		}
	}
	t.trees[tree.ID], t.uncheckedTrees[tree.ID] = claim, true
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
