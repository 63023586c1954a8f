package drawing

import (
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// Past any of these, switches are drawn in blocks.
	mostInLayer, mostLinks = 40, 600
	// mostColumns leaves each pod room for two cells across.
	mostColumns = 64

	margin                  = 16
	switchHeight, hostsHigh = 40, 22
	largestCell, blockRim   = 14, 3
	// blockHigh is the height that a block stays within, by making its cells smaller.
	blockHigh = 110
)

// row is the marks of one layer, which have their widths, heights and places across.
type row []Mark

// stack draws a Clos.
func (d *Drawing) stack(g graph, l layers, withHosts bool) {
	d.Method = Layers
	pods, top := g.pods(l)
	links := 0
	for _, link := range g.Links {
		if g.JoinsSwitches(link) {
			links++
		}
	}
	arrange := spread
	inBlocks := links > mostLinks || slices.ContainsFunc(l, func(layer []fabric.NodeID) bool { return len(layer) > mostInLayer })
	if inBlocks {
		arrange = block
		pods = merged(pods)
	}
	rows := columns(pods, arrange)
	if top != nil {
		rows = append(rows, arrange(top, margin, Width-2*margin))
	}
	if withHosts && len(g.hosts) > 0 {
		rows = slices.Insert(rows, 0, g.hostRow(rows[0], inBlocks))
	}

	y := float64(margin + 10)
	for i, marks := range slices.Backward(rows) {
		high := 0.0
		for _, mark := range marks {
			high = max(high, mark.H)
		}
		for _, mark := range marks {
			mark.Y = y + high/2
			d.Marks = append(d.Marks, mark)
			d.fill(mark)
		}
		y += high
		switch {
		case i == 0:
		case i == 1 && withHosts && len(g.hosts) > 0, inBlocks:
			y += 56
		default:
			y += 120
		}
	}
	d.Height = y + margin
	d.connect(g)
	for i := range d.Bundles {
		d.Bundles[i].attach(d.Marks)
	}
}

// merged joins neighbouring pods until there are few enough. Single leaves make better blocks in dozens.
func merged(pods []layers) (fewer []layers) {
	most := mostColumns
	if len(pods[0]) == 1 {
		most = 12
	}
	for some := range slices.Chunk(pods, (len(pods)+most-1)/most) {
		pod := make(layers, len(some[0]))
		for _, part := range some {
			for height, layer := range part {
				pod[height] = append(pod[height], layer...)
			}
		}
		fewer = append(fewer, pod)
	}
	return fewer
}

// columns gives each pod a share of the width, by its widest layer.
func columns(pods []layers, arrange func(nodes []fabric.NodeID, left, width float64) row) []row {
	shares, total := make([]float64, len(pods)), 0.0
	for i, pod := range pods {
		for _, layer := range pod {
			shares[i] = max(shares[i], float64(len(layer)))
		}
		total += shares[i]
	}
	rows, left := make([]row, len(pods[0])), float64(margin)
	for i, pod := range pods {
		// A quarter of the width is shared evenly, so that a small pod stays visible beside a large one.
		width := (Width - 2*margin) * (0.75*shares[i]/total + 0.25/float64(len(pods)))
		gap := min(0.08*width, 20)
		for height, layer := range pod {
			if len(layer) > 0 {
				rows[height] = append(rows[height], arrange(layer, left+gap/2, width-gap)...)
			}
		}
		left += width
	}
	return rows
}

// spread gives each node a mark.
func spread(nodes []fabric.NodeID, left, width float64) (marks row) {
	slot := width / float64(len(nodes))
	for i, node := range nodes {
		marks = append(marks, Mark{Box: Box{Point: Point{X: left + slot*(float64(i)+0.5)}, W: min(0.88*slot, 104), H: switchHeight}, Nodes: []fabric.NodeID{node}})
	}
	return marks
}

// block makes one mark, with a cell for each node.
func block(nodes []fabric.NodeID, left, width float64) row {
	for cell := float64(largestCell); ; cell *= 0.95 {
		across := min(math.Floor((width-2*blockRim)/cell), float64(len(nodes)))
		high := math.Ceil(float64(len(nodes))/max(across, 1))*cell + 2*blockRim
		if across >= 1 && high <= blockHigh || cell < 1 {
			return row{{Box: Box{Point: Point{X: left + width/2}, W: width, H: high}, Nodes: nodes, Cell: cell}}
		}
	}
}

// fill puts the nodes of a block in their cells, in as even rows as can be.
func (d *Drawing) fill(mark Mark) {
	if mark.Cell == 0 {
		return
	}
	down := int(math.Round((mark.H - 2*blockRim) / mark.Cell))
	across := (len(mark.Nodes) + down - 1) / down
	for i, node := range mark.Nodes {
		d.At[node] = mark.plus(Point{float64(i/down) - float64(across-1)/2, float64(i%down) - float64(down-1)/2}.times(mark.Cell))
	}
}

// hostRow has a mark for each host, or else one under each mark of the leaves.
func (g graph) hostRow(leaves row, inBlocks bool) (marks row) {
	var order []fabric.NodeID
	markOf := map[fabric.NodeID]int{}
	for i, leaf := range leaves {
		for _, node := range leaf.Nodes {
			order = append(order, node)
			markOf[node] = i
		}
	}
	if len(g.hosts) <= mostInLayer && !inBlocks {
		hosts := slices.Clone(g.hosts)
		g.sortByNeighbours(hosts, order)
		marks = spread(hosts, margin, Width-2*margin)
		for i := range marks {
			marks[i].W, marks[i].H = min(marks[i].W, 84), hostsHigh
		}
		return marks
	}
	for _, leaf := range leaves {
		marks = append(marks, Mark{Box: Box{Point: leaf.Point, W: leaf.W, H: hostsHigh}})
	}
	for _, host := range g.hosts {
		if plugs := g.plugs[host]; len(plugs) > 0 {
			mark := &marks[markOf[plugs[0].Far.Node]]
			mark.Nodes = append(mark.Nodes, host)
		}
	}
	return slices.DeleteFunc(marks, func(mark Mark) bool { return mark.Nodes == nil })
}

// attach moves a bundle's ends to the edges of its marks, of which the first is not below the second.
func (b *Bundle) attach(marks []Mark) {
	upper, lower := marks[b.Marks[0]], marks[b.Marks[1]]
	if upper.Y == lower.Y {
		if apart := math.Abs(upper.X - lower.X); apart > 1.6*(upper.W+lower.W)/2 {
			b.From.Y = upper.Y - upper.H/2
			b.To.Y = lower.Y - lower.H/2
			b.Bow = min(10+apart/20, 24)
		}
		return
	}
	b.From.Y, b.To.Y = upper.Y+upper.H/2, lower.Y-lower.H/2
	if upper.Cell > 0 && math.Abs(upper.X-lower.X) < upper.W/2 {
		b.From.X = lower.X
	}
}
