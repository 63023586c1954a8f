package perflow

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/verify"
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
	tree := Tree{ID: 1 + rand.N[portstack.TreeID](1<<32-1), Delivery: map[fabric.NodeID]flow.Rule{}}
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
				if reached[far] = true; t.hosts.IsSwitch(far) {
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

// SetPortsDown says which of a node's ports do not work. Under port stacks, new routes avoid a cable
// that either end has lost. It returns what crosses those that have just failed, and whether any has
// just come back.
func (t *Traffic) SetPortsDown(node fabric.NodeID, ports []fabric.Port) (flows []Pair, trees []portstack.TreeID, recovered bool) {
	s, ok := t.scheme.router.(stacks)
	if !ok {
		return nil, nil, false
	}
	for _, plug := range t.hosts.Plugs[node] {
		t.lostEnds[plug.Arc] = slices.Contains(ports, plug.Near.Port)
		link := plug.Arc / 2
		down := t.lostEnds[2*link] || t.lostEnds[2*link+1]
		if down == t.down[link] {
			continue
		}
		crossing, crossingTrees := s.router.SetLink(link, !down)
		for _, pair := range crossing {
			flows = append(flows, Pair{pair[0], pair[1]})
		}
		t.down[link], trees, recovered = down, append(trees, crossingTrees...), recovered || !down
	}
	return flows, trees, recovered
}
