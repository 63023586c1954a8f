package planner

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
)

// faults is what the reports say of the links of one fabric. Hosts have acted on it before the planner does:
// it is left with the flows, with broadcast, and with the pairs that have no path left.
type faults struct {
	// of is the leading fabric of the generation wholeAt, and linkChanges says which reports it is of.
	of                   *applied
	wholeAt, linkChanges uint64
	// burst is when it has differed from the one before.
	burst rollout.Burst

	links map[int]flow.Trouble
	// failed lists, in order, the links without a carrier, and the other faulty ones that can be done without.
	failed []int
	// avoidable leaves out those of them that are a host's only cable, which no tree can do without.
	avoidable []int
	// stranded is set if all of some host's paths to a node have failed, though other links still join the two.
	stranded  bool
	partition partition
}

// watchLinks keeps s.faults up to date, and passes it on. It waits for no write and no compile.
func (s *server) watchLinks(ctx context.Context) {
	var toldAt time.Time
	for timeout := time.Duration(0); s.linksChanged.Wait(ctx, timeout); {
		f := s.assess()
		untold := s.untold(f)
		timeout = restInterval
		switch {
		case untold == nil:
		case rollout.Repair.Phase(f.burst, toldAt, time.Now()) == rollout.Gathering:
			timeout = stepInterval
		default:
			toldAt = time.Now()
			s.tell(untold)
		}
	}
}

func (s *server) noteLinkChangeLocked() {
	s.linkChanges++
	s.linksChanged.Raise()
}

// isAssessedLocked reports whether s.faults is of the current cables and paths.
func (s *server) isAssessedLocked() bool { return s.faults.of != nil && s.faults.wholeAt == s.wholeAt }

// linkState is the part of a report that concerns cables.
func linkState(report *api.Report) []uint64 {
	var state []uint64
	for kind, ports := range [...][]uint32{report.GetPortsDown(), report.GetPortsDamped(), report.GetPortsSilent()} {
		for _, port := range ports {
			if port <= uint32(fabric.MaxPort) {
				state = append(state, uint64(kind)<<60|uint64(port))
			}
		}
	}
	for _, link := range report.GetLinksGone() {
		state = append(state, 3<<60|uint64(link))
	}
	return append(state, report.GetStranded()...)
}

// linkFaultsLocked leaves out the links that sleep.
func (s *server) linkFaultsLocked(a *applied) map[int]flow.Trouble {
	faults := map[int]flow.Trouble{}
	for name := range s.faulty {
		node, known := a.node(name)
		if !known || s.isImpostorLocked(name) {
			continue
		}
		report := s.reports[name]
		for fault, ports := range map[flow.Trouble][]uint32{flow.Failed: report.GetPortsDown(), flow.Damped: report.GetPortsDamped(), flow.Silent: report.GetPortsSilent()} {
			for _, port := range ports {
				plug := a.plugs.At(node, fabric.Port(port))
				if plug != nil && !slices.Contains(a.asleep, plug.Arc/2) && s.believesLocked(a, *plug, fault) {
					faults[plug.Arc/2] = max(faults[plug.Arc/2], fault)
				}
			}
		}
	}
	for _, link := range s.goneLinksLocked(a) {
		faults[link] = flow.Failed
	}
	// Nothing gets through a node that is fenced, so paths and the tree should go around it.
	for _, name := range s.current.applied.fences.Behind {
		node, known := a.node(name)
		for i := 0; known && s.current.applied.cutsOff(name) && i < len(a.plugs[node]); i++ {
			if link := a.plugs[node][i].Arc / 2; !slices.Contains(a.asleep, link) {
				faults[link] = max(faults[link], flow.Silent)
			}
		}
	}
	return faults
}

// believesLocked reports whether a fault counts that one end of a link has reported. An agent that is away sends no
// probes, and what it last said is outdated by what the far one says.
func (s *server) believesLocked(a *applied, plug cabling.Plug, fault flow.Trouble) bool {
	speaks := func(node fabric.NodeID) bool {
		return s.sessions[a.name(node)] != nil && s.reports[a.name(node)] != nil
	}
	nearSpeaks, farSpeaks := s.sessions[a.name(plug.Near.Node)] != nil, speaks(plug.Far.Node)
	if attachments := a.hosts.Attachments(plug.Far.Node); attachments != nil && fault == flow.Silent {
		farSpeaks = slices.ContainsFunc(attachments, func(other cabling.Plug) bool { return other.Near.Node != plug.Near.Node && speaks(other.Near.Node) })
	}
	if fault == flow.Silent {
		return nearSpeaks && farSpeaks
	}
	return nearSpeaks || !farSpeaks
}

// assess brings s.faults up to date, and returns it.
func (s *server) assess() faults {
	s.mu.Lock()
	a, before := s.current.applied.leading(), s.faults
	if a == nil || s.isAssessedLocked() && before.linkChanges == s.linkChanges {
		s.mu.Unlock()
		return before
	}
	now := faults{of: a, wholeAt: s.wholeAt, linkChanges: s.linkChanges, burst: before.burst, links: s.linkFaultsLocked(a)}
	down, hints := s.downLocked(a, now.links), map[string][]uint64{}
	for name := range s.faulty {
		hints[name] = s.reports[name].GetStranded()
	}
	s.mu.Unlock()

	now.partition = newPartition(a.Fabric, down)
	if len(now.links) > 0 {
		var parts unionfind.Forest[fabric.NodeID]
		now.failed, parts = a.dispensable(now.links)
		now.avoidable = slices.DeleteFunc(slices.Clone(now.failed), a.isOnlyCable)
		now.stranded = a.isStranded(hints, now.failed, parts)
	}
	if !maps.Equal(now.links, before.links) {
		now.burst = now.burst.Note(time.Now())
	}
	a.flows.CostOut(slices.DeleteFunc(slices.Clone(now.failed), func(link int) bool { return now.links[link] == flow.Failed }))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = now
	s.stepDue.Raise()
	return now
}

// dispensable returns the links to keep off, and the parts that the others leave the switches in. A link that
// may work stays in use where there is no other way.
func (a *applied) dispensable(faults map[int]flow.Trouble) (failed []int, parts unionfind.Forest[fabric.NodeID]) {
	f := a.Fabric
	parts, cabled := unionfind.New[fabric.NodeID](len(f.Nodes)), make([]bool, len(f.Nodes))
	use := func(link fabric.Link) (needed bool) {
		if f.JoinsSwitches(link) {
			return parts.Join(link.A.Node, link.B.Node)
		}
		host := link.A.Node
		if f.Nodes[host].Role == fabric.Switch {
			host = link.B.Node
		}
		needed, cabled[host] = !cabled[host], true
		return needed
	}
	for i, link := range f.Links {
		if faults[i] == 0 {
			use(link)
		}
	}
	// One that is damped is known to work, unlike one that is silent.
	for _, fault := range []flow.Trouble{flow.Damped, flow.Silent, flow.Failed} {
		for _, i := range slices.Sorted(maps.Keys(faults)) {
			if faults[i] == fault && (fault == flow.Failed || !use(f.Links[i])) {
				failed = append(failed, i)
			}
		}
	}
	slices.Sort(failed)
	return failed, parts
}

func (a *applied) isOnlyCable(link int) bool {
	isStub := func(node fabric.NodeID) bool { return !a.hosts.IsSwitch(node) && len(a.plugs[node]) == 1 }
	return isStub(a.Fabric.Links[link].A.Node) || isStub(a.Fabric.Links[link].B.Node)
}

// isStranded checks the labels that hosts have no sound path for.
func (a *applied) isStranded(hints map[string][]uint64, failed []int, parts unionfind.Forest[fabric.NodeID]) bool {
	broken := map[flow.Link]bool{}
	for _, link := range failed {
		broken[a.hosts.LinkID(link)] = true
	}
	partsAt := func(node fabric.NodeID) (roots []fabric.NodeID) {
		for _, up := range a.hosts.Uplinks[node] {
			if up.Port == 0 || !broken[a.hosts.LinkID(a.plugs.At(node, up.Port).Arc/2)] {
				roots = append(roots, parts.Root(up.Switch))
			}
		}
		return roots
	}
	works := func(path flow.Path) bool {
		return !slices.ContainsFunc(path.Links, func(link flow.Link) bool { return broken[link] })
	}
	for name, labels := range hints {
		src, known := a.node(name)
		for i := 0; known && i < len(labels); i++ {
			dst, ok := a.hosts.Destination(fabric.MAC(labels[i]))
			if !ok || !slices.ContainsFunc(partsAt(src), func(root fabric.NodeID) bool { return slices.Contains(partsAt(dst), root) }) {
				continue
			}
			if paths := a.hosts.PathsTo(src, dst); paths != nil && !slices.ContainsFunc(paths[0], works) {
				return true
			}
		}
	}
	return false
}

// cutsTree reports whether broadcast crosses a failed link that it has not tried to keep off.
func (f faults) cutsTree(a *applied) bool {
	return slices.ContainsFunc(f.avoidable, a.hosts.Floods) && !slices.Equal(f.avoidable, a.avoided)
}

// needsRepair reports whether the tree is cut, or the hosts take the fabric to be split in another way than it is.
func (f faults) needsRepair(a *applied) bool {
	return f.cutsTree(a) || !slices.Equal(f.partition.severed, a.partition.severed)
}

// awaitsRepair also holds while a new tree is not whole yet.
func (f faults) awaitsRepair(a *applied) bool { return f.needsRepair(a) || len(a.withheld) > 0 }

// byID returns the faults as agents know them.
func (f faults) byID() map[flow.Link]flow.Trouble {
	byID := map[flow.Link]flow.Trouble{}
	for link, fault := range f.links {
		byID[f.of.hosts.LinkID(link)] = fault
	}
	return byID
}

// untold returns nil if the agents know of the faults, or have no paths to choose from.
func (s *server) untold(f faults) *api.Troubles {
	if f.of == nil || f.of.byFlow() {
		return nil
	}
	links := map[uint32]uint32{}
	for link, fault := range f.byID() {
		links[uint32(link)] = uint32(fault)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if maps.Equal(links, s.told.GetLinks()) {
		return nil
	}
	return &api.Troubles{Links: links}
}

// tell is for hosts that their neighbours' link states do not reach, as behind a switch that passes none on.
func (s *server) tell(faults *api.Troubles) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.told = faults
	for _, own := range s.sessions {
		own.faultsChanged.Raise()
	}
}
