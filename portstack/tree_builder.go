package portstack

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// treeBuilder holds the multicast tree that is being built. Its memory is reused for the next.
type treeBuilder struct {
	src      fabric.NodeID
	distance []int32
	// nodes is indexed by node, and touched lists those that are not blank.
	nodes   []treeNode
	touched []fabric.NodeID
	members []member
	// graft is a way from the tree to a member, from its last arc to its first.
	graft []arcID
	// sections holds the hops of every section, and ends where each one ends. A section runs from the
	// source or a branch point to a member or the next branch point. Parents come first.
	sections []hop
	ends     []int
}

// treeNode is a node's part in a tree.
type treeNode struct {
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

func (b *treeBuilder) reset(size int) {
	if b.nodes == nil {
		b.nodes = make([]treeNode, size)
	}
	for _, node := range b.touched {
		b.nodes[node] = treeNode{out: b.nodes[node].out[:0]}
	}
	b.touched = b.touched[:0]
	b.members = b.members[:0]
	b.sections = b.sections[:0]
	b.ends = b.ends[:0]
}

func (b *treeBuilder) touch(node fabric.NodeID) *treeNode {
	b.touched = append(b.touched, node)
	return &b.nodes[node]
}

func (b *treeBuilder) holds(node fabric.NodeID) bool {
	return node == b.src || len(b.nodes[node].out) > 0
}

// buildTree leaves a placed tree in x.builder.
func (x *finder) buildTree(src fabric.NodeID, members []fabric.NodeID) error {
	if !x.isTerminal(src) || slices.ContainsFunc(members, func(m fabric.NodeID) bool { return !x.isTerminal(m) }) {
		return ErrBadDemand
	}
	x.makeTables()
	b := &x.builder
	b.reset(len(x.tables))
	b.src = src
	b.distance = x.towards(src)
	for _, node := range members {
		if distance := x.remaining(node, b.distance); node != src && distance < unreachable && !b.nodes[node].member {
			b.touch(node).member = true
			b.members = append(b.members, member{node: node, distance: distance})
			if x.isSwitch(node) {
				b.nodes[node].serves = true
			} else if exits := x.exits[node]; len(exits) == 1 {
				b.touch(x.switches[exits[0].far]).serves = true
			}
		}
	}
	if len(b.members) > 0 && x.ingressIsFull(src) {
		return ErrTableFull
	}
	slices.SortFunc(b.members, func(m, n member) int { return cmp.Or(cmp.Compare(m.distance, n.distance), cmp.Compare(m.node, n.node)) })
	for _, m := range b.members {
		if !x.graftShortest(m) && (x.model.FixedRoutes || !x.graftAround(m.node)) {
			return ErrTableFull
		}
		for _, id := range b.graft {
			n := b.touch(x.arcs[id].from)
			n.out = append(n.out, id)
		}
	}
	return x.placeSections()
}

// graftPrice is what it costs to lead one more branch from a switch to a child: noRoom if that cannot be.
func (x *finder) graftPrice(sw, child fabric.NodeID) float64 {
	n, t := &x.builder.nodes[sw], &x.tables[sw]
	switch {
	case sw == x.builder.src || len(n.out) > 1:
		return 0
	case len(n.out) == 1:
		return t.price
	case t.full() && (n.serves && x.isSwitch(child) || x.placement == PerHop):
		return noRoom // its own member would make it a branch point
	}
	// The branch has to join the tree further up, at a price that is not known yet.
	const unknownJoint = 1
	return unknownJoint + min(t.price, unknownJoint)
}

// graftShortest finds a shortest route from the source to a member, backwards until it meets the tree.
func (x *finder) graftShortest(m member) bool {
	b := &x.builder
	b.graft = b.graft[:0]
	node := m.node
	if x.isSwitch(node) {
		b.graft = append(b.graft, x.local[node])
	}
	for left := m.distance; !b.holds(node); left-- {
		if left == 0 {
			return x.graftUplink(node)
		}
		best, lowest, ties := noArc, noRoom, 0
		if x.model.FixedRoutes {
			x.dice = scramble(x.opt.Seed ^ uint64(b.src)<<32 ^ uint64(node))
		}
		for _, e := range x.exits[node] {
			if b.distance[e.far] != left-1 {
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
		b.graft = append(b.graft, best)
		node = x.arcs[best].from
	}
	return true
}

// graftUplink ends a graft with a cable of the source host, if the switch has one.
func (x *finder) graftUplink(sw fabric.NodeID) bool {
	for id := range x.deliveries(sw, x.builder.src) {
		x.builder.graft = append(x.builder.graft, id.reverse())
		return true
	}
	return false
}

// graftAround finds the nearest place where a member can join the tree, by a route of any length.
func (x *finder) graftAround(node fabric.NodeID) bool {
	b := &x.builder
	queue := []fabric.NodeID{node}
	defer func() {
		for _, seen := range queue {
			b.nodes[seen].onward = 0
		}
	}()
	for i := 0; i < len(queue); i++ {
		at := queue[i]
		b.graft = b.graft[:0]
		if b.holds(at) || x.isSwitch(at) && b.distance[x.ordinal[at]] == 0 && x.graftUplink(at) {
			for ; at != node; at = x.arcs[b.nodes[at].onward-1].to {
				b.graft = append(b.graft, b.nodes[at].onward-1)
			}
			if x.isSwitch(node) {
				b.graft = append(b.graft, x.local[node])
			}
			return true
		}
		for _, e := range x.exits[at] {
			sw := x.switches[e.far]
			if sw != node && b.nodes[sw].onward == 0 && x.graftPrice(sw, at) != noRoom {
				b.nodes[sw].onward = e.arc.reverse() + 1
				queue = append(queue, sw)
			}
		}
	}
	return false
}
