package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// A plain or vxlan switch has no agent to say that a host's cable is dead. The other nodes on its segment do.

// goneLinksLocked returns the cables for which [server.isGoneLocked] holds.
func (s *server) goneLinksLocked(a *applied) (links []int) {
	named := map[flow.Link]bool{}
	for name := range s.faulty {
		for _, link := range s.reports[name].GetLinksGone() {
			named[flow.Link(link)] = true
		}
	}
	for i := 0; len(named) > 0 && i < len(a.Fabric.Links); i++ {
		for _, end := range []fabric.End{a.Fabric.Links[i].A, a.Fabric.Links[i].B} {
			if named[a.hosts.LinkID(i)] && s.isGoneLocked(a, *a.plugs.At(end.Node, end.Port)) {
				links = append(links, i)
			}
		}
	}
	return links
}

// isGoneLocked reports whether a cable leads from a host to a segment on which no agent gets anything from it. A host
// that hears others there is believed, as those may be the ones whose agents are away.
func (s *server) isGoneLocked(a *applied, plug cabling.Plug) (gone bool) {
	host, link := a.name(plug.Near.Node), uint32(a.hosts.LinkID(plug.Arc/2))
	_, silent := s.portFaultsLocked(host, plug.Near.Port)
	hearsOthers := s.sessions[host] != nil && !silent && len(s.reports[host].GetLinksGone()) > 0
	if a.hosts.IsSwitch(plug.Near.Node) || hearsOthers {
		return false
	}
	for _, other := range a.hosts.Attachments(plug.Far.Node) {
		name := a.name(other.Near.Node)
		down, _ := s.portFaultsLocked(name, other.Near.Port)
		if name == host || s.sessions[name] == nil || s.reports[name] == nil || down {
			continue
		}
		if !slices.Contains(s.reports[name].GetLinksGone(), link) {
			return false
		}
		gone = true
	}
	return gone
}

// hasReportedLocked reports whether a node's agent has, or for a switch without one, any on its segment.
func (s *server) hasReportedLocked(a *applied, node fabric.NodeID) bool {
	hasReported := func(plug cabling.Plug) bool { return s.reports[a.name(plug.Near.Node)] != nil }
	return s.reports[a.name(node)] != nil || slices.ContainsFunc(a.hosts.Attachments(node), hasReported)
}
