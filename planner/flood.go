package planner

import (
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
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

// tree returns the links that the plan floods over, with their indexes.
func (a *applied) tree() map[branch]int {
	tree := map[branch]int{}
	for id, node := range a.Fabric.Nodes {
		if node.Role != fabric.Switch {
			continue
		}
		rules := a.hosts.Table(fabric.NodeID(id))
		at := slices.IndexFunc(rules, level0.IsFloodRule)
		for i := 0; at >= 0 && i < len(rules[at].Actions); i++ {
			if link, ok := a.outputLink(fabric.NodeID(id), rules[at].Actions[i]); ok {
				ends := a.Fabric.Links[link]
				tree[branch{linkName(a.Fabric, link), [2]string{a.Fabric.Nodes[ends.A.Node].Name, a.Fabric.Nodes[ends.B.Node].Name}}] = link
			}
		}
	}
	return tree
}

// outputLink returns the link between switches that an action sends to.
func (a *applied) outputLink(node fabric.NodeID, action flow.Action) (link int, ok bool) {
	if action.Op != flow.OpOutput {
		return 0, false
	}
	plug := a.plugs.At(node, fabric.Port(action.Arg))
	if plug == nil {
		return 0, false
	}
	return plug.Arc / 2, a.Fabric.JoinsSwitches(a.Fabric.Links[plug.Arc/2])
}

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

// withhold keeps a switch from flooding over the links that must wait.
func (a *applied) withhold(node fabric.NodeID, pipeline *flow.Pipeline) {
	discard := []flow.Action{flow.Drop(flow.PortDown)}
	if at := slices.IndexFunc(pipeline.Rules, level0.IsFloodRule); at >= 0 {
		pipeline.Rules[at].Actions = slices.DeleteFunc(slices.Clone(pipeline.Rules[at].Actions), func(action flow.Action) bool {
			link, ok := a.outputLink(node, action)
			_, withheld := slices.BinarySearch(a.withheld, link)
			return ok && withheld
		})
		if len(pipeline.Rules[at].Actions) == 0 {
			pipeline.Rules[at].Actions = discard
		}
		return
	}
	// A switch that has left the tree must not take a late neighbour's broadcasts for unicast frames.
	held := 0
	for _, rule := range pipeline.Rules {
		if rule.Table == flow.TableForward {
			held++
		}
	}
	wasInTree := false
	for b := range a.stale {
		wasInTree = wasInTree || slices.Contains(b.Ends[:], a.Fabric.Nodes[node].Name)
	}
	if wasInTree && a.Fabric.Nodes[node].Role == fabric.Switch && (pipeline.TableSize == 0 || held < pipeline.TableSize) {
		pipeline.Rules = append(pipeline.Rules, level0.FloodRule(discard))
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
