package drawing

import (
	"cmp"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

const mostLayers = 5

// layers holds the switches of a Clos, from the leaves up.
type layers [][]fabric.NodeID

// layersOverEndpoints takes the switches with hosts or bare-metal endpoints for the leaves.
func (g graph) layersOverEndpoints(sideways float64) layers {
	isLeaf := make([]bool, len(g.Nodes))
	for _, endpoint := range g.Endpoints {
		isLeaf[endpoint.Node] = true
	}
	for _, host := range g.hosts {
		for _, plug := range g.plugs[host] {
			isLeaf[plug.Far.Node] = true
		}
	}
	return g.layersOver(func(node fabric.NodeID) bool { return isLeaf[node] }, sideways)
}

// layersOverLeaves is for a file that names no hosts, so that each switch has got one: the leaves have the fewest cables.
func (g graph) layersOverLeaves() layers {
	fewest := math.MaxInt
	for _, node := range g.switches {
		toHosts := slices.DeleteFunc(slices.Clone(g.plugs[node]), func(plug cabling.Plug) bool { return g.isSwitch(plug.Far.Node) })
		if len(toHosts) > 1 || len(g.hosts) != len(toHosts)*len(g.switches) {
			return nil
		}
		fewest = min(fewest, len(g.plugs[node]))
	}
	return g.layersOver(func(node fabric.NodeID) bool { return len(g.plugs[node]) == fewest }, 0)
}

// layersOver returns nil if the fabric is no Clos: if it has too many layers, or more than a share of its links within one.
func (g graph) layersOver(isLeaf func(fabric.NodeID) bool, sideways float64) (l layers) {
	height, _ := g.hops(slices.DeleteFunc(slices.Clone(g.switches), func(node fabric.NodeID) bool { return !isLeaf(node) })...)
	for _, node := range g.switches {
		if height[node] == unreached || height[node] >= mostLayers {
			return nil
		}
		for len(l) <= height[node] {
			l = append(l, nil)
		}
		l[height[node]] = append(l[height[node]], node)
	}
	var all, level float64
	for _, link := range g.Links {
		if g.JoinsSwitches(link) {
			all++
			if height[link.A.Node] == height[link.B.Node] {
				level++
			}
		}
	}
	if level > sideways*all || len(l) == 0 {
		return nil
	}
	return l
}

// pods splits all layers but the top into the parts that only the top joins, and orders each layer so that few lines cross.
// A fabric of one layer has no top.
func (g graph) pods(l layers) (pods []layers, top []fabric.NodeID) {
	below := l[:max(len(l)-1, 1)]
	parts, entered := unionfind.New[fabric.NodeID](len(g.Nodes)), make([]bool, len(g.Nodes))
	// nesting has, for each leaf, the first leaf of its part within more and more layers.
	nesting := map[fabric.NodeID][]fabric.NodeID{}
	for _, layer := range below {
		for _, node := range layer {
			entered[node] = true
			for _, plug := range g.plugs[node] {
				if entered[plug.Far.Node] {
					parts.Join(node, plug.Far.Node)
				}
			}
		}
		first := map[fabric.NodeID]fabric.NodeID{}
		for _, leaf := range l[0] {
			if _, known := first[parts.Root(leaf)]; !known {
				first[parts.Root(leaf)] = leaf
			}
			nesting[leaf] = slices.Insert(nesting[leaf], 0, first[parts.Root(leaf)])
		}
	}
	slices.SortStableFunc(l[0], func(a, b fabric.NodeID) int { return slices.Compare(nesting[a], nesting[b]) })
	for height := 1; height < len(l); height++ {
		g.sortByNeighbours(l[height], l[height-1])
	}
	podOf := map[fabric.NodeID]int{}
	for height, layer := range below {
		for _, node := range layer {
			if _, known := podOf[parts.Root(node)]; !known {
				podOf[parts.Root(node)] = len(pods)
				pods = append(pods, make(layers, len(below)))
			}
			pod := pods[podOf[parts.Root(node)]]
			pod[height] = append(pod[height], node)
		}
	}
	if len(l) > 1 {
		top = l[len(l)-1]
	}
	return pods, top
}

// sortByNeighbours orders nodes by the mean rank of their neighbours in another layer. Those with none come last.
func (g graph) sortByNeighbours(nodes, layer []fabric.NodeID) {
	rank, mean := map[fabric.NodeID]int{}, map[fabric.NodeID]float64{}
	for i, node := range layer {
		rank[node] = i
	}
	for _, node := range nodes {
		var sum, count int
		for _, plug := range g.plugs[node] {
			if r, ok := rank[plug.Far.Node]; ok {
				sum, count = sum+r, count+1
			}
		}
		mean[node] = math.Inf(1)
		if count > 0 {
			mean[node] = float64(sum) / float64(count)
		}
	}
	slices.SortStableFunc(nodes, func(a, b fabric.NodeID) int { return cmp.Compare(mean[a], mean[b]) })
}
