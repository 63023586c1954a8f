package portstack

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Entry is what a contact switch does with the untagged frames of one flow or tree.
type Entry struct {
	// Dst is [fabric.AnyNode] for a tree.
	Src, Dst fabric.NodeID
	// Tree is 0 for a unicast flow.
	Tree TreeID
	// Out has a step for each copy of the frame.
	Out []Step
}

type entryKey struct {
	src, dst fabric.NodeID
	tree     TreeID
}

// entries are those of one switch.
type entries struct {
	out map[entryKey][]Step
	// digest does not depend on the order of changes, so an entry that goes and comes back is no change.
	digest, reported uint64
}

func digest(key entryKey, out []Step) uint64 {
	sum := scramble(scramble(uint64(key.src)<<32|uint64(uint32(key.dst))) + uint64(key.tree))
	for _, step := range out {
		word := uint64(step.Port)<<32 | uint64(step.VID)<<1
		if step.Back {
			word++
		}
		sum = scramble(sum + word)
	}
	return sum
}

func (r *Router) install(sw fabric.NodeID, key entryKey, out []Step) {
	e := &r.entries[sw]
	if e.out == nil {
		e.out = map[entryKey][]Step{}
	}
	e.out[key] = out
	e.digest += digest(key, out)
	r.finder.tables.take(sw)
}

func (r *Router) uninstall(sw fabric.NodeID, key entryKey) {
	e := &r.entries[sw]
	e.digest -= digest(key, e.out[key])
	delete(e.out, key)
	r.finder.tables.free(sw)
}

// Entries returns a switch's entries, ordered by tree, source and destination. A host has none.
func (r *Router) Entries(sw fabric.NodeID) []Entry {
	list := slices.Grow([]Entry(nil), len(r.entries[sw].out))
	for key, out := range r.entries[sw].out {
		list = append(list, Entry{Src: key.src, Dst: key.dst, Tree: key.tree, Out: slices.Clone(out)})
	}
	slices.SortFunc(list, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(a.Tree, b.Tree), cmp.Compare(a.Src, b.Src), cmp.Compare(a.Dst, b.Dst))
	})
	return list
}

// Changed returns, in order, the switches whose entries differ from what they were at the last call.
func (r *Router) Changed() (switches []fabric.NodeID) {
	for _, sw := range r.finder.switches {
		if e := &r.entries[sw]; e.digest != e.reported {
			e.reported = e.digest
			switches = append(switches, sw)
		}
	}
	return switches
}
