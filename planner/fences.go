package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// cutsOff reports whether a node's neighbours are to drop its frames. One that is only leaving still carries the
// earlier fabric's.
func (a *applied) cutsOff(node string) bool {
	_, present := a.node(node)
	return present && (a.fences.IsFenced(node) || a.fences.IsFiltered(node) && a.escapesFilters(node))
}

// escapesFilters reports whether a node is a switch that can pass frames on through a plain one, which filters nothing.
func (a *applied) escapesFilters(node string) bool {
	return slices.ContainsFunc([]*applied{a, a.trailing(), a.leading()}, func(f *applied) bool {
		id, known := f.node(node)
		return known && f.hosts.IsSwitch(id) && slices.ContainsFunc(f.plugs[id], f.hosts.EntersPlain)
	})
}

// fence adds the fabric's fences to a node's whole pipeline.
func (a *applied) fence(node string, pipeline *flow.Pipeline) {
	if len(a.fences.Fenced)+len(a.fences.Filtered)+len(a.fences.Guarded) == 0 {
		return
	}
	var closed, filtered, guarded []fabric.Port
	for _, port := range pipeline.Ports {
		if port.Link != 0 && a.fences.IsFiltered(port.FarNode) && !a.cutsOff(port.FarNode) {
			filtered = append(filtered, port.Number)
		}
		switch {
		case port.Link == 0:
		case a.cutsOff(port.FarNode):
			closed = append(closed, port.Number)
		case slices.ContainsFunc(a.fences.Guarded, func(b rollout.Branch) bool { return endsAt(b, node, port) }):
			guarded = append(guarded, port.Number)
		}
	}
	if len(closed) > 0 {
		level0.Fence(pipeline, closed)
	}
	for _, port := range filtered {
		level0.FenceEpoch(pipeline, port, a.Power.Epoch)
	}
	for _, port := range guarded {
		level0.FenceFloods(pipeline, port)
	}
}

func endsAt(b rollout.Branch, node string, port flow.Port) bool {
	near, far := node+":"+port.Interface, port.FarNode+":"+port.FarInterface
	return b.Link == near+"-"+far || b.Link == far+"-"+near
}

// fencing names the nodes whose pipelines have a fence.
func (a *applied) fencing() (nodes []string) {
	for _, f := range []*applied{a.leading(), a.trailing()} {
		for _, name := range slices.Concat(a.fences.Fenced, a.fences.Filtered) {
			node, known := f.node(name)
			for i := 0; known && (a.cutsOff(name) || a.fences.IsFiltered(name)) && i < len(f.plugs[node]); i++ {
				nodes = append(nodes, f.name(f.plugs[node][i].Far.Node))
			}
		}
		for _, b := range a.fences.Guarded {
			if f != nil && f.hasLink(b.Link) {
				nodes = append(nodes, b.Ends[:]...)
			}
		}
	}
	return nodes
}

// liftedFencesLocked returns the fabric's fences without those that are no longer needed.
func (s *server) liftedFencesLocked(a *applied) rollout.Fences {
	caughtUp := func(node string) bool {
		_, stays := a.node(node)
		// One that is leaving holds the earlier fabric's rules until the rollout ends.
		return a.isAgentless(node) || s.hasLocked(node, s.wholeAt) && (stays || !a.has(node))
	}
	return a.fences.Lift(caughtUp, func(b rollout.Branch) bool {
		if slices.Contains(a.leading().forest.Branches, b) {
			return false // it loses its guard as it leaves the forest, or joins the tree again
		}
		// A node that has left the fabric is fenced as a whole.
		return !a.has(b.Ends[0]) || !a.has(b.Ends[1]) || caughtUp(b.Ends[0]) && caughtUp(b.Ends[1])
	})
}

func (s *server) stepFences(a *applied) (*applied, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *a
	next.fences = s.liftedFencesLocked(a)
	if next.fences.Equal(a.fences) {
		return nil, nil
	}
	return &next, nil
}
