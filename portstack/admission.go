package portstack

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Model takes back what tinyfib adds to the paper, for comparison. The zero value is what a [Router] does.
type Model struct {
	// IngressFirst makes the first switch a contact switch, as if hosts could not load a stack.
	IngressFirst bool
	// FixedWidth gives every entry of a stack the bits that the largest switch needs.
	FixedWidth bool
	// FixedRoutes gives each pair one shortest route, and each source one shortest-path tree.
	FixedRoutes bool
}

// Admission routes and places as a [Router] does, but only counts the entries of each table and
// ignores link capacities. It is for simulations, where many flows run between one pair.
type Admission struct {
	finder *finder
}

// NewAdmission begins with no entries. The fabric must be valid.
func NewAdmission(f *fabric.Fabric, opt Options, model Model) *Admission {
	opt.SoftCapacity = true
	x := newFinder(f, opt)
	x.model = model
	x.makeTables()
	if model.FixedWidth {
		widest := 1
		for _, sw := range x.switches {
			widest = max(widest, bits.Len(uint(len(x.coded[sw]))))
		}
		for id := range x.arcs {
			// No frame is built from these codes. This one takes the full width even as a last entry.
			if a := &x.arcs[id]; a.code != noCode {
				a.code, a.bits = 1<<(widest-1), uint8(widest)
			}
		}
	}
	return &Admission{x}
}

// Flow takes an entry on each contact switch of a new flow, and appends those switches to held.
func (a *Admission) Flow(src, dst fabric.NodeID, held []fabric.NodeID) ([]fabric.NodeID, error) {
	route, err := a.finder.find(fabric.Demand{Src: src, Dst: dst})
	return a.take(route, held), err
}

func (a *Admission) take(route []hop, held []fabric.NodeID) []fabric.NodeID {
	for _, h := range route {
		if h.contact {
			sw := a.finder.arcs[h.arc].from
			a.finder.tables.take(sw)
			held = append(held, sw)
		}
	}
	return held
}

// Tree is like Flow, for a multicast tree.
func (a *Admission) Tree(src fabric.NodeID, members, held []fabric.NodeID) ([]fabric.NodeID, error) {
	x := a.finder
	if err := x.buildTree(src, members); err != nil {
		return held, err
	}
	last := src
	x.eachStep(func(node fabric.NodeID, _ Step) {
		if node != last {
			x.tables.take(node)
			held = append(held, node)
			last = node
		}
	})
	return held, nil
}

// Release frees an entry for each mention of a switch.
func (a *Admission) Release(held []fabric.NodeID) {
	for _, sw := range held {
		a.finder.tables.free(sw)
	}
}

// Prepared is a route that can be placed many times.
type Prepared struct {
	route []hop
}

// Prepare returns the route that a flow would get now, and takes no entries.
func (a *Admission) Prepare(src, dst fabric.NodeID) (Prepared, error) {
	route, err := a.finder.find(fabric.Demand{Src: src, Dst: dst})
	return Prepared{slices.Clone(route)}, err
}

// FlowOn is like Flow, on a route that this Admission has prepared.
func (a *Admission) FlowOn(p Prepared, held []fabric.NodeID) ([]fabric.NodeID, error) {
	if a.finder.placeOnce(p.route) == noRoom {
		return held, ErrTableFull
	}
	return a.take(p.route, held), nil
}
