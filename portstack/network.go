package portstack

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

const (
	vidBits = 12
	maxVID  = 1<<vidBits - 2 // 802.1Q reserves 4095
	// noCode fits no stack.
	noCode = maxVID + 1

	noNode   fabric.NodeID = -1
	noSwitch               = -1
	noArc    arcID         = -1
)

// arcID is [cabling.Plug.Arc] for a cable. The arcs to bare-metal endpoints come after those.
type arcID int32

// arc is a way out of a node.
type arc struct {
	// to is noNode for the port fabric.LocalPort.
	from, to fabric.NodeID
	port     fabric.Port
	code     uint16
	bits     uint8
	down     bool
}

// push puts the arc under a stack, so that its switch reads it first. The result fits if it is at
// most maxVID.
func (a *arc) push(vid uint32) uint32 { return vid<<a.bits | uint32(a.code) }

// exit is a working arc that leads to a switch.
type exit struct {
	arc arcID
	// far is the ordinal of that switch.
	far int32
}

// network is the fabric as routes see it.
type network struct {
	plugs cabling.Index
	arcs  []arc
	// cables is the number of arcs that are cables.
	cables arcID
	exits  [][]exit
	// local is each node's arc to its bare-metal endpoints, or noArc.
	local []arcID
	// ordinal numbers the switches densely, which keeps hosts out of the tables of distances.
	ordinal  []int32
	switches []fabric.NodeID
	coded    [][]fabric.Port
	atlas
}

func newNetwork(f *fabric.Fabric) *network {
	nodes := len(f.Nodes)
	n := &network{
		plugs: cabling.New(f), arcs: make([]arc, 2*len(f.Links)), cables: arcID(2 * len(f.Links)),
		exits: make([][]exit, nodes), local: slices.Repeat([]arcID{noArc}, nodes),
		ordinal: slices.Repeat([]int32{noSwitch}, nodes), coded: make([][]fabric.Port, nodes),
		atlas: atlas{distances: make([][]int32, nodes)},
	}
	for id, node := range f.Nodes {
		if node.Role == fabric.Switch {
			n.ordinal[id] = int32(len(n.switches))
			n.switches = append(n.switches, fabric.NodeID(id))
		}
		for _, p := range n.plugs[id] {
			n.arcs[p.Arc] = arc{from: p.Near.Node, to: p.Far.Node, port: p.Near.Port, code: noCode}
		}
	}
	for _, e := range f.Endpoints {
		if n.isSwitch(e.Node) && n.local[e.Node] == noArc {
			n.local[e.Node] = arcID(len(n.arcs))
			n.arcs = append(n.arcs, arc{from: e.Node, to: noNode, port: fabric.LocalPort, code: noCode})
		}
	}
	for id := range f.Nodes {
		n.listExits(fabric.NodeID(id))
	}
	for _, sw := range n.switches {
		n.assignCodes(sw)
	}
	return n
}

// assignCodes gives the lowest codes to the ports that end a route: the last entry of a stack takes
// only its significant bits.
func (n *network) assignCodes(sw fabric.NodeID) {
	var order []arcID
	if n.local[sw] != noArc {
		order = append(order, n.local[sw])
	}
	for _, toSwitch := range [...]bool{false, true} {
		for _, p := range n.plugs[sw] {
			if n.isSwitch(p.Far.Node) == toSwitch {
				order = append(order, arcID(p.Arc))
			}
		}
	}
	if len(order) > maxVID {
		return
	}
	for i, id := range order {
		a := &n.arcs[id]
		a.code, a.bits = uint16(i+1), uint8(bits.Len(uint(len(order))))
		n.coded[sw] = append(n.coded[sw], a.port)
	}
}

func (n *network) listExits(node fabric.NodeID) {
	n.exits[node] = n.exits[node][:0]
	for _, p := range n.plugs[node] {
		if n.isSwitch(p.Far.Node) && !n.arcs[p.Arc].down {
			n.exits[node] = append(n.exits[node], exit{arc: arcID(p.Arc), far: n.ordinal[p.Far.Node]})
		}
	}
}

func (n *network) setLink(link int, up bool) {
	for _, id := range [...]int{2 * link, 2*link + 1} {
		if a := &n.arcs[id]; a.down == up {
			a.down = !up
			n.listExits(a.from)
			n.forget()
		}
	}
}

func (n *network) isSwitch(node fabric.NodeID) bool {
	return node != noNode && n.ordinal[node] != noSwitch
}

// isTerminal reports whether traffic can begin and end at a node.
func (n *network) isTerminal(node fabric.NodeID) bool {
	return node >= 0 && int(node) < len(n.local) && (!n.isSwitch(node) || n.local[node] != noArc)
}

func (n *network) isTrunk(id arcID) bool {
	return n.isSwitch(n.arcs[id].from) && n.isSwitch(n.arcs[id].to)
}

// reverse is for cables only.
func (id arcID) reverse() arcID { return id ^ 1 }
