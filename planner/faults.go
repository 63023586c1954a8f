package planner

import (
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

const (
	// replanDelay lets all the reports of a switch's death come in before labels are planned around it.
	replanDelay = 20 * time.Millisecond
	// repairDelay keeps what can wait out of the way while hosts and flows change paths.
	repairDelay = 150 * time.Millisecond
)

// faults is what the reports say of the links of one fabric. Hosts have acted on it before the planner does:
// it is left with the flows, with broadcast, and with the pairs that have no path left.
type faults struct {
	// news counts the changes to the reports that it is of, and since is when it last differed from the one before.
	news  uint64
	of    *applied
	since time.Time

	troubles map[int]flow.Trouble
	// failed lists, in order, the links without a carrier, and the other troubled ones that can be done without.
	failed []int
	// stranded is set if all of some host's paths to a node have failed, though other links still join the two.
	stranded bool
}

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
	return append(state, report.GetStranded()...)
}

// troubles leaves out the links that sleep.
func (s *server) troubles(a *applied) map[int]flow.Trouble {
	troubles := map[int]flow.Trouble{}
	for name := range s.troubled {
		node, known := a.node(name)
		report := s.reports[name]
		for trouble, ports := range map[flow.Trouble][]uint32{flow.Failed: report.GetPortsDown(), flow.Damped: report.GetPortsDamped(), flow.Silent: report.GetPortsSilent()} {
			for i := 0; known && i < len(ports); i++ {
				plug := a.plugs.At(node, fabric.Port(ports[i]))
				if plug == nil || slices.Contains(a.asleep, plug.Arc/2) {
					continue
				}
				// An agent that is away sends no probes, and what it last said is outdated by what the far one says.
				near, far := s.sessions[name] != nil, s.reports[a.name(plug.Far.Node)] != nil && s.sessions[a.name(plug.Far.Node)] != nil
				if near && far || trouble != flow.Silent && (near || !far) {
					troubles[plug.Arc/2] = max(troubles[plug.Arc/2], trouble)
				}
			}
		}
	}
	return troubles
}

// assess brings s.faults up to date.
func (s *server) assess() {
	s.mu.Lock()
	a, before := s.current.applied, s.faults
	if a == nil || before.news == s.linkNews && before.of == a {
		s.mu.Unlock()
		return
	}
	now, hints := faults{news: s.linkNews, of: a, since: before.since, troubles: s.troubles(a)}, map[string][]uint64{}
	for name := range s.troubled {
		hints[name] = s.reports[name].GetStranded()
	}
	s.mu.Unlock()

	if len(now.troubles) > 0 {
		var parts unionfind.Forest[fabric.NodeID]
		now.failed, parts = a.dispensable(now.troubles)
		now.stranded = a.rollout == nil && a.isStranded(hints, now.failed, parts)
	}
	if !maps.Equal(now.troubles, before.troubles) {
		now.since = time.Now()
	}
	a.traffic.shun(slices.DeleteFunc(slices.Clone(now.failed), func(link int) bool { return now.troubles[link] == flow.Failed }))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = now
}

// dispensable returns the links to keep off, and the parts that the others leave the switches in. A link that
// may work stays in use where there is no other way.
func (a *applied) dispensable(troubles map[int]flow.Trouble) (failed []int, parts unionfind.Forest[fabric.NodeID]) {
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
		if troubles[i] == 0 {
			use(link)
		}
	}
	// One that is damped is known to work, unlike one that is silent.
	for _, trouble := range []flow.Trouble{flow.Damped, flow.Silent, flow.Failed} {
		for _, i := range slices.Sorted(maps.Keys(troubles)) {
			if troubles[i] == trouble && (trouble == flow.Failed || !use(f.Links[i])) {
				failed = append(failed, i)
			}
		}
	}
	slices.Sort(failed)
	return failed, parts
}

// isStranded checks the labels that hosts have no untroubled path for.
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

// treeIsCut reports whether broadcast crosses a failed link that it has not tried to keep off.
func (f faults) treeIsCut(a *applied) bool {
	return slices.ContainsFunc(f.failed, a.hosts.Floods) && !slices.Equal(f.failed, a.avoided)
}

// stepRepair moves broadcast off the links that have failed. It stays where it is when they come back, as
// each move loses some.
func (s *server) stepRepair() error {
	s.mu.Lock()
	a, f := s.current.applied, s.faults
	s.mu.Unlock()
	if a == nil || f.of != a || time.Since(f.since) < repairDelay {
		return nil
	}
	s.tellTroubles(a, f.troubles)
	if a.rollout != nil || !f.treeIsCut(a) {
		return nil
	}
	next := *a
	next.avoided = f.failed
	if err := next.setPlan(a.Plan); err != nil {
		return err
	}
	next.growFrom(a.branches)
	return s.commit(&next)
}

// tellTroubles is for hosts that their neighbours' news does not reach, as behind a switch that passes none on.
func (s *server) tellTroubles(a *applied, troubles map[int]flow.Trouble) {
	links := map[uint32]uint32{}
	for link, trouble := range troubles {
		links[uint32(a.hosts.LinkID(link))] = uint32(trouble)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if a.traffic != nil || maps.Equal(links, s.told.GetLinks()) {
		return
	}
	s.told = &api.Troubles{Links: links}
	for _, own := range s.sessions {
		signal(own.troubled)
	}
}
