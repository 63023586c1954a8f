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

// versionBits are those of a tree's ID in which it differs from the tree that it takes over from.
const versionBits = 1<<4 - 1

var seriesMask = (1<<48 - 1) &^ level0.Place(versionBits)

// Series is what a tree shares with those before and after it. A receiver has one rule for them all, so it goes on
// delivering while its agent is slow or away.
func (t *Tree) Series() portstack.TreeID { return t.ID &^ versionBits }

// IsWhole reports whether the tree leads to all of its members.
func (t *Tree) IsWhole() bool {
	return !slices.ContainsFunc(t.Members, func(m Endpoint) bool { return m.Node != t.Sender.Node && !slices.Contains(t.Receivers, m.Node) })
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
		return hosts.MaskedMemberRule(treeLabel(t.ID), seriesMask, t.Group, local), len(local) > 0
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
// It leaves out those that no working cables lead to. old is the tree that it is to take over from, if any.
func (t *Traffic) AddTree(channel Channel, members []Endpoint, old *Tree) (*Tree, error) {
	router, src := t.scheme.router.(stacks).router, channel.Sender.Node
	hasMember := map[fabric.NodeID]bool{}
	for _, member := range members {
		hasMember[member.Node] = true
	}
	nodes := slices.Sorted(maps.Keys(hasMember))
	id := t.nextTreeID(old)
	if err := router.AddTree(id, src, nodes); err != nil {
		return nil, err
	}
	reachable := t.reachable(src)
	receivers := slices.DeleteFunc(nodes, func(node fabric.NodeID) bool { return node == src || !reachable[node] })
	tree := &Tree{ID: id, Channel: channel, Members: members, Receivers: receivers}
	t.noteTree(tree)
	return tree, nil
}

// nextTreeID returns the next free ID of a tree's series, or else the first of a new series.
func (t *Traffic) nextTreeID(old *Tree) portstack.TreeID {
	for step := portstack.TreeID(1); old != nil && step <= versionBits; step++ {
		if id := old.Series() | (old.ID+step)&versionBits; !t.hasTree(id) {
			return id
		}
	}
	for {
		// Nodes may still hold the trees of a planner that ran before.
		series := rand.N[portstack.TreeID](1<<32-1) &^ versionBits
		taken := series == 0
		for version := range portstack.TreeID(versionBits + 1) {
			taken = taken || t.hasTree(series|version)
		}
		if !taken {
			return series
		}
	}
}

func (t *Traffic) hasTree(id portstack.TreeID) bool {
	_, has := t.trees[id]
	return has
}

// noteTree fills in the route of a tree that the router has, and has it verified.
func (t *Traffic) noteTree(tree *Tree) {
	first, contacts := t.scheme.router.(stacks).router.Tree(tree.ID)
	tree.Contacts, tree.onward = contacts, stepActions(first)
	src := tree.Sender.Node
	t.trees[tree.ID] = verify.Pair{Src: level0.Label(t.scheme.code(src), 0), Dst: treeLabel(tree.ID), From: src, Actions: tree.onward, To: tree.Receivers}
	t.uncheckedTrees[tree.ID] = true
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

// StoredTree is a tree in terms that outlast a plan. Endpoints are given by their labels, and nodes by their names.
type StoredTree struct {
	ID        portstack.TreeID        `json:"id"`
	Network   string                  `json:"network"`
	Sender    fabric.MAC              `json:"sender"`
	Group     netip.Addr              `json:"group"`
	Members   []fabric.MAC            `json:"members"`
	Receivers []string                `json:"receivers"`
	Steps     map[string][]StoredStep `json:"steps"`
}

// StoredStep is one copy that the sender's node or a contact switch makes.
type StoredStep struct {
	Port fabric.Port `json:"port"`
	VID  uint16      `json:"vid,omitempty"`
}

// StoreTree takes one that has not been removed.
func (t *Traffic) StoreTree(tree *Tree) StoredTree {
	f := t.endpoints.Fabric
	stored := StoredTree{ID: tree.ID, Network: f.Networks[tree.Sender.Network].Name, Sender: tree.Sender.Label, Group: tree.Group, Steps: map[string][]StoredStep{}}
	for _, member := range tree.Members {
		stored.Members = append(stored.Members, member.Label)
	}
	for _, node := range tree.Receivers {
		stored.Receivers = append(stored.Receivers, f.Nodes[node].Name)
	}
	for node, steps := range t.scheme.router.(stacks).router.TreeSteps(tree.ID) {
		for _, step := range steps {
			stored.Steps[f.Nodes[node].Name] = append(stored.Steps[f.Nodes[node].Name], StoredStep{Port: step.Port, VID: step.VID})
		}
	}
	return stored
}

// RestoreTree adds a stored tree as it was, but for the members that have gone. It returns nil if the tree does not fit
// this fabric, whose nodes are given by their names.
func (t *Traffic) RestoreTree(stored StoredTree, nodes map[string]fabric.NodeID) *Tree {
	find := func(label fabric.MAC) (Endpoint, bool) {
		node, _ := t.endpoints.Destination(label)
		endpoint, known := t.Endpoint(node, label)
		return endpoint, known && t.endpoints.Fabric.Networks[endpoint.Network].Name == stored.Network
	}
	sender, known := find(stored.Sender)
	if !known || !stored.Group.IsMulticast() {
		return nil
	}
	tree := &Tree{ID: stored.ID, Channel: Channel{Sender: sender, Group: stored.Group}}
	for _, label := range stored.Members {
		if member, known := find(label); known {
			tree.Members = append(tree.Members, member)
		}
	}
	for _, name := range stored.Receivers {
		node, known := nodes[name]
		if !known {
			return nil
		}
		tree.Receivers = append(tree.Receivers, node)
	}
	steps := map[fabric.NodeID][]portstack.Step{}
	for name, copies := range stored.Steps {
		node, known := nodes[name]
		for i := 0; known && i < len(copies); i++ {
			steps[node] = append(steps[node], portstack.Step{Port: copies[i].Port, VID: copies[i].VID})
		}
	}
	if t.scheme.router.(stacks).router.RestoreTree(tree.ID, sender.Node, steps, tree.Receivers) != nil {
		return nil
	}
	t.noteTree(tree)
	return tree
}
