package wildcard

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// vertex numbers the nodes with the switches first, so that what only switches have is kept densely.
type vertex int32

// arcID numbers the directions of the links as [cabling.Plug] does, so id^1 is the way back.
type arcID int32

// toLocal is the step from a switch to its own bare-metal endpoints.
const toLocal arcID = -1

type arc struct {
	from, to vertex
	port     fabric.Port
}

// terminalID numbers the terminals in the order of their addresses.
type terminalID int32

// terminal is a node where flows begin and end.
type terminal struct {
	vertex  vertex
	address Address
	// distances is nil until a flow is routed here.
	distances distances
}

// distances holds each switch's number of cables to the nearest of some switches.
type distances []uint16

const unreachable = math.MaxUint16

// network is a fabric's cabling, laid out for path searches.
type network struct {
	plugs    cabling.Index
	switches vertex
	nodes    []fabric.NodeID
	vertices []vertex
	arcs     []arc
	// exits holds each vertex's arcs to switches.
	exits [][]arcID

	terminals []terminal
	// terminalOf is indexed by node, and is negative for a switch that is no terminal.
	terminalOf []terminalID
	// width is the number of bits of an address.
	width int
	// shared lets the terminals that hang on the same switches use the same distances.
	shared map[string]distances
}

func newNetwork(f *fabric.Fabric, addresses []Address, width int) *network {
	n := &network{
		plugs: cabling.New(f), vertices: make([]vertex, len(f.Nodes)), arcs: make([]arc, 2*len(f.Links)),
		exits: make([][]arcID, len(f.Nodes)), shared: map[string]distances{},
	}
	for _, role := range []fabric.Role{fabric.Switch, fabric.Host} {
		n.switches = vertex(len(n.nodes))
		for id, node := range f.Nodes {
			if node.Role == role {
				n.vertices[id] = vertex(len(n.nodes))
				n.nodes = append(n.nodes, fabric.NodeID(id))
			}
		}
	}
	for id, plugs := range n.plugs {
		for _, plug := range plugs {
			a := arc{from: n.vertices[id], to: n.vertices[plug.Far.Node], port: plug.Near.Port}
			n.arcs[plug.Arc] = a
			if n.isSwitch(a.to) {
				n.exits[a.from] = append(n.exits[a.from], arcID(plug.Arc))
			}
		}
	}
	n.width = width
	if addresses == nil {
		addresses, n.width = Addresses(f)
	}
	for id, address := range addresses {
		if address != NoAddress {
			n.terminals = append(n.terminals, terminal{vertex: n.vertices[id], address: address})
		}
	}
	slices.SortFunc(n.terminals, func(a, b terminal) int { return cmp.Compare(a.address, b.address) })
	n.terminalOf = slices.Repeat([]terminalID{-1}, len(f.Nodes))
	for id, t := range n.terminals {
		n.terminalOf[n.nodes[t.vertex]] = terminalID(id)
	}
	return n
}

func (n *network) isSwitch(v vertex) bool { return v < n.switches }

// isTrunk reports whether an arc joins two switches.
func (n *network) isTrunk(id arcID) bool {
	return id != toLocal && n.isSwitch(n.arcs[id].from) && n.isSwitch(n.arcs[id].to)
}

// exact is the mask that tells all addresses apart.
func (n *network) exact() Address { return 1<<n.width - 1 }

func (n *network) port(id arcID) fabric.Port {
	if id == toLocal {
		return fabric.LocalPort
	}
	return n.arcs[id].port
}

// gateways returns the switches by which a terminal is reached.
func (n *network) gateways(t terminalID) []vertex {
	v := n.terminals[t].vertex
	if n.isSwitch(v) {
		return []vertex{v}
	}
	var found []vertex
	for _, id := range n.exits[v] {
		found = append(found, n.arcs[id].to)
	}
	return found
}

// towards returns the distances to a terminal's gateways.
func (n *network) towards(t terminalID) distances {
	if n.terminals[t].distances == nil {
		gateways := n.gateways(t)
		key := fmt.Sprint(gateways)
		if n.shared[key] == nil {
			n.shared[key], _ = n.spread(gateways)
		}
		n.terminals[t].distances = n.shared[key]
	}
	return n.terminals[t].distances
}

// spread searches breadth first, and also returns the switches in the order in which it met them. Each
// router has such a loop over its own packed arrays, as a shared one would cost a call for every arc.
func (n *network) spread(from []vertex) (distances, []vertex) {
	far := slices.Repeat(distances{unreachable}, int(n.switches))
	queue := make([]vertex, 0, n.switches)
	for _, v := range from {
		if far[v] != 0 {
			far[v] = 0
			queue = append(queue, v)
		}
	}
	for i := 0; i < len(queue); i++ {
		for _, id := range n.exits[queue[i]] {
			if to := n.arcs[id].to; far[to] == unreachable {
				far[to] = far[queue[i]] + 1
				queue = append(queue, to)
			}
		}
	}
	return far, queue
}

// nearest returns the distance of a switch, or that of the nearest switch of a host.
func (n *network) nearest(v vertex, far distances) uint16 {
	if n.isSwitch(v) {
		return far[v]
	}
	least := uint16(unreachable)
	for _, id := range n.exits[v] {
		least = min(least, far[n.arcs[id].to])
	}
	return least
}

// closer appends the arcs by which a shortest path leaves v. There are none at a gateway.
func (n *network) closer(found []arcID, v vertex, far distances) []arcID {
	want := int(n.nearest(v, far))
	if n.isSwitch(v) {
		want--
	}
	for _, id := range n.exits[v] {
		if int(far[n.arcs[id].to]) == want {
			found = append(found, id)
		}
	}
	return found
}

// deliveries appends the steps from a gateway to its terminal.
func (n *network) deliveries(found []arcID, gateway vertex, t terminalID) []arcID {
	v := n.terminals[t].vertex
	if v == gateway {
		return append(found, toLocal)
	}
	for _, id := range n.exits[v] {
		if n.arcs[id].to == gateway {
			found = append(found, id^1)
		}
	}
	return found
}
