// Package level0 writes the rules that every scheme needs where endpoints join the fabric: replies
// to ARP and neighbour discovery, source and label checks, restoring the real MAC, and broadcast.
//
// A scheme only says which code leads from one node to another, and what its switches hold. This
// package makes MACs of the codes, and remembers which of them guests may have cached.
package level0

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// Layout is what follows from a fabric before any scheme is chosen. It does not change.
type Layout struct {
	Fabric *fabric.Fabric
	// Plugs leaves out the links that are not used.
	Plugs cabling.Index
	// Uplinks lists, by node, where its endpoints join the switches. A host has its cables there
	// even while it has no endpoints, so that their coming and going changes nothing else.
	Uplinks [][]Uplink
	// Exits lists, by switch, the ports at the other ends of those uplinks.
	Exits [][]fabric.Port

	allPlugs   cabling.Index
	local      [][]int              // endpoints by node
	members    [][]int              // endpoints by network
	networks   [][]fabric.NetworkID // by node, in order
	policies   []func() policyTable // by network
	open       [][]netip.Prefix     // by network, where guests may make up addresses
	linkIDs    func() []flow.Link
	segments   segments
	component  []fabric.NodeID
	floodPorts [][]fabric.Port
	// trunks has, by switch, those of its floodPorts that lead to other switches.
	trunks [][]fabric.Port
	// Broadcast never crosses the links of noFlood, and those of avoided only where there is no other way.
	noFlood []int
	avoided map[int]bool
}

// Uplink is a host's cable, or the way from bare-metal endpoints into their own switch.
type Uplink struct {
	// Port is on the host; it is 0 inside a switch.
	Port   fabric.Port
	Switch fabric.NodeID
	// Exit is an index into the switch's exits.
	Exit int
}

// Cabling lists the links between switches that a layout does without, and those that broadcast also does.
type Cabling struct {
	Unused, NoFlood []int
}

// NewLayout indexes a valid fabric, which must not change afterwards.
func NewLayout(f *fabric.Fabric, without Cabling) *Layout {
	l := &Layout{
		Fabric: f, allPlugs: cabling.New(f), Uplinks: make([][]Uplink, len(f.Nodes)), Exits: make([][]fabric.Port, len(f.Nodes)),
	}
	l.Plugs = l.allPlugs.Without(without.Unused)
	l.segments = findSegments(f, l.allPlugs)
	l.linkIDs = sync.OnceValue(func() []flow.Link { return linkIDs(f.Nodes, f.Links) })
	for id := range f.Networks {
		l.policies = append(l.policies, sync.OnceValue(func() policyTable { return newPolicyTable(fabric.NetworkID(id), f.Networks[id]) }))
	}
	l.indexEndpoints()
	for id := range fabric.NodeID(len(f.Nodes)) {
		if !l.IsSwitch(id) {
			continue
		}
		addExit := func(port fabric.Port, to fabric.End) {
			l.Uplinks[to.Node] = append(l.Uplinks[to.Node], Uplink{to.Port, id, len(l.Exits[id])})
			l.Exits[id] = append(l.Exits[id], port)
		}
		for _, plug := range l.Plugs[id] {
			if !l.IsSwitch(plug.Far.Node) {
				addExit(plug.Near.Port, plug.Far)
			}
		}
		if len(l.local[id]) > 0 {
			addExit(fabric.LocalPort, fabric.End{Node: id})
		}
	}
	l.noFlood = without.NoFlood
	l.growFloodTrees(nil)
	return l
}

// indexEndpoints runs for each endpoint that comes or goes, so it reads the fabric once and sorts by counting.
func (l *Layout) indexEndpoints() {
	f := l.Fabric
	nodes, networks := make([]fabric.NodeID, len(f.Endpoints)), make([]fabric.NetworkID, len(f.Endpoints))
	for i := range f.Endpoints {
		nodes[i], networks[i] = f.Endpoints[i].Node, f.Endpoints[i].Network
	}
	l.local, l.members, l.networks = makeRoom[int](nodes, len(f.Nodes)), makeRoom[int](networks, len(f.Networks)), makeRoom[fabric.NetworkID](nodes, len(f.Nodes))
	for i, node := range nodes {
		l.local[node], l.members[networks[i]] = append(l.local[node], i), append(l.members[networks[i]], i)
	}
	l.open = make([][]netip.Prefix, len(f.Networks))
	for network, members := range l.members {
		l.open[network] = l.openPrefixes(fabric.NetworkID(network))
		for _, i := range members {
			if own := l.networks[nodes[i]]; len(own) == 0 || own[len(own)-1] != fabric.NetworkID(network) {
				l.networks[nodes[i]] = append(own, fabric.NetworkID(network))
			}
		}
	}
}

// makeRoom returns empty lists in one array, each with room for as many items as there are keys for it.
func makeRoom[Item int | fabric.NetworkID, Key ~int32](keys []Key, count int) [][]Item {
	sizes := make([]int, count)
	for _, key := range keys {
		sizes[key]++
	}
	all, lists := make([]Item, len(keys)), make([][]Item, count)
	for key, size := range sizes {
		lists[key], all = all[:0:size], all[size:]
	}
	return lists
}

// AllPlugs returns a node's cables, with those that are not used. The caller must not change them.
func (l *Layout) AllPlugs(node fabric.NodeID) []cabling.Plug { return l.allPlugs[node] }

// Local returns the indexes of a node's endpoints, which the caller must not change.
func (l *Layout) Local(node fabric.NodeID) []int { return l.local[node] }

// Members returns the same for a network.
func (l *Layout) Members(network fabric.NetworkID) []int { return l.members[network] }

// NodesOf returns the nodes that have an endpoint of a network, in order.
func (l *Layout) NodesOf(network fabric.NetworkID) (nodes []fabric.NodeID) {
	for _, i := range l.members[network] {
		nodes = append(nodes, l.Fabric.Endpoints[i].Node)
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// LinkID returns the number by which agents know a link.
func (l *Layout) LinkID(link int) flow.Link { return l.linkIDs()[link] }

// linkIDs hashes the names of the links' ends. Should two links share a number, the failure of one has
// hosts avoid both.
func linkIDs(nodes []fabric.Node, links []fabric.Link) []flow.Link {
	hash := func(end fabric.End) uint32 {
		sum := sha256.Sum256([]byte(nodes[end.Node].Name + ":" + end.Interface))
		return binary.BigEndian.Uint32(sum[:])
	}
	ids := make([]flow.Link, len(links))
	for i, link := range links {
		ids[i] = flow.Link(max(hash(link.A)^hash(link.B), 1))
	}
	return ids
}

// IsSwitch reports a node's role.
func (l *Layout) IsSwitch(node fabric.NodeID) bool { return l.Fabric.Nodes[node].Role == fabric.Switch }

// Joined reports whether cables lead from one switch to another.
func (l *Layout) Joined(a, b fabric.NodeID) bool { return l.component[a] == l.component[b] }

// Cabled reports whether cables lead from one node's endpoints to another's.
func (l *Layout) Cabled(src, dst fabric.NodeID) bool {
	for _, from := range l.Uplinks[src] {
		if slices.ContainsFunc(l.Uplinks[dst], func(to Uplink) bool { return l.Joined(from.Switch, to.Switch) }) {
			return true
		}
	}
	return false
}

// ShareNetwork reports whether two nodes have endpoints in a common network.
func (l *Layout) ShareNetwork(a, b fabric.NodeID) bool {
	return slices.ContainsFunc(l.networks[a], func(network fabric.NetworkID) bool { return l.InNetwork(b, network) })
}

// InNetwork reports whether a node has an endpoint in a network.
func (l *Layout) InNetwork(node fabric.NodeID, network fabric.NetworkID) bool {
	_, has := slices.BinarySearch(l.networks[node], network)
	return has
}

// componentsAt returns the connected parts of the fabric that a node is cabled to, in order.
func (l *Layout) componentsAt(node fabric.NodeID) (components []fabric.NodeID) {
	for _, up := range l.Uplinks[node] {
		components = append(components, l.component[up.Switch])
	}
	slices.Sort(components)
	return slices.Compact(components)
}

// Peerings counts the pairs of a node and an endpoint that the node has rules for.
func (l *Layout) Peerings() (count int) {
	for _, networks := range l.networks {
		for _, network := range networks {
			count += len(l.members[network])
		}
	}
	return count
}
