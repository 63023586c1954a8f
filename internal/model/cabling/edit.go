package cabling

import (
	"cmp"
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
	keepNodes(f, slices.Delete(nodeIDs(f), int(gone), int(gone)+1))
}

// PutSwitchesFirst renumbers the nodes in the order that a fabric file has them. It too replaces the fabric's lists.
func PutSwitchesFirst(f *fabric.Fabric) {
	order := nodeIDs(f)
	slices.SortStableFunc(order, func(a, b fabric.NodeID) int { return cmp.Compare(f.Nodes[a].Role, f.Nodes[b].Role) })
	keepNodes(f, order)
}

func nodeIDs(f *fabric.Fabric) []fabric.NodeID {
	ids := make([]fabric.NodeID, len(f.Nodes))
	for i := range ids {
		ids[i] = fabric.NodeID(i)
	}
	return ids
}

// keepNodes leaves a fabric only some nodes, in their order.
func keepNodes(f *fabric.Fabric, order []fabric.NodeID) {
	ids := map[fabric.NodeID]fabric.NodeID{fabric.AnyNode: fabric.AnyNode}
	nodes := make([]fabric.Node, len(order))
	for id, old := range order {
		ids[old], nodes[id] = fabric.NodeID(id), f.Nodes[old]
	}
	ofDemand := func(d *fabric.Demand) []*fabric.NodeID { return []*fabric.NodeID{&d.Src, &d.Dst} }
	f.Nodes = nodes
	f.Links = renumbered(ids, f.Links, func(l *fabric.Link) []*fabric.NodeID { return []*fabric.NodeID{&l.A.Node, &l.B.Node} })
	f.Endpoints = renumbered(ids, f.Endpoints, func(e *fabric.Endpoint) []*fabric.NodeID { return []*fabric.NodeID{&e.Node} })
	f.Waypoints = renumbered(ids, f.Waypoints, func(w *fabric.Waypoint) []*fabric.NodeID { return []*fabric.NodeID{&w.Src, &w.Dst, &w.Via} })
	f.Demands = renumbered(ids, f.Demands, ofDemand)
	f.Schedule = slices.Clone(f.Schedule)
	for i := range f.Schedule {
		f.Schedule[i].Demands = renumbered(ids, f.Schedule[i].Demands, ofDemand)
	}
}

// renumbered returns copies of the entries whose nodes all have new numbers.
func renumbered[T any](ids map[fabric.NodeID]fabric.NodeID, entries []T, nodesOf func(*T) []*fabric.NodeID) (kept []T) {
	for _, entry := range entries {
		stays := true
		for _, node := range nodesOf(&entry) {
			id, has := ids[*node]
			*node, stays = id, stays && has
		}
		if stays {
			kept = append(kept, entry)
		}
	}
	return kept
}
