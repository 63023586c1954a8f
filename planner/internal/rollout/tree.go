package rollout

import (
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

// Branch is a link between switches that some switch may be flooding over. It is stored.
type Branch struct {
	Link string    `json:"link"`
	Ends [2]string `json:"ends"`
}

// Forest is the branches of a fabric whose broadcast tree may be changing.
//
// Switches that flood over a mix of two trees can form a loop, which no frame ever leaves. So the branches always
// are a forest: a link of a new tree is withheld until the old ones that it would close a ring with are out of use.
type Forest struct {
	Branches []Branch
	// Stale are those of them that the plan has given up. Withheld are the plan's links that are not among them yet.
	Stale, Withheld []Branch
}

// Grow adds as much of a plan's tree to some branches as closes no ring, and withholds the rest.
func Grow(branches, tree []Branch) Forest {
	// The branches may have nodes that the fabric has lost, so all get numbers of their own.
	numbers, parts := map[string]int{}, unionfind.New[int](2*(len(branches)+len(tree)))
	number := func(node string) int {
		if _, known := numbers[node]; !known {
			numbers[node] = len(numbers)
		}
		return numbers[node]
	}
	join := func(b Branch) bool { return parts.Join(number(b.Ends[0]), number(b.Ends[1])) }

	missing := map[Branch]bool{}
	for _, b := range tree {
		missing[b] = true
	}
	f := Forest{Branches: slices.Clone(branches)}
	for _, b := range branches {
		if !missing[b] {
			f.Stale = append(f.Stale, b)
		}
		delete(missing, b)
		join(b)
	}
	for _, b := range tree {
		switch {
		case !missing[b]:
		case join(b):
			f.Branches = append(f.Branches, b)
		default:
			f.Withheld = append(f.Withheld, b)
		}
	}
	return f
}

// BranchState is what has been observed of a stale branch.
type BranchState struct {
	Branch
	// Present counts the ends that are still in the fabric, and Released those of them that have installed a generation
	// in which they do not flood over it.
	Present, Released int
	// Unplugged is set if no current pipeline has its ports, and Guarded if those that are current drop its broadcasts.
	Unplugged, Guarded bool
	// Failed is set if it has no carrier, and Behind if changes go on without one of its ends.
	Failed, Behind bool
}

// Closed reports whether no broadcast crosses the branch: both ends have let go of it, or one has, and takes none from it.
func (s BranchState) Closed() bool {
	switch s.Released {
	case 2:
		return true
	case 1:
		return s.Unplugged || s.Guarded
	}
	return s.Unplugged && s.Present == 0
}

// TreePhase is how far the removal of stale branches has got.
type TreePhase uint8

const (
	// Closing waits until some stale branch is closed.
	Closing TreePhase = iota
	// Draining lets the last broadcasts leave the closed branches before new ones open.
	Draining
)

// Tree is a change of the broadcast tree.
type Tree struct {
	Phase TreePhase
	// draining has the branches that were found closed at since.
	draining []Branch
	since    time.Time
}

// Step takes the states of the stale branches, and returns those that may leave the forest.
func (t Tree) Step(f Forest, stale []BranchState, now time.Time) (next Tree, gone []Branch) {
	for _, s := range stale {
		if s.Closed() && (t.Phase == Closing || slices.Contains(t.draining, s.Branch)) {
			gone = append(gone, s.Branch)
		}
	}
	if t.Phase == Closing {
		t.since = now
	}
	if len(gone) > 0 && len(f.Withheld) > 0 && now.Sub(t.since) < DrainTime {
		return Tree{Phase: Draining, draining: gone, since: t.since}, nil
	}
	return Tree{Phase: Closing}, gone
}
