package portstack

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Restore adds a flow on the route that [Router.Route] gave for it, with the same contact switches.
// It refuses a route that does not fit the cables, the waypoints, the capacities or the tables, and
// then nothing has changed.
func (r *Router) Restore(d fabric.Demand, route []Hop) error {
	x := r.finder
	if !x.isDemand(d) {
		return ErrBadDemand
	}
	if _, ok := r.flows[pair{d.Src, d.Dst}]; ok {
		return fmt.Errorf("%w: the pair is routed already", ErrBadRoute)
	}
	hops, err := x.follow(d, route)
	if err != nil {
		return err
	}
	if err := x.checkContacts(hops, x.waypoint(d.Src, d.Dst)); err != nil {
		return err
	}
	x.makeTables()
	x.route = append(x.route[:0], hops...)
	for i, h := range hops {
		x.earlier = i
		if !x.carries(h.arc, d.Load) {
			return ErrNoCapacity
		}
		if h.contact && x.price(h) == noRoom {
			return ErrTableFull
		}
	}
	r.commit(d, hops)
	return nil
}

// follow checks that working cables lead along a route, from the source to the destination.
func (n *network) follow(d fabric.Demand, route []Hop) ([]hop, error) {
	hops := make([]hop, len(route))
	at := d.Src
	for i, h := range route {
		if h.Node != at || i > 0 && !n.isSwitch(at) {
			return nil, fmt.Errorf("%w: hop %d is not on the switch that the cables lead to", ErrBadRoute, i)
		}
		id := noArc
		if plug := n.plugs.At(at, h.Port); plug != nil {
			id = arcID(plug.Arc)
		} else if h.Port == fabric.LocalPort {
			id = n.local[at]
		}
		if id == noArc || n.arcs[id].down {
			return nil, fmt.Errorf("%w: hop %d leaves by port %d, which has no working cable", ErrBadRoute, i, h.Port)
		}
		hops[i], at = hop{arc: id, contact: h.Contact && i > 0}, n.arcs[id].to
	}
	if at == noNode && route[len(route)-1].Node == d.Dst || at == d.Dst && !n.isSwitch(at) {
		return hops, nil
	}
	return nil, fmt.Errorf("%w: it does not end at the destination", ErrBadRoute)
}

func (n *network) checkContacts(route []hop, via fabric.NodeID) error {
	passed := via == noNode
	visited := map[fabric.NodeID]bool{}
	for i, h := range route {
		node := n.arcs[h.arc].from
		if node == via && h.contact {
			passed = true
			clear(visited)
		} else if visited[node] || turnsBack(route, i) {
			return fmt.Errorf("%w: it loops at hop %d", ErrBadRoute, i)
		}
		visited[node] = true
		if _, fits := n.step(route, i); !fits && (i == 0 || h.contact) {
			return fmt.Errorf("%w: the stack of hop %d is too long for a VID", ErrBadRoute, i)
		}
	}
	if first, second := n.clash(route); first != 0 {
		return fmt.Errorf("%w: hops %d and %d are contacts on one switch", ErrBadRoute, first, second)
	}
	if !passed {
		return fmt.Errorf("%w: its waypoint is not one of its contact switches", ErrBadRoute)
	}
	return nil
}

// TreeSteps returns what a tree's source node and each of its contact switches do, for [Router.RestoreTree].
func (r *Router) TreeSteps(id TreeID) map[fabric.NodeID][]Step {
	t := r.trees[id]
	if t == nil {
		return nil
	}
	steps := map[fabric.NodeID][]Step{t.src: slices.Clone(t.first)}
	for _, sw := range t.contacts {
		steps[sw] = slices.Clone(r.entries[sw].out[t.key(id)])
	}
	return steps
}

// RestoreTree adds a tree as [Router.TreeSteps] gave it. It refuses one that does not fit the tables, or whose stacks do
// not lead over working cables to just the members, and then nothing has changed.
func (r *Router) RestoreTree(id TreeID, src fabric.NodeID, steps map[fabric.NodeID][]Step, members []fabric.NodeID) error {
	x := r.finder
	if id == 0 || r.trees[id] != nil || src < 0 || int(src) >= len(x.plugs) {
		return ErrBadTree
	}
	t := &tree{src: src, first: slices.Clone(steps[src])}
	var reached []fabric.NodeID
	x.makeTables()
	for queue := []fabric.NodeID{src}; len(queue) > 0; queue = queue[1:] {
		for _, step := range steps[queue[0]] {
			end, isMember, arcs := x.followStack(queue[0], step)
			t.arcs = append(t.arcs, arcs...)
			switch {
			case isMember:
				reached = append(reached, end)
			case end == noNode || end == src || slices.Contains(t.contacts, end) || len(steps[end]) == 0:
				return fmt.Errorf("%w: a stack leads to no member and no further contact switch", ErrBadRoute)
			case x.tables[end].full():
				return ErrTableFull
			default:
				t.contacts = append(t.contacts, end)
				queue = append(queue, end)
			}
		}
	}
	slices.Sort(reached)
	if !slices.Equal(reached, slices.Sorted(slices.Values(members))) {
		return fmt.Errorf("%w: it does not reach each member once", ErrBadRoute)
	}
	for _, sw := range t.contacts {
		r.install(sw, t.key(id), slices.Clone(steps[sw]))
	}
	r.trees[id] = t
	return nil
}

// followStack returns where a step's stack runs out: at a host or a switch's own endpoints, which makes that a member,
// at a switch, or at noNode if it cannot be read.
func (n *network) followStack(at fabric.NodeID, step Step) (end fabric.NodeID, isMember bool, arcs []arcID) {
	port, vid := step.Port, step.VID
	for port != fabric.LocalPort {
		plug := n.plugs.At(at, port)
		if plug == nil || n.arcs[plug.Arc].down {
			return noNode, false, nil
		}
		arcs = append(arcs, arcID(plug.Arc))
		at = plug.Far.Node
		if vid == 0 {
			return at, !n.isSwitch(at), arcs
		}
		ports := n.coded[at]
		width := bits.Len(uint(len(ports)))
		code := int(vid & (1<<width - 1))
		if code == 0 || code > len(ports) {
			return noNode, false, nil
		}
		port, vid = ports[code-1], vid>>width
	}
	if vid != 0 {
		return noNode, false, nil
	}
	return at, true, arcs
}
