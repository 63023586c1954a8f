package wildcard

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// SetLink says whether a link, which is an index into [fabric.Fabric.Links], works. New flows avoid
// one that does not, even where a wildcard points at it. Taking a link down returns, in order, the
// flows that cross it; they stay until they are removed.
func (r *Router) SetLink(link int, up bool) (flows [][2]fabric.NodeID) {
	r.down[link] = !up
	if up {
		return nil
	}
	for _, id := range [...]arcID{arcID(2 * link), arcID(2*link + 1)} {
		a := r.arcs[id]
		// A host's flows are found at the switch on the other end.
		at := a.from
		if !r.isSwitch(at) {
			at = a.to
		}
		for _, c := range r.tables[at].sweep() {
			if at == a.from && c.port == a.port || at != a.from && r.flows[c.pair].first == id {
				flows = append(flows, [2]fabric.NodeID{r.nodes[r.terminals[c.src].vertex], r.nodes[r.terminals[c.dst].vertex]})
			}
		}
	}
	slices.SortFunc(flows, func(a, b [2]fabric.NodeID) int { return slices.Compare(a[:], b[:]) })
	return flows
}

func (r *Router) isDown(id arcID) bool { return id != toLocal && r.down[id/2] }
