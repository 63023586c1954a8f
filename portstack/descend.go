package portstack

import (
	"iter"
	"math"

	"github.com/tinyfib/tinyfib/fabric"
)

// choice picks the least busy of some arcs, and one of equals at random.
type choice struct {
	arc      arcID
	busyness float64
	ties     int
	// blind makes all arcs equal.
	blind bool
}

func (x *finder) offer(c *choice, id arcID, load float64) {
	if !x.carries(id, load) {
		return
	}
	busyness := 0.0
	if !c.blind {
		busyness = x.loads[id].busyness(load)
	}
	switch {
	case c.ties == 0 || busyness < c.busyness:
		c.arc, c.busyness, c.ties = id, busyness, 1
	case busyness == c.busyness:
		c.ties++
		if x.oneIn(c.ties) {
			c.arc = id
		}
	}
}

// shortest appends the least busy of a few shortest routes. Taking the least busy arc at each node
// evens out the first arcs but leaves the last ones to chance, so random routes compete with that one.
func (x *finder) shortest(l leg) bool {
	const rivals = 2
	start, found, lowest := len(x.route), false, math.Inf(1)
	for try := 0; try <= rivals && lowest > 0; try++ {
		x.route = x.route[:start]
		if !x.descend(l, try > 0) {
			continue
		}
		busyness := 0.0
		for _, h := range x.route[start:] {
			busyness += x.loads[h.arc].busyness(l.load)
		}
		if !found || busyness < lowest {
			found = true
			lowest = busyness
			x.rival = append(x.rival[:0], x.route[start:]...)
		}
	}
	x.route = append(x.route[:start], x.rival...)
	return found
}

// descend appends a shortest route, by the least busy arc at each node or by random ones.
func (x *finder) descend(l leg, blind bool) bool {
	node := l.from
	for left := x.remaining(node, l.distance); left > 0; left-- {
		next := choice{blind: blind}
		for _, e := range x.exits[node] {
			if l.distance[e.far] == left-1 {
				x.offer(&next, e.arc, l.load)
			}
		}
		if next.ties == 0 {
			return false
		}
		x.route = append(x.route, hop{arc: next.arc})
		node = x.arcs[next.arc].to
	}
	if !l.final {
		return true
	}
	var last choice
	for id := range x.deliveries(node, l.to) {
		x.offer(&last, id, l.load)
	}
	x.route = append(x.route, hop{arc: last.arc})
	return last.ties > 0
}

// deliveries yields the working arcs from a switch to a destination.
func (n *network) deliveries(sw, dst fabric.NodeID) iter.Seq[arcID] {
	return func(yield func(arcID) bool) {
		if sw == dst {
			yield(n.local[dst])
			return
		}
		for _, e := range n.exits[dst] {
			if e.far == n.ordinal[sw] && !yield(e.arc.reverse()) {
				return
			}
		}
	}
}
