package wildcard

import (
	"math"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

// arcLoad is the traffic on one arc.
type arcLoad struct {
	routing.Traffic
	// size is the capacity by which load is shared out. An unlimited arc counts as the largest.
	size float64
}

// loads is the traffic on every arc.
type loads struct {
	*network
	on []arcLoad
	// total and size are summed over the trunks.
	total, size float64
	// peak is the highest load of a trunk for its size, or negative when it has to be looked up.
	peak float64
}

func newLoads(f *fabric.Fabric, n *network) *loads {
	l := &loads{network: n, on: make([]arcLoad, len(n.arcs))}
	largest := 0.0
	for id := range l.on {
		l.on[id].Capacity = f.Links[id/2].Capacity
		if n.isTrunk(arcID(id)) {
			largest = max(largest, l.on[id].Capacity)
		}
	}
	if largest == 0 {
		largest = 1
	}
	for id := range l.on {
		a := &l.on[id]
		a.size = a.Capacity
		if a.size == 0 {
			a.size = largest
		}
		if n.isTrunk(arcID(id)) {
			l.size += a.size
		}
	}
	return l
}

func (l *loads) add(id arcID, load float64) {
	if id == toLocal {
		return
	}
	a := &l.on[id]
	a.Add(load)
	if l.isTrunk(id) {
		l.total += load
		if l.peak >= 0 {
			l.peak = max(l.peak, a.Load/a.size)
		}
	}
}

func (l *loads) remove(id arcID, load float64) {
	if id == toLocal {
		return
	}
	a := &l.on[id]
	if l.isTrunk(id) {
		l.total = max(0, l.total-load)
		if a.Load/a.size >= l.peak {
			l.peak = -1
		}
	}
	a.Remove(load)
}

func (l *loads) reset() {
	l.total, l.peak = 0, 0
	for id := range l.on {
		l.on[id].Load, l.on[id].Flows = 0, 0
	}
}

func (l *loads) fits(id arcID, load float64) bool {
	return id == toLocal || l.on[id].Fits(load)
}

func (l *loads) highest() float64 {
	if l.peak < 0 {
		l.peak = 0
		for id, a := range l.on {
			if l.isTrunk(arcID(id)) {
				l.peak = max(l.peak, a.Load/a.size)
			}
		}
	}
	return l.peak
}

// congestion is the link weight of an arc for a further load: about 1 for the busiest arc of a lopsided
// network, or for one that would be full. It is 0 while the arc is under half full and within chance
// of an even share, since evening out noise would cost rules and gain nothing.
func (l *loads) congestion(id arcID, load float64) float64 {
	if id == toLocal {
		return 0
	}
	a, weight := &l.on[id], 0.0
	if a.Capacity > 0 {
		weight = max(0, 2*(a.Load+load)/a.Capacity-1)
	}
	if !l.isTrunk(id) {
		return weight
	}
	const slack, deviations = 1.1, 2
	share := l.total / l.size * a.size
	if excess := a.Load - slack*share; excess > 0 {
		weight = max(weight, (excess-deviations*math.Sqrt(share*load))/(l.highest()*a.size+load))
	}
	return weight
}
