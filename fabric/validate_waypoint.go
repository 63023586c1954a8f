package fabric

import (
	"errors"
	"fmt"
)

// waypointChecker remembers the waypoints so far.
type waypointChecker struct {
	*validator
	listed, seen map[[2]NodeID]struct{}
	// oneEnded has the entries that name only a source, and those that name only a destination.
	oneEnded [2]endsByVia
}

// endsByVia is grouped so that entries that agree, of which there may be many, are never compared.
type endsByVia struct {
	vias []NodeID
	ends map[NodeID][]NodeID
}

func newWaypointChecker(v *validator) *waypointChecker {
	c := &waypointChecker{validator: v, listed: map[[2]NodeID]struct{}{}, seen: map[[2]NodeID]struct{}{}}
	for _, w := range v.Waypoints {
		claim(c.listed, [2]NodeID{w.Src, w.Dst})
	}
	for side := range c.oneEnded {
		c.oneEnded[side].ends = map[NodeID][]NodeID{}
	}
	return c
}

func (c *waypointChecker) name(id NodeID) string {
	if id == AnyNode {
		return "any node"
	}
	return c.Nodes[id].Name
}

func (c *waypointChecker) check(i int) error {
	w := c.Waypoints[i]
	isEnd := func(id NodeID) bool { return id == AnyNode || c.hasNode(id) }
	if !c.hasNode(w.Via) || !isEnd(w.Src) || !isEnd(w.Dst) {
		return fmt.Errorf("waypoint %d is from node %d to node %d via node %d, but there are %d nodes", i, w.Src, w.Dst, w.Via, len(c.Nodes))
	}
	if err := c.entry(w); err != nil {
		return fmt.Errorf("waypoint from %s to %s: %w", c.name(w.Src), c.name(w.Dst), err)
	}
	return nil
}

func (c *waypointChecker) entry(w Waypoint) error {
	pair := [2]NodeID{w.Src, w.Dst}
	for _, end := range pair {
		if end != AnyNode && c.Nodes[end].Role == Switch && len(c.tenants[end]) == 0 {
			return fmt.Errorf("switch %s has no bare-metal endpoints: name a host or an endpoint", c.name(end))
		}
	}
	switch {
	case c.Nodes[w.Via].Role != Switch:
		return fmt.Errorf("%s is a host, and hosts do not forward: name a switch", c.name(w.Via))
	case w.Src == w.Dst && w.Src != AnyNode:
		return errors.New("that traffic never leaves the node: remove the waypoint")
	case !claim(c.seen, pair):
		return errors.New("these ends are listed twice: keep one entry")
	case w.Src != AnyNode && w.Dst == AnyNode:
		return c.overlap(pair, 0, w.Via)
	case w.Src == AnyNode && w.Dst != AnyNode:
		return c.overlap(pair, 1, w.Via)
	}
	return nil
}

// overlap compares an entry that names the end on one side with those that name the other.
func (c *waypointChecker) overlap(pair [2]NodeID, side int, via NodeID) error {
	own, opposite := &c.oneEnded[side], &c.oneEnded[1-side]
	for _, other := range opposite.vias {
		if other == via {
			continue
		}
		for _, pair[1-side] = range opposite.ends[other] {
			if _, settled := c.listed[pair]; !settled && pair[0] != pair[1] {
				return fmt.Errorf("it is ambiguous whether traffic from %s to %s goes via %s or %s: add a waypoint for that pair",
					c.name(pair[0]), c.name(pair[1]), c.name(other), c.name(via))
			}
		}
	}
	if own.ends[via] == nil {
		own.vias = append(own.vias, via)
	}
	own.ends[via] = append(own.ends[via], pair[side])
	return nil
}
