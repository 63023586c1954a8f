package portstack

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// sprout is a multicast tree in the making.
type sprout struct {
	src      fabric.NodeID
	distance []int32
	// buds is indexed by node, and touched lists those that are not blank.
	buds    []bud
	touched []fabric.NodeID
	members []member
	// graft is a way from the tree to a member, from its last arc to its first.
	graft []arcID
	// sections holds the hops of every section, and ends where each one ends. A section runs from the
	// source or a branch point to a member or the next branch point. Parents come first.
	sections []hop
	ends     []int
}

// bud is a node's part in a tree.
type bud struct {
	// out is empty for a switch that is not on the tree.
	out    []arcID
	member bool
	// serves is set for the switch that a member depends on.
	serves bool
	// onward is the way to the member that a search is for, plus one.
	onward arcID
}

type member struct {
	node     fabric.NodeID
	distance int32
}

func (s *sprout) reset(nodes int) {
	if s.buds == nil {
		s.buds = make([]bud, nodes)
	}
	for _, node := range s.touched {
		s.buds[node] = bud{out: s.buds[node].out[:0]}
	}
	s.touched = s.touched[:0]
	s.members = s.members[:0]
	s.sections = s.sections[:0]
	s.ends = s.ends[:0]
}

func (s *sprout) touch(node fabric.NodeID) *bud {
	s.touched = append(s.touched, node)
	return &s.buds[node]
}

func (s *sprout) holds(node fabric.NodeID) bool { return node == s.src || len(s.buds[node].out) > 0 }

// grow leaves a placed tree in x.sprout.
func (x *finder) grow(src fabric.NodeID, members []fabric.NodeID) error {
	if !x.isTerminal(src) || slices.ContainsFunc(members, func(m fabric.NodeID) bool { return !x.isTerminal(m) }) {
		return ErrBadDemand
	}
	x.makeTables()
	s := &x.sprout
	s.reset(len(x.tables))
	s.src = src
	s.distance = x.towards(src)
	for _, node := range members {
		if distance := x.remaining(node, s.distance); node != src && distance < unreachable && !s.buds[node].member {
			s.touch(node).member = true
			s.members = append(s.members, member{node: node, distance: distance})
			if x.isSwitch(node) {
				s.buds[node].serves = true
			} else if exits := x.exits[node]; len(exits) == 1 {
				s.touch(x.switches[exits[0].far]).serves = true
			}
		}
	}
	if len(s.members) > 0 && x.ingressIsFull(src) {
		return ErrTableFull
	}
	slices.SortFunc(s.members, func(a, b member) int { return cmp.Or(cmp.Compare(a.distance, b.distance), cmp.Compare(a.node, b.node)) })
	for _, m := range s.members {
		if !x.graftShortest(m) && (x.model.FixedRoutes || !x.graftAround(m.node)) {
			return ErrTableFull
		}
		for _, id := range s.graft {
			b := s.touch(x.arcs[id].from)
			b.out = append(b.out, id)
		}
	}
	return x.placeSections()
}

// graftPrice is what it costs to lead one more branch from a switch to a child: noRoom if that cannot be.
func (x *finder) graftPrice(sw, child fabric.NodeID) float64 {
	b, t := &x.sprout.buds[sw], &x.tables[sw]
	switch {
	case sw == x.sprout.src || len(b.out) > 1:
		return 0
	case len(b.out) == 1:
		return t.price
	case t.full() && (b.serves && x.isSwitch(child) || x.placement == PerHop):
		return noRoom // its own member would make it a branch point
	}
	// The branch has to join the tree further up, at a price that is not known yet.
	const unknownJoint = 1
	return unknownJoint + min(t.price, unknownJoint)
}

// graftShortest finds a shortest route from the source to a member, backwards until it meets the tree.
func (x *finder) graftShortest(m member) bool {
	s := &x.sprout
	s.graft = s.graft[:0]
	node := m.node
	if x.isSwitch(node) {
		s.graft = append(s.graft, x.local[node])
	}
	for left := m.distance; !s.holds(node); left-- {
		if left == 0 {
			return x.graftUplink(node)
		}
		best, lowest, ties := noArc, noRoom, 0
		if x.model.FixedRoutes {
			x.dice = scramble(x.opt.Seed ^ uint64(s.src)<<32 ^ uint64(node))
		}
		for _, e := range x.exits[node] {
			if s.distance[e.far] != left-1 {
				continue
			}
			price := 0.0
			if !x.model.FixedRoutes {
				price = x.graftPrice(x.switches[e.far], node)
			}
			if price < lowest {
				lowest, ties = price, 0
			}
			if price == lowest && price != noRoom {
				ties++
				if x.oneIn(ties) {
					best = e.arc.reverse()
				}
			}
		}
		if best == noArc {
			return false
		}
		s.graft = append(s.graft, best)
		node = x.arcs[best].from
	}
	return true
}

// graftUplink ends a graft with a cable of the source host, if the switch has one.
func (x *finder) graftUplink(sw fabric.NodeID) bool {
	for id := range x.deliveries(sw, x.sprout.src) {
		x.sprout.graft = append(x.sprout.graft, id.reverse())
		return true
	}
	return false
}

// graftAround finds the nearest place where a member can join the tree, by a route of any length.
func (x *finder) graftAround(node fabric.NodeID) bool {
	s := &x.sprout
	queue := []fabric.NodeID{node}
	defer func() {
		for _, seen := range queue {
			s.buds[seen].onward = 0
		}
	}()
	for i := 0; i < len(queue); i++ {
		at := queue[i]
		s.graft = s.graft[:0]
		if s.holds(at) || x.isSwitch(at) && s.distance[x.ordinal[at]] == 0 && x.graftUplink(at) {
			for ; at != node; at = x.arcs[s.buds[at].onward-1].to {
				s.graft = append(s.graft, s.buds[at].onward-1)
			}
			if x.isSwitch(node) {
				s.graft = append(s.graft, x.local[node])
			}
			return true
		}
		for _, e := range x.exits[at] {
			sw := x.switches[e.far]
			if sw != node && s.buds[sw].onward == 0 && x.graftPrice(sw, at) != noRoom {
				s.buds[sw].onward = e.arc.reverse() + 1
				queue = append(queue, sw)
			}
		}
	}
	return false
}
