package portstack

import (
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	unreachable = math.MaxInt32 / 2
	// maxCachedDistances is 256 MiB of them.
	maxCachedDistances = 1 << 26
)

// atlas remembers the distances to the nodes that routes have led to.
type atlas struct {
	distances [][]int32
	cached    int
}

func (a *atlas) forget() {
	if a.cached > 0 {
		clear(a.distances)
		a.cached = 0
	}
}

// towards returns, by ordinal, how many links lie between each switch and the nearest one that is
// the node or has a working cable to that host.
func (n *network) towards(node fabric.NodeID) []int32 {
	if exits := n.exits[node]; !n.isSwitch(node) && len(exits) == 1 {
		node = n.switches[exits[0].far] // a rack shares one table
	}
	if n.distances[node] == nil {
		if n.cached > maxCachedDistances {
			n.forget()
		}
		n.distances[node] = n.measure(node)
		n.cached += len(n.switches) + 1
	}
	return n.distances[node]
}

func (n *network) measure(node fabric.NodeID) []int32 {
	distance := slices.Repeat([]int32{unreachable}, len(n.switches))
	queue := make([]int32, 0, len(n.switches))
	reach := func(sw, d int32) {
		if distance[sw] == unreachable {
			distance[sw] = d
			queue = append(queue, sw)
		}
	}
	if n.isSwitch(node) {
		reach(n.ordinal[node], 0)
	} else {
		for _, e := range n.exits[node] {
			reach(e.far, 0)
		}
	}
	for i := 0; i < len(queue); i++ {
		for _, e := range n.exits[n.switches[queue[i]]] {
			reach(e.far, distance[queue[i]]+1)
		}
	}
	return distance
}

// remaining returns how many switches a shortest route enters after it leaves a node, or at least
// unreachable.
func (n *network) remaining(node fabric.NodeID, distance []int32) int32 {
	if n.isSwitch(node) {
		return distance[n.ordinal[node]]
	}
	nearest := int32(unreachable)
	for _, e := range n.exits[node] {
		nearest = min(nearest, distance[e.far])
	}
	return nearest + 1
}
