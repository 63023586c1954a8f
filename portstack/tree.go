package portstack

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// TreeID names a multicast tree. It is not 0.
type TreeID uint32

type tree struct {
	src      fabric.NodeID
	first    []Step
	contacts []fabric.NodeID
	arcs     []arcID
}

func (t *tree) key(id TreeID) entryKey { return entryKey{src: t.src, dst: fabric.AnyNode, tree: id} }

// AddTree adds a tree that reaches each member once. It leaves out src itself, and members that no
// working cables lead to. Each member is reached by a shortest route, unless that would branch at a
// switch whose table is full. Trees carry no load and ignore waypoints. After an error, nothing has
// changed.
func (r *Router) AddTree(id TreeID, src fabric.NodeID, members []fabric.NodeID) error {
	if id == 0 || r.trees[id] != nil {
		return ErrBadTree
	}
	if err := r.finder.buildTree(src, members); err != nil {
		return err
	}
	t := &tree{src: src}
	steps := map[fabric.NodeID][]Step{}
	r.finder.eachStep(func(node fabric.NodeID, step Step) {
		if node != src && steps[node] == nil {
			t.contacts = append(t.contacts, node)
		}
		steps[node] = append(steps[node], step)
	})
	t.first = steps[src]
	for _, sw := range t.contacts {
		r.install(sw, t.key(id), steps[sw])
	}
	for _, h := range r.finder.builder.sections {
		t.arcs = append(t.arcs, h.arc)
	}
	r.trees[id] = t
	return nil
}

// Tree returns what a tree's source node does, and its contact switches, parents before children.
func (r *Router) Tree(id TreeID) (first []Step, contacts []fabric.NodeID) {
	if t := r.trees[id]; t != nil {
		return slices.Clone(t.first), slices.Clone(t.contacts)
	}
	return nil, nil
}

// RemoveTree frees a tree's entries. It ignores an ID that is not in use.
func (r *Router) RemoveTree(id TreeID) {
	if t := r.trees[id]; t != nil {
		for _, sw := range t.contacts {
			r.uninstall(sw, t.key(id))
		}
		delete(r.trees, id)
	}
}
