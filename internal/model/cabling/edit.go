package cabling

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Fits reports whether a link is the cable that a description means, either way round. The description's ends may lack
// ports and interfaces.
func Fits(link, described fabric.Link) bool {
	fits := func(end, described fabric.End) bool {
		samePort := described.Port == 0 || described.Port == end.Port
		sameInterface := described.Interface == "" || described.Interface == end.Interface
		return end.Node == described.Node && samePort && sameInterface
	}
	return fits(link.A, described.A) && fits(link.B, described.B) || fits(link.B, described.A) && fits(link.A, described.B)
}

// RemoveNode takes a node out of a fabric with all that names it, and renumbers the later ones. It replaces the
// fabric's lists, so that a shallow copy may be given. A period that loses all its demands has the fabric's.
func RemoveNode(f *fabric.Fabric, gone fabric.NodeID) {
	ofDemand := func(d *fabric.Demand) []*fabric.NodeID { return []*fabric.NodeID{&d.Src, &d.Dst} }
	f.Nodes = slices.Concat(f.Nodes[:gone], f.Nodes[gone+1:])
	f.Links = without(gone, f.Links, func(l *fabric.Link) []*fabric.NodeID { return []*fabric.NodeID{&l.A.Node, &l.B.Node} })
	f.Endpoints = without(gone, f.Endpoints, func(e *fabric.Endpoint) []*fabric.NodeID { return []*fabric.NodeID{&e.Node} })
	f.Waypoints = without(gone, f.Waypoints, func(w *fabric.Waypoint) []*fabric.NodeID { return []*fabric.NodeID{&w.Src, &w.Dst, &w.Via} })
	f.Demands = without(gone, f.Demands, ofDemand)
	f.Schedule = slices.Clone(f.Schedule)
	for i := range f.Schedule {
		f.Schedule[i].Demands = without(gone, f.Schedule[i].Demands, ofDemand)
	}
}

// without returns renumbered copies of the entries that do not name a node.
func without[T any](gone fabric.NodeID, entries []T, nodesOf func(*T) []*fabric.NodeID) (kept []T) {
	for _, entry := range entries {
		nodes := nodesOf(&entry)
		if slices.ContainsFunc(nodes, func(node *fabric.NodeID) bool { return *node == gone }) {
			continue
		}
		for _, node := range nodes {
			if *node > gone {
				*node--
			}
		}
		kept = append(kept, entry)
	}
	return kept
}
