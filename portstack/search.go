package portstack

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// label is a way to arrive at a node.
type label struct {
	node fabric.NodeID
	arc  arcID
	// parent indexes search.labels.
	parent int32
	hops   int32
	// stack is as full as it has to be, given the tables on the way.
	stack stack
}

// search is the memory of an A* search over switches and the fill of the stack.
type search struct {
	labels []label
	// open holds labels by how much longer than the shortest their routes are bound to be.
	open [][]int32
	// fills has, by node, a bit for each fill of the stack that is no longer worth arriving with.
	fills []uint16
}

func (s *search) reset(nodes int) {
	if s.fills == nil {
		s.fills = make([]uint16, nodes)
	}
	for _, l := range s.labels {
		s.fills[l.node] = 0
	}
	for i := range s.open {
		s.open[i] = s.open[i][:0]
	}
	s.labels = s.labels[:0]
}

func (s *search) push(l label, excess int32) {
	for int(excess) >= len(s.open) {
		s.open = append(s.open, nil)
	}
	s.open[excess] = append(s.open[excess], int32(len(s.labels)))
	s.labels = append(s.labels, l)
}

// passes reports whether the route of a label has been to a node.
func (s *search) passes(i int32, node fabric.NodeID) bool {
	for ; i > 0 && s.labels[i].node != node; i = s.labels[i].parent {
		continue
	}
	return s.labels[i].node == node
}

func (x *finder) searchWithRoom(l leg) bool  { return x.explore(l, true) }
func (x *finder) searchAnyTables(l leg) bool { return x.explore(l, false) }

// explore appends the shortest route that it finds with enough capacity and, if asked, a placement.
func (x *finder) explore(l leg, needRoom bool) bool {
	s := &x.search
	s.reset(len(x.tables))
	s.push(label{node: l.from, arc: noArc}, 0)
	shortest := x.remaining(l.from, l.distance)
	for excess := 0; excess < len(s.open); excess++ {
		for len(s.open[excess]) > 0 {
			last := len(s.open[excess]) - 1
			i := s.open[excess][last]
			s.open[excess] = s.open[excess][:last]
			at := s.labels[i]
			if !x.settle(at) {
				continue
			}
			if x.isSwitch(at.node) && l.distance[x.ordinal[at.node]] == 0 && x.finish(l, i, needRoom) {
				return true
			}
			for _, e := range x.exits[at.node] {
				if l.distance[e.far] == unreachable {
					continue // a host's other cable may lead to an island
				}
				next := x.switches[e.far]
				stack, ok := x.leave(at, e.arc, needRoom)
				if ok && s.fills[next]>>stack.bits&1 == 0 && x.carries(e.arc, l.load) && (s.fills[next] == 0 || !s.passes(i, next)) {
					s.push(label{next, e.arc, i, at.hops + 1, stack}, at.hops+1+l.distance[e.far]-shortest)
				}
			}
		}
	}
	return false
}

// settle reports whether a label is worth following, and rules out those that are no better.
func (x *finder) settle(at label) bool {
	fills, fill := &x.search.fills[at.node], uint16(1)<<at.stack.bits
	switch {
	case *fills&fill != 0:
		return false
	case x.placement == MaxHop:
		*fills |= fill // a fuller stack puts the next contact elsewhere, which may be where the room is
	case x.tables[at.node].full():
		*fills |= -fill
	default:
		*fills = ^uint16(0)
	}
	return true
}

// leave returns the stack after a node, and whether the node can send a frame that way.
func (x *finder) leave(at label, out arcID, needRoom bool) (stack, bool) {
	if !needRoom || at.hops == 0 {
		return emptyStack, true
	}
	room := !x.tables[at.node].full()
	longer, fits := at.stack.extend(&x.arcs[out])
	ingress := x.model.IngressFirst && !x.isSwitch(x.arcs[at.arc].from)
	if !fits || ingress || x.placement == PerHop || room && x.placement == Optimal {
		return emptyStack, room
	}
	return longer, true
}

// finish appends the route of a label that has come to the last switch of a leg, if it can end there.
func (x *finder) finish(l leg, i int32, needRoom bool) bool {
	start := len(x.route)
	if l.final {
		var last choice
		for id := range x.deliveries(x.search.labels[i].node, l.to) {
			if _, ok := x.leave(x.search.labels[i], id, needRoom); ok {
				x.offer(&last, id, l.load)
			}
		}
		if last.ties == 0 {
			return false
		}
		x.route = append(x.route, hop{arc: last.arc})
	}
	for ; i > 0; i = x.search.labels[i].parent {
		x.route = append(x.route, hop{arc: x.search.labels[i].arc})
	}
	slices.Reverse(x.route[start:])
	return true
}
