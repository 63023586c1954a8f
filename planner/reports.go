package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// noteReport records what an agent says of its node. What an impostor says is shown, but not acted on.
func (s *server) noteReport(node string, report *api.Report) (believed bool) {
	report.EndpointsUp = report.GetEndpointsUp()[:min(len(report.GetEndpointsUp()), fabric.MaxEndpointsPerNode)]
	slices.Sort(report.GetEndpointsUp())
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.changes.Notify()
	before := s.reports[node]
	s.reports[node] = report
	if report.GetSameEndpoints() {
		report.EndpointsUp, report.SameEndpoints = before.GetEndpointsUp(), false
	}
	if problem := report.GetError(); problem != "" && problem != before.GetError() {
		s.log.Warn("a node cannot install its rules", "node", node, "error", problem)
	}
	if s.isCurrentLocked(node) {
		s.clock.release(node)
	}
	if state := linkState(report); before == nil || !slices.Equal(state, linkState(before)) {
		delete(s.faulty, node)
		if len(state) > 0 {
			s.faulty[node] = true
		}
		s.noteLinkChangeLocked()
	}
	if s.isImpostorLocked(node) {
		return false
	}
	s.noteUnderlaysLocked(node, report.GetUnderlays())
	// An edit may have taken an endpoint off the list since the agent last changed it.
	if _, pending := s.pendingUp[node]; pending || !slices.Equal(s.current.up[node], report.GetEndpointsUp()) {
		s.pendingUp[node] = report.GetEndpointsUp()
		s.statusChanged.Raise()
	}
	return true
}

// forgetIfGoneLocked drops what a node has said, once it has neither an agent nor a place in the fabric.
func (s *server) forgetIfGoneLocked(node string) {
	if s.sessions[node] == nil && !s.current.applied.has(node) {
		delete(s.reports, node)
		delete(s.clashes, node)
		delete(s.faulty, node)
		delete(s.pendingUp, node)
		delete(s.toldUnderlays, node)
	}
}

// needsLocked returns the generation that has a node's current rules.
func (s *server) needsLocked(node string) uint64 { return max(s.wholeAt, s.nodeAt[node]) }

// hasLocked reports whether a node is connected, and has installed a generation or a later one.
func (s *server) hasLocked(node string, generation uint64) bool {
	report := s.reports[node]
	installed := report.GetGeneration()
	return s.sessions[node] != nil && report.GetError() == "" && generation <= installed && installed <= s.current.number
}

func (s *server) isCurrentLocked(node string) bool { return s.hasLocked(node, s.needsLocked(node)) }

// laggardsLocked returns the nodes that a change waits for: those that have not installed its last step,
// still have a cable that works, and have not been left behind. A node whose agent is dead goes on forwarding by its old rules.
func (s *server) laggardsLocked(a *applied) (names []string) {
	for id, node := range a.Fabric.Nodes {
		if node.HasAgent() && !s.hasLocked(node.Name, s.plannedAt) && !a.fences.IsBehind(node.Name) && s.hasWorkingCableLocked(a, fabric.NodeID(id)) {
			names = append(names, node.Name)
		}
	}
	if a.change == nil {
		return names
	}
	for _, node := range a.change.from.Fabric.Nodes {
		_, kept := a.node(node.Name)
		if !kept && s.sessions[node.Name] != nil && !s.hasLocked(node.Name, s.plannedAt) && !a.change.from.fences.IsBehind(node.Name) {
			names = append(names, node.Name)
		}
	}
	return names
}

// unacknowledgedLocked returns all of the fabric's nodes that have not installed the last step.
func (s *server) unacknowledgedLocked(a *applied) []string {
	return slices.DeleteFunc(a.nodeNames(), func(node string) bool { return s.hasLocked(node, s.plannedAt) })
}

// hasStragglersLocked reports whether some node that is behind can still forward.
func (s *server) hasStragglersLocked(a *applied, fences rollout.Fences) bool {
	return slices.ContainsFunc(fences.Behind, func(name string) bool {
		node, present := a.node(name)
		return present && !fences.IsFenced(name) && s.hasWorkingCableLocked(a, node)
	})
}

func (s *server) hasWorkingCableLocked(a *applied, node fabric.NodeID) bool {
	leading := a.leading()
	for _, plug := range a.plugs[node] {
		far := a.name(plug.Far.Node)
		// Reports number the ports as the leading fabric does.
		port, attached := leading.portOf(far, plug.Far.Interface)
		down := attached && slices.Contains(s.reports[far].GetPortsDown(), uint32(port))
		down = down || a.isAgentless(far) && s.isGoneLocked(a, plug)
		if !down && !slices.Contains(a.asleep, plug.Arc/2) {
			return true
		}
	}
	return false
}

// countLaggardsLocked sums up [server.laggardsLocked].
func (s *server) countLaggardsLocked(a *applied) rollout.Laggards {
	names := s.laggardsLocked(a)
	return rollout.Laggards{Count: len(names), Connected: slices.ContainsFunc(names, func(node string) bool { return s.sessions[node] != nil })}
}
