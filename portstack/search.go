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
	// visits is indexed by node.
	visits []visit
}

// visit rules out ways to a node. A set of fills has a bit for each number of bits in the stack.
type visit struct {
	// settled are the fills that are no longer worth arriving with.
	settled uint16
	// queued are those that a label in the queue matches or beats, in this many hops.
	queued uint16
	hops   int32
}

func (s *search) reset(nodes int) {
	if s.visits == nil {
		s.visits = make([]visit, nodes)
	}
	for _, l := range s.labels {
		s.visits[l.node] = visit{}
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
	for i > 0 && s.labels[i].node != node {
		i = s.labels[i].parent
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
			v := &s.visits[at.node]
			if v.settled>>at.stack.bits&1 != 0 {
				continue
			}
			v.settled |= x.outdoes(at.node, at.stack)
			if x.isSwitch(at.node) && l.distance[x.ordinal[at.node]] == 0 && x.finish(l, i, needRoom) {
				return true
			}
			x.expand(l, i, shortest, needRoom)
		}
	}
	return false
}

// expand queues the ways on from a label.
func (x *finder) expand(l leg, i, shortest int32, needRoom bool) {
	s := &x.search
	at := s.labels[i]
	for _, e := range x.exits[at.node] {
		stack, ok := x.leave(at, e.arc, needRoom)
		if !ok || l.distance[e.far] == unreachable { // a host's other cable may lead to an island
			continue
		}
		next, hops := x.switches[e.far], at.hops+1
		v := &s.visits[next]
		outdone := v.settled>>stack.bits&1 != 0 || v.queued>>stack.bits&1 != 0 && v.hops <= hops
		if outdone {
			continue
		}
		cannotReload := needRoom && stack.bits == vidBits && x.tables[next].full()
		if cannotReload || !x.carries(e.arc, l.load) || v.settled != 0 && s.passes(i, next) {
			continue
		}
		v.queued = x.outdoes(next, stack)
		v.hops = hops
		s.push(label{node: next, arc: e.arc, parent: i, hops: hops, stack: stack}, hops+l.distance[e.far]-shortest)
	}
}

// outdoes returns the fills that are no better than a stack's, for a frame that arrives at a node.
func (x *finder) outdoes(node fabric.NodeID, s stack) uint16 {
	fill := uint16(1) << s.bits
	switch {
	case x.placement == MaxHop:
		return fill // a fuller stack puts the next contact elsewhere, which may be where the room is
	case x.tables[node].full():
		return -fill
	}
	return ^uint16(0)
}

// leave returns the stack after a node, and whether the node can send a frame that way.
func (x *finder) leave(at label, out arcID, needRoom bool) (stack, bool) {
	if !needRoom || at.hops == 0 {
		return emptyStack, true
	}
	room := !x.tables[at.node].full()
	longer, fits := at.stack.extend(&x.arcs[out])
	ingress := x.model.IngressFirst && !x.isSwitch(x.arcs[at.arc].from)
	mustReload := !fits || ingress || x.placement == PerHop
	if mustReload || room && x.placement == Optimal {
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
