package rollout

import "slices"

// Fences keep the nodes that changes have left behind from harming the others. Such a node forwards by rules of any
// age, and frames have no hop limit. It is stored, and its lists are never changed in place.
type Fences struct {
	// Behind names, in order, the nodes that may hold an earlier plan's rules. No change waits for them.
	Behind []string `json:"behind,omitempty"`
	// Fenced names those of them whose rules could be taken for a later plan's. Their neighbours cut them off.
	Fenced []string `json:"fenced,omitempty"`
	// Filtered names those of them whose labels of the current epoch may be of a plan that has been replaced. Their
	// neighbours take only the other epoch's from them.
	Filtered []string `json:"filtered,omitempty"`
	// Guarded are links that have left the broadcast tree while one end may still flood over them. The other end
	// drops those frames.
	Guarded []Branch `json:"guarded,omitempty"`
	// Forgetful is set once nodes that left the fabric unheard have been taken off the lists. Any new one may be of those.
	Forgetful bool `json:"forgetful,omitempty"`
}

// Equal compares all the lists.
func (f Fences) Equal(other Fences) bool {
	return f.SameNodes(other) && slices.Equal(f.Guarded, other.Guarded)
}

// SameNodes leaves the guarded links out.
func (f Fences) SameNodes(other Fences) bool {
	return slices.Equal(f.Behind, other.Behind) && slices.Equal(f.Fenced, other.Fenced) && slices.Equal(f.Filtered, other.Filtered)
}

// IsBehind reports whether changes go on without a node.
func (f Fences) IsBehind(node string) bool {
	_, listed := slices.BinarySearch(f.Behind, node)
	return listed
}

// IsFenced reports whether a node is cut off.
func (f Fences) IsFenced(node string) bool {
	_, listed := slices.BinarySearch(f.Fenced, node)
	return listed
}

// IsFiltered reports whether only the earlier epoch's labels are taken from a node.
func (f Fences) IsFiltered(node string) bool {
	_, listed := slices.BinarySearch(f.Filtered, node)
	return listed
}

func union(names, more []string) []string {
	all := slices.Concat(names, more)
	slices.Sort(all)
	return slices.Compact(all)
}

// LeaveBehind is for a step that goes on without some nodes.
func (f Fences) LeaveBehind(nodes []string) Fences {
	f.Behind = union(f.Behind, nodes)
	return f
}

// Raise is for a step that takes up an epoch or a scheme. The nodes that are behind may hold that epoch's earlier
// labels, or another scheme's rules.
func (f Fences) Raise() Fences {
	f.Fenced, f.Filtered = f.Behind, nil
	return f
}

// Filter is for a step towards other labels in the current epoch. It includes the nodes that are fenced, as one that
// has left the fabric is not cut off while the earlier plan has it.
func (f Fences) Filter() Fences {
	f.Filtered = f.Behind
	return f
}

// Close is for the step that removes the earlier epoch's labels. A node that is filtered has no others.
func (f Fences) Close() Fences {
	f.Fenced, f.Filtered = union(f.Fenced, f.Filtered), nil
	return f
}

// Remove is for nodes that leave the fabric. One that does not hear of that must not come back with its old rules.
func (f Fences) Remove(nodes []string) Fences {
	f.Behind, f.Fenced = union(f.Behind, nodes), union(f.Fenced, nodes)
	return f
}

// mostRemoved bounds the nodes that are remembered after they have left the fabric.
const mostRemoved = 256

// Admit is for a change that adds some nodes, and keeps those that stays accepts. If too many others are listed, it forgets them.
func (f Fences) Admit(added []string, stays func(node string) bool) Fences {
	isGone := func(node string) bool { return !stays(node) }
	if kept := slices.DeleteFunc(slices.Clone(f.Behind), isGone); len(f.Behind)-len(kept) > mostRemoved {
		f = f.Lift(isGone, func(Branch) bool { return false })
		f.Forgetful = true
	}
	if f.Forgetful {
		return f.Remove(added)
	}
	return f
}

// Guard adds some links.
func (f Fences) Guard(links []Branch) Fences {
	for _, b := range links {
		if !slices.Contains(f.Guarded, b) {
			f.Guarded = append(slices.Clip(f.Guarded), b)
		}
	}
	return f
}

// Step returns the guards that some stale branches need, of which those in gone are leaving the forest.
func (f Fences) Step(stale []BranchState, gone []Branch) Fences {
	for _, s := range stale {
		switch leaves := slices.Contains(gone, s.Branch); {
		case s.Released < s.Present && (leaves || s.Released == 1 && (s.Failed || s.Behind)):
			f = f.Guard([]Branch{s.Branch})
		case leaves:
			f.Guarded = slices.DeleteFunc(slices.Clone(f.Guarded), func(b Branch) bool { return b == s.Branch })
		}
	}
	return f
}

// Lift takes the nodes that have caught up off the lists, and the guards off the links that no longer need one.
func (f Fences) Lift(caughtUp func(node string) bool, safe func(Branch) bool) Fences {
	return Fences{
		Forgetful: f.Forgetful,
		Behind:    slices.DeleteFunc(slices.Clone(f.Behind), caughtUp),
		Fenced:    slices.DeleteFunc(slices.Clone(f.Fenced), caughtUp),
		Filtered:  slices.DeleteFunc(slices.Clone(f.Filtered), caughtUp),
		Guarded:   slices.DeleteFunc(slices.Clone(f.Guarded), safe),
	}
}
