package energy

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// vertex numbers the switches, and then the hosts that have a choice of cables. A host with one
// cable is part of its switch.
type vertex int32

// arcID numbers the directions of the links as [cabling.Plug] does, so id^1 is the way back.
type arcID int32

const noArc arcID = -1

type arc struct {
	from, to vertex
	near     fabric.End
	// limit is the most load that the ceiling allows, and may be infinite.
	limit float64
	delay time.Duration
}

// edge is an arc, and the vertex at its other end.
type edge struct {
	arc arcID
	far vertex
}

// network is a fabric's cabling, laid out for searches.
type network struct {
	fabric   *fabric.Fabric
	switches vertex
	nodes    []fabric.NodeID
	vertexOf []vertex
	// uplink is, by node, the arc out of a host that has one cable, or noArc.
	uplink  []arcID
	arcs    []arc
	out, in [][]edge
	// trunks are the arcs between switches. A unit is what sleeps as one: a trunk, or a link, for
	// which its even arc stands.
	trunks, units []arcID
	// serves marks the switches that have a host or bare metal.
	serves []bool
	// hasBareMetal is indexed by node.
	hasBareMetal []bool
	hasDelays    bool
}

// rounding lets loads that add up to the limit fit, and is tighter than the routers' own allowance.
const rounding = 1e-10

func newNetwork(f *fabric.Fabric, opt Options) (*network, error) {
	n := &network{fabric: f, arcs: make([]arc, 2*len(f.Links)), hasBareMetal: make([]bool, len(f.Nodes))}
	n.numberVertices()
	for i, link := range f.Links {
		limit := infinity
		if link.Capacity > 0 {
			limit = link.Capacity * opt.Ceiling * (1 + rounding)
		}
		delay, _ := delayOf(f, link)
		a, b := n.vertexOf[link.A.Node], n.vertexOf[link.B.Node]
		n.arcs[2*i] = arc{from: a, to: b, near: link.A, limit: limit, delay: delay}
		n.arcs[2*i+1] = arc{from: b, to: a, near: link.B, limit: limit, delay: delay}
	}
	for i, a := range n.arcs {
		id := arcID(i)
		if a.from != a.to {
			n.out[a.from] = append(n.out[a.from], edge{arc: id, far: a.to})
			n.in[a.to] = append(n.in[a.to], edge{arc: id, far: a.from})
		}
		if n.isTrunk(id) {
			n.trunks = append(n.trunks, id)
			if opt.Arcs || id%2 == 0 {
				n.units = append(n.units, id)
			}
		} else {
			n.serves[min(a.from, a.to)] = true
		}
	}
	for _, e := range f.Endpoints {
		if f.Nodes[e.Node].Role == fabric.Switch {
			n.serves[n.vertexOf[e.Node]], n.hasBareMetal[e.Node] = true, true
		}
	}
	unknown := slices.IndexFunc(n.trunks, func(a arcID) bool { _, known := delayOf(f, f.Links[a/2]); return !known })
	n.hasDelays = unknown < 0
	if !n.hasDelays && opt.MaxDelay > 0 {
		return nil, fmt.Errorf("%w: a limit on delay needs the delay of the link %s: give it one, or both of its ends a position",
			ErrBadOptions, n.describe(n.trunks[unknown]))
	}
	return n, nil
}

func (n *network) numberVertices() {
	f, plugs := n.fabric, cabling.New(n.fabric)
	n.vertexOf, n.uplink = make([]vertex, len(f.Nodes)), slices.Repeat([]arcID{noArc}, len(f.Nodes))
	for _, role := range [...]fabric.Role{fabric.Switch, fabric.Host} {
		n.switches = vertex(len(n.nodes))
		for id, node := range f.Nodes {
			switch {
			case node.Role != role:
			case role == fabric.Host && len(plugs[id]) == 1:
				n.vertexOf[id] = n.vertexOf[plugs[id][0].Far.Node]
				n.uplink[id] = arcID(plugs[id][0].Arc)
			default:
				n.vertexOf[id] = vertex(len(n.nodes))
				n.nodes = append(n.nodes, fabric.NodeID(id))
			}
		}
	}
	n.out, n.in, n.serves = make([][]edge, len(n.nodes)), make([][]edge, len(n.nodes)), make([]bool, n.switches)
}

func (n *network) isSwitch(v vertex) bool { return v < n.switches }

func (n *network) isTrunk(id arcID) bool {
	a := &n.arcs[id]
	return a.from != a.to && n.isSwitch(a.from) && n.isSwitch(a.to)
}

func (n *network) name(id fabric.NodeID) string { return n.fabric.Nodes[id].Name }

func (n *network) describe(id arcID) string {
	return "from " + n.name(n.arcs[id].near.Node) + " to " + n.name(n.arcs[id^1].near.Node)
}

// delayOf returns a link's own delay, or else that of a fibre along the great circle.
func delayOf(f *fabric.Fabric, link fabric.Link) (delay time.Duration, known bool) {
	const earthRadiusKm, perKm, radian = 6371, 5 * time.Microsecond, math.Pi / 180
	a, b := f.Nodes[link.A.Node].Position, f.Nodes[link.B.Node].Position
	if link.Delay > 0 || a == nil || b == nil {
		return link.Delay, link.Delay > 0
	}
	north, east := math.Sin((b.Latitude-a.Latitude)*radian/2), math.Sin((b.Longitude-a.Longitude)*radian/2)
	haversine := north*north + math.Cos(a.Latitude*radian)*math.Cos(b.Latitude*radian)*east*east
	return time.Duration(2 * earthRadiusKm * math.Asin(math.Sqrt(min(1, haversine))) * float64(perKm)), true
}
