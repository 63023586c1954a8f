package portstack

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

// arcLoad is the traffic on one arc.
type arcLoad struct {
	routing.Traffic
	// weight turns a load into a share of the arc. One without a limit counts as the largest.
	weight float64
}

// loads is indexed by arc.
type loads []arcLoad

func newLoads(f *fabric.Fabric, arcs int) loads {
	largest := 0.0
	for _, link := range f.Links {
		largest = max(largest, link.Capacity)
	}
	l := make(loads, arcs)
	for id := range 2 * len(f.Links) {
		a := &l[id]
		a.Capacity, a.weight = f.Links[id/2].Capacity, 1
		if a.Capacity > 0 {
			a.weight = largest / a.Capacity
		}
	}
	return l
}

func (l loads) add(route []hop, load float64) {
	for _, h := range route {
		l[h.arc].Add(load)
	}
}

func (l loads) remove(route []hop, load float64) {
	for _, h := range route {
		l[h.arc].Remove(load)
	}
}

// busyness ranks arcs for a further load. Flows count a little, so that those without a load spread too.
func (a *arcLoad) busyness(load float64) float64 {
	const perFlow = 1e-9
	return (a.Load + load + perFlow*float64(a.Flows)) * a.weight
}
