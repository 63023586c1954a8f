package drawing

import (
	"cmp"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// mostWithHosts is the most nodes among which hosts get places of their own.
	mostWithHosts = 40
	// Past either of these, switches that lie close together share a mark.
	mostMarks, mostBundles = 260, 520
	mostLabels             = 48
	greatestHeight, rim    = 920, 44
)

// LetterWidth is about that of a letter of a name.
const LetterWidth = 6.4

// scatter draws nodes at places, which are by node and on any scale.
func (d *Drawing) scatter(g graph, method Method, nodes []fabric.NodeID, places []Point) {
	d.Method = method
	d.fit(nodes, places)
	// The node with the most cables gives its group a place and a name.
	nodes = slices.Clone(nodes)
	slices.SortStableFunc(nodes, func(a, b fabric.NodeID) int { return cmp.Compare(len(g.plugs[b]), len(g.plugs[a])) })
	for reach := 0.0; ; reach = max(8, 1.15*reach) {
		d.gather(nodes, places, reach)
		if len(d.Marks) > mostMarks {
			continue
		}
		d.connect(g)
		if len(d.Bundles) <= mostBundles || len(nodes) <= mostWithHosts {
			break
		}
	}
	single := min(max(130/math.Sqrt(float64(len(d.Marks))), 11), 20)
	for i, mark := range d.Marks {
		size := min(single*math.Pow(float64(len(mark.Nodes)), 0.3), 34)
		if !g.isSwitch(mark.Nodes[0]) {
			size, d.Marks[i].Round = 0.55*size, false
		}
		d.Marks[i].W, d.Marks[i].H = size, size
	}
	d.separate()
	d.connect(g)
	d.bend()
	d.label()
}

// fit scales places to the page. A map keeps its proportions, while forces may be stretched a little.
func (d *Drawing) fit(nodes []fabric.NodeID, places []Point) {
	low, high := Point{math.Inf(1), math.Inf(1)}, Point{math.Inf(-1), math.Inf(-1)}
	for _, node := range nodes {
		p := places[node]
		low, high = Point{min(low.X, p.X), min(low.Y, p.Y)}, Point{max(high.X, p.X), max(high.Y, p.Y)}
	}
	const tiny = 1e-9
	size := Point{max(high.X-low.X, tiny), max(high.Y-low.Y, tiny)}
	room := min(greatestHeight, 100+90*math.Sqrt(float64(len(nodes)))) - 2*rim
	widest := (Width - 4*rim) / size.X
	down := min(widest, room/size.Y)
	across := down
	if d.Method == Forces {
		across = min(widest, 1.7*down)
	}
	d.Height = size.Y*down + 2*rim
	for _, node := range nodes {
		p := places[node].minus(low)
		places[node] = Point{Width/2 + (p.X-size.X/2)*across, rim + p.Y*down}
	}
}

// gather puts each node in the nearest mark within reach, or else in a new one. It gives up past mostMarks.
func (d *Drawing) gather(nodes []fabric.NodeID, places []Point, reach float64) {
	d.Marks = nil
	for _, node := range nodes {
		nearest, least := len(d.Marks), reach
		for i, mark := range d.Marks {
			if distance := mark.minus(places[node]).length(); distance < least {
				nearest, least = i, distance
			}
		}
		if nearest == len(d.Marks) {
			d.Marks = append(d.Marks, Mark{Box: Box{Point: places[node]}, Round: true})
			if len(d.Marks) > mostMarks {
				return
			}
		}
		d.Marks[nearest].Nodes = append(d.Marks[nearest].Nodes, node)
	}
}

// separate pushes marks apart until none hides another, or the line between the two.
func (d *Drawing) separate() {
	const gap, rounds = 5, 200
	for round, moved := 0, true; moved && round < rounds; round++ {
		moved = false
		for i := range d.Marks {
			a := &d.Marks[i]
			for j := range i {
				b := &d.Marks[j]
				apart := a.minus(b.Point)
				if apart == (Point{}) {
					apart.Y, apart.X = math.Sincos(float64(i + j))
				}
				if lack := (a.W+b.W)/2 + gap - apart.length(); lack > 0.1 {
					move := apart.times(lack / 2 / apart.length())
					a.Point = a.plus(move)
					b.Point = b.minus(move)
					moved = true
				}
			}
		}
	}
	// They may have spilt over the edges.
	top, bottom := 0.0, d.Height
	for i, mark := range d.Marks {
		top, bottom = min(top, mark.Y-mark.H), max(bottom, mark.Y+mark.H)
		d.Marks[i].X = min(max(mark.X, mark.W), Width-mark.W)
	}
	for i := range d.Marks {
		d.Marks[i].Y -= top
	}
	d.Height = bottom - top
}

// bend has a line go round the marks that it would seem to join. In a crowd, that would only add to it.
func (d *Drawing) bend() {
	for i := 0; len(d.Marks) <= mostLabels && i < len(d.Bundles); i++ {
		b := &d.Bundles[i]
		way := b.To.minus(b.From)
		for m, mark := range d.Marks {
			to := mark.minus(b.From)
			along, aside := (to.X*way.X+to.Y*way.Y)/(way.length()*way.length()), (to.X*way.Y-to.Y*way.X)/way.length()
			if !slices.Contains(b.Marks[:], m) && along > 0 && along < 1 && math.Abs(aside) < mark.W/2 {
				b.Bow = math.Copysign(1.3*mark.W, -aside)
			}
		}
	}
}

// label finds room for the names of the first marks.
func (d *Drawing) label() {
	const high = 13
	var taken []Box
	for _, mark := range d.Marks {
		taken = append(taken, mark.Box)
	}
	for i := 0; i < len(d.Marks) && len(taken) < len(d.Marks)+mostLabels; i++ {
		mark := &d.Marks[i]
		wide := LetterWidth * float64(len(d.Names[mark.Nodes[0]]))
		across, down := (mark.W+wide)/2+3, (mark.H+high)/2+1
		for _, side := range []Point{{0, down}, {0, -down}, {across, 0}, {-across, 0}} {
			box := Box{Point: mark.plus(side), W: wide, H: high}
			if inside := box.X > wide/2 && box.X < Width-wide/2 && box.Y > high/2 && box.Y < d.Height-high/2; inside && !slices.ContainsFunc(taken, box.overlaps) {
				mark.Label = box
				taken = append(taken, box)
				break
			}
		}
	}
}
