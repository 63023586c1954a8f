package planner

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
)

// partition is how links without a carrier have split a fabric. No host answers for a guest that it cannot reach, so
// that its own guests notice, and turn to another router or server.
type partition struct {
	// severed lists, in order, the links whose ends are in different parts. It is empty if the fabric is whole.
	severed []int
	// parts has, by node, a node of each part that it is in. A host passes nothing on, so it may be in several.
	parts [][]fabric.NodeID
	// main is the part with the most nodes.
	main fabric.NodeID
}

// newPartition takes links in order.
func newPartition(f *fabric.Fabric, down []int) (p partition) {
	if len(down) == 0 {
		return p
	}
	works := func(link int) bool {
		_, listed := slices.BinarySearch(down, link)
		return !listed
	}
	switches := unionfind.New[fabric.NodeID](len(f.Nodes))
	for i, link := range f.Links {
		if works(i) && f.JoinsSwitches(link) {
			switches.Join(link.A.Node, link.B.Node)
		}
	}
	p.parts = make([][]fabric.NodeID, len(f.Nodes))
	for i, link := range f.Links {
		for _, ends := range [2][2]fabric.NodeID{{link.A.Node, link.B.Node}, {link.B.Node, link.A.Node}} {
			part := switches.Root(ends[1])
			if works(i) && f.Nodes[ends[1]].Role == fabric.Switch && !slices.Contains(p.parts[ends[0]], part) {
				p.parts[ends[0]] = append(p.parts[ends[0]], part)
			}
		}
	}
	sizes := make([]int, len(f.Nodes))
	for node := range fabric.NodeID(len(f.Nodes)) {
		if len(p.parts[node]) == 0 {
			p.parts[node] = []fabric.NodeID{node}
		}
		for _, part := range p.parts[node] {
			sizes[part]++
		}
	}
	p.main = fabric.NodeID(slices.Index(sizes, slices.Max(sizes)))
	p.severed = slices.DeleteFunc(slices.Clone(down), func(i int) bool { return p.joins(f.Links[i].A.Node, f.Links[i].B.Node) })
	if len(p.severed) == 0 {
		return partition{}
	}
	return p
}

// joins reports whether working cables lead from one node to another.
func (p partition) joins(a, b fabric.NodeID) bool {
	return p.parts == nil || slices.ContainsFunc(p.parts[a], func(part fabric.NodeID) bool { return slices.Contains(p.parts[b], part) })
}

// hostsMovedIn returns the hosts that are in other parts in a later partition, and whether the switches are in the same.
func (p partition) hostsMovedIn(next partition, f *fabric.Fabric) (hosts []fabric.NodeID, only bool) {
	for _, i := range slices.Concat(p.severed, next.severed) {
		_, was := slices.BinarySearch(p.severed, i)
		_, is := slices.BinarySearch(next.severed, i)
		if was == is {
			continue
		}
		if f.JoinsSwitches(f.Links[i]) {
			return nil, false
		}
		for _, node := range []fabric.NodeID{f.Links[i].A.Node, f.Links[i].B.Node} {
			if f.Nodes[node].Role == fabric.Host && !slices.Contains(hosts, node) {
				hosts = append(hosts, node)
			}
		}
	}
	return hosts, true
}

// cutsOff reports whether a node is apart from most others.
func (p partition) cutsOff(node fabric.NodeID) bool {
	return p.parts != nil && !slices.Contains(p.parts[node], p.main)
}

// downLocked returns, in order, the links of a fabric that have no carrier, given its faults.
func (s *server) downLocked(a *applied, faults map[int]flow.Trouble) []int {
	var down []int
	for link, fault := range faults {
		if fault == flow.Failed {
			down = append(down, link)
		}
	}
	// After a restart, a link has not come back just because no one has reported yet.
	for _, link := range a.partition.severed {
		if ends := a.Fabric.Links[link]; !s.hasReportedLocked(a, ends.A.Node) && !s.hasReportedLocked(a, ends.B.Node) {
			down = append(down, link)
		}
	}
	slices.Sort(down)
	return slices.Compact(down)
}
