package portstack

import "github.com/tinyfib/tinyfib/fabric"

// arcLoad is the traffic on one arc.
type arcLoad struct {
	load float64
	// capacity is 0 where there is no limit.
	capacity float64
	// weight turns a load into a share of the arc. One without a limit counts as the largest.
	weight float64
	flows  int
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
		a.capacity, a.weight = f.Links[id/2].Capacity, 1
		if a.capacity > 0 {
			a.weight = largest / a.capacity
		}
	}
	return l
}

func (l loads) add(route []hop, load float64) {
	for _, h := range route {
		l[h.arc].load += load
		l[h.arc].flows++
	}
}

func (l loads) remove(route []hop, load float64) {
	for _, h := range route {
		a := &l[h.arc]
		a.load = max(0, a.load-load)
		if a.flows--; a.flows == 0 {
			a.load = 0 // or rounding errors would pile up
		}
	}
}

func (a *arcLoad) fits(load float64) bool {
	const tolerance = 1 + 1e-9
	return a.capacity == 0 || a.load+load <= a.capacity*tolerance
}

// busyness ranks arcs for a further load. Flows count a little, so that those without a load spread too.
func (a *arcLoad) busyness(load float64) float64 {
	const perFlow = 1e-9
	return (a.load + load + perFlow*float64(a.flows)) * a.weight
}
