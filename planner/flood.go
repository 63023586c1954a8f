package planner

import (
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

// branch is a link between switches that some switch may be flooding over.
//
// Switches that flood over a mix of two trees can form a loop, which no frame ever leaves. So the branches
// always are a forest: a link of a new tree is withheld until the old ones that it would close a ring with
// are known to be out of use.
type branch struct {
	Link string    `json:"link"`
	Ends [2]string `json:"ends"`
}

// noLink is the index of a link that the fabric does not have.
const noLink = -1

// growFrom adds as much of the plan's tree to a forest as closes no ring, and withholds the rest.
func (a *applied) growFrom(forest []branch) {
	tree := a.tree()
	// The forest may have nodes that the fabric has lost, so they get numbers of their own.
	numbers, parts := map[string]int{}, unionfind.New[int](2*(len(forest)+len(tree)))
	number := func(node string) int {
		if _, known := numbers[node]; !known {
			numbers[node] = len(numbers)
		}
		return numbers[node]
	}
	join := func(b branch) bool { return parts.Join(number(b.Ends[0]), number(b.Ends[1])) }
	a.branches, a.stale, a.withheld = slices.Clone(forest), map[branch]int{}, nil
	given := map[string]branch{}
	for _, b := range forest {
		if _, kept := tree[b]; !kept {
			a.stale[b], given[b.Link] = noLink, b
		}
		delete(tree, b)
		join(b)
	}
	for link := 0; link < len(a.Fabric.Links) && len(given) > 0; link++ {
		if b, stale := given[linkName(a.Fabric, link)]; stale {
			a.stale[b] = link
		}
	}
	for _, b := range slices.SortedFunc(maps.Keys(tree), func(x, y branch) int { return tree[x] - tree[y] }) {
		if join(b) {
			a.branches = append(a.branches, b)
		} else {
			a.withheld = append(a.withheld, tree[b])
		}
	}
}

// closedBranches returns the stale branches that no broadcast crosses: both ends have let go of them, or
// one has, and has no working cable there.
func (s *server) closedBranches(a *applied) map[branch]bool {
	troubles, closed := s.troubles(a), map[branch]bool{}
	for b, link := range a.stale {
		_, hasFirst := a.node(b.Ends[0])
		_, hasSecond := a.node(b.Ends[1])
		first, second := hasFirst && s.hasStepped(b.Ends[0]), hasSecond && s.hasStepped(b.Ends[1])
		// During a rollout, nodes still have the ports of the fabric before.
		gone := link == noLink && a.rollout == nil
		if first && second || (first || second) && (gone || troubles[link] == flow.Failed) || gone && !hasFirst && !hasSecond {
			closed[b] = true
		}
	}
	return closed
}

// stepFlood lets the tree take the place of the branches that are closed.
func (s *server) stepFlood() error {
	s.mu.Lock()
	a := s.current.applied
	if a == nil || len(a.stale) == 0 || a.rollout != nil && a.rollout.preparing {
		s.closing = nil
		s.mu.Unlock()
		return nil
	}
	closed := s.closedBranches(a)
	s.mu.Unlock()
	// The last broadcasts must have left the old branches before new ones open.
	if s.closing == nil && len(closed) > 0 {
		s.closing, s.closedAt = closed, time.Now()
	}
	if s.closing == nil || len(a.withheld) > 0 && time.Since(s.closedAt) < drainTime {
		return nil
	}
	maps.DeleteFunc(closed, func(b branch, _ bool) bool { return !s.closing[b] })
	if s.closing = nil; len(closed) == 0 {
		return nil
	}
	next := *a
	next.growFrom(slices.DeleteFunc(slices.Clone(a.branches), func(b branch) bool { return closed[b] }))
	return s.commit(&next)
}
