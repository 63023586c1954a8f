// Package drawing lays a fabric out on a page: in layers if it is a Clos, else by its coordinates, else by
// forces. A large fabric is drawn in groups, so that the number of lines stays bounded.
package drawing

import (
	"math"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// Width is that of every drawing.
const Width = 1200

// Method is how the places were found.
type Method string

// The methods.
const (
	Layers      Method = "layers"
	Coordinates Method = "coordinates"
	Forces      Method = "forces"
)

// Point is measured from the top left.
type Point struct{ X, Y float64 }

func (p Point) plus(q Point) Point     { return Point{p.X + q.X, p.Y + q.Y} }
func (p Point) minus(q Point) Point    { return Point{p.X - q.X, p.Y - q.Y} }
func (p Point) times(by float64) Point { return Point{p.X * by, p.Y * by} }
func (p Point) length() float64        { return math.Sqrt(p.X*p.X + p.Y*p.Y) }

// Box is a rectangle around a point.
type Box struct {
	Point
	W, H float64
}

func (b Box) overlaps(other Box) bool {
	return math.Abs(b.X-other.X) < (b.W+other.W)/2 && math.Abs(b.Y-other.Y) < (b.H+other.H)/2
}

// Mark stands for one node, or for a group of nodes that have the same role.
type Mark struct {
	Box
	Round bool
	Nodes []fabric.NodeID
	// Hosts lists those of its switches' hosts that have no mark of their own.
	Hosts []fabric.NodeID
	// Cell, unless it is 0, is the side of the square that each node has inside the mark.
	Cell float64
	// Label is where the first node's name has room beside the mark. It is empty if there is none.
	Label Box
}

// Bundle is all the links between two marks.
type Bundle struct {
	From, To Point
	// Bow is how far the line's middle bends to its left, to pass the marks between its ends.
	Bow   float64
	Marks [2]int
	Links []int
}

// Drawing is where everything goes.
type Drawing struct {
	Method  Method
	Height  float64
	Marks   []Mark
	Bundles []Bundle
	// The rest is by node. A host without a cable may have no mark, which is -1.
	At     []Point
	MarkOf []int
	Names  []string
}

// Of lays out a valid fabric, and leaves one without switches blank. The same fabric always gives the same drawing.
func Of(f *fabric.Fabric) *Drawing {
	g := newGraph(f)
	d := &Drawing{At: make([]Point, len(f.Nodes)), MarkOf: slices.Repeat([]int{-1}, len(f.Nodes)), Names: shortNames(f)}
	if len(g.switches) == 0 {
		return d
	}
	// A Clos may have links between peers, unless it could as well be a map.
	places, sideways := g.coordinates(), 0.4
	if places != nil {
		sideways = 0
	}
	if layers := g.layersOverEndpoints(sideways); layers != nil {
		d.stack(g, layers, true)
	} else if places != nil {
		d.scatter(g, Coordinates, g.switches, places)
	} else if layers := g.layersOverLeaves(); layers != nil {
		d.stack(g, layers, false)
	} else {
		nodes := g.switches
		if len(f.Nodes) <= mostWithHosts {
			nodes = append(nodes, g.hosts...)
		}
		d.scatter(g, Forces, nodes, g.forces(nodes))
	}
	return d
}

// shortNames leaves the domains out, unless that would make two names alike.
func shortNames(f *fabric.Fabric) (names []string) {
	seen := map[string]bool{}
	for _, node := range f.Nodes {
		short, _, _ := strings.Cut(node.Name, ".")
		names = append(names, short)
		seen[short] = true
	}
	for i := 0; (len(seen) < len(names) || seen[""]) && i < len(names); i++ {
		names[i] = f.Nodes[i].Name
	}
	return names
}

// Grouped reports whether any mark stands for several switches or several hosts.
func (d *Drawing) Grouped() bool {
	for _, mark := range d.Marks {
		if len(mark.Nodes) > 1 {
			return true
		}
	}
	return false
}

// Shows reports whether a link is in one of the bundles.
func (d *Drawing) Shows(link fabric.Link) bool {
	a, b := d.MarkOf[link.A.Node], d.MarkOf[link.B.Node]
	return a != b && slices.Contains(d.Marks[a].Nodes, link.A.Node) && slices.Contains(d.Marks[b].Nodes, link.B.Node)
}

// connect follows from the marks. A host that has none joins that of its first switch, and its cables are not drawn.
func (d *Drawing) connect(g graph) {
	for node := range d.MarkOf {
		d.MarkOf[node] = -1
	}
	for i, mark := range d.Marks {
		d.Marks[i].Hosts = nil
		for _, node := range mark.Nodes {
			d.MarkOf[node] = i
			if mark.Cell == 0 {
				d.At[node] = mark.Point
			}
		}
	}
	d.Bundles = nil
	known := map[[2]int]int{}
	for i, link := range g.Links {
		a, b := d.MarkOf[link.A.Node], d.MarkOf[link.B.Node]
		if a < 0 || b < 0 || a == b {
			continue
		}
		ends := [2]int{min(a, b), max(a, b)}
		if _, ok := known[ends]; !ok {
			known[ends] = len(d.Bundles)
			d.Bundles = append(d.Bundles, Bundle{From: d.Marks[ends[0]].Point, To: d.Marks[ends[1]].Point, Marks: ends})
		}
		d.Bundles[known[ends]].Links = append(d.Bundles[known[ends]].Links, i)
	}
	for _, host := range g.hosts {
		if d.MarkOf[host] < 0 && len(g.plugs[host]) > 0 {
			first := g.plugs[host][0].Far.Node
			d.MarkOf[host], d.At[host] = d.MarkOf[first], d.At[first]
			d.Marks[d.MarkOf[first]].Hosts = append(d.Marks[d.MarkOf[first]].Hosts, host)
		}
	}
}

type graph struct {
	*fabric.Fabric
	plugs           cabling.Index
	switches, hosts []fabric.NodeID
}

func newGraph(f *fabric.Fabric) graph {
	g := graph{Fabric: f, plugs: cabling.New(f)}
	for id := range fabric.NodeID(len(f.Nodes)) {
		if g.isSwitch(id) {
			g.switches = append(g.switches, id)
		} else {
			g.hosts = append(g.hosts, id)
		}
	}
	return g
}

func (g graph) isSwitch(node fabric.NodeID) bool { return g.Nodes[node].Role == fabric.Switch }

const unreached = -1

// hops returns each node's distance from the nearest of some, and the nodes in the order of it. Hosts pass nothing on.
func (g graph) hops(from ...fabric.NodeID) (hops []int, order []fabric.NodeID) {
	hops = make([]int, len(g.Nodes))
	for node := range hops {
		hops[node] = unreached
	}
	for _, node := range from {
		hops[node] = 0
	}
	order = append(order, from...)
	for i := 0; i < len(order); i++ {
		if node := order[i]; hops[node] == 0 || g.isSwitch(node) {
			for _, plug := range g.plugs[node] {
				if far := plug.Far.Node; hops[far] == unreached {
					hops[far] = hops[node] + 1
					order = append(order, far)
				}
			}
		}
	}
	return hops, order
}
