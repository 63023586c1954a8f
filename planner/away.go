package planner

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// awayWarning says what an apply does to the nodes that will not hear of it. It is empty if nothing does.
func (s *server) awayWarning(before, next *applied) string {
	away := s.awayNodes(before, next)
	if len(away) == 0 {
		return ""
	}
	cutsOff := func(nodes []string, why string) string {
		if len(nodes) == 0 {
			return ""
		}
		return fmt.Sprintf("this cuts off %s, and the guests there, until an agent has installed the change: %s", wording.SomeOf(nodes), why)
	}
	switch {
	case before.Summary.Scheme != next.Summary.Scheme:
		return cutsOff(away, "two schemes cannot run side by side")
	case next.byFlow():
		return cutsOff(before.cutOffAmong(away, next), "their flows cross cables that change, and cannot be moved")
	case !next.newPaths:
		return ""
	case next.change == nil:
		return cutsOff(away, "the tables have no room for the old labels beside the new")
	}
	// Two sets of labels can be in use: the new ones, and those of the fabric that the rollout leaves.
	hasOldLabels := func(node string) bool { return !before.fences.IsBehind(node) && before.change == nil }
	if next.isReplacing() {
		hasOldLabels = func(node string) bool {
			return (before.leading() != before || slices.Contains(before.change.late, node)) && !before.escapesFilters(node)
		}
	}
	if lost := slices.DeleteFunc(slices.Clone(away), hasOldLabels); len(lost) > 0 {
		return cutsOff(lost, "they go by the labels of another change, and there is no room for a third set")
	}
	return fmt.Sprintf("the old labels stay in use for %s, where no agent can install the new ones", wording.SomeOf(away))
}

// awayNodes returns those of both fabrics that have had rules and have a working cable, but no agent that installs any.
func (s *server) awayNodes(before, next *applied) (names []string) {
	if before == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, node := range before.Fabric.Nodes {
		_, stays := next.node(node.Name)
		installs := s.sessions[node.Name] != nil && s.reports[node.Name].GetError() == "" && !before.fences.IsBehind(node.Name)
		if stays && node.HasAgent() && !installs && !before.cutsOff(node.Name) && s.hasWorkingCableLocked(before, fabric.NodeID(id)) {
			names = append(names, node.Name)
		}
	}
	return names
}

// cutOffAmong returns those of some nodes that a next plan of flows concerns: hosts whose flows must move, and switches
// whose port stacks change.
func (a *applied) cutOffAmong(nodes []string, next *applied) []string {
	links := a.linksCutBy(next)
	senders := a.flows.Senders(links)
	return slices.DeleteFunc(slices.Clone(nodes), func(name string) bool {
		node, _ := a.node(name)
		hasLink := func(link int) bool { return a.Fabric.Links[link].A.Node == node || a.Fabric.Links[link].B.Node == node }
		recoded := a.Summary.Scheme == plan.PortStack && a.hosts.IsSwitch(node) && slices.ContainsFunc(links, hasLink)
		return !recoded && !slices.Contains(senders, node)
	})
}
