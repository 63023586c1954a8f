package portstack

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

// pair is a source and a destination.
type pair = [2]fabric.NodeID

// finder finds routes and trees that the tables have room for, and changes neither tables nor loads.
type finder struct {
	placer
	opt       Options
	model     Model
	loads     loads
	waypoints map[pair]fabric.NodeID
	// sizes is nil once the tables have been made.
	sizes []int
	// dice is the state of the random choices.
	dice uint64

	route, rival []hop
	// earlier is how many hops of route belong to the leg before the one being traced.
	earlier int
	search  search
	builder treeBuilder
}

func newFinder(f *fabric.Fabric, opt Options) *finder {
	n := newNetwork(f)
	x := &finder{
		placer: placer{network: n, placement: opt.Placement}, opt: opt, dice: opt.Seed,
		loads: newLoads(f, len(n.arcs)), waypoints: map[pair]fabric.NodeID{}, sizes: make([]int, len(f.Nodes)),
	}
	for id, node := range f.Nodes {
		x.sizes[id] = node.TableSize
	}
	for _, w := range f.Waypoints {
		x.waypoints[pair{w.Src, w.Dst}] = w.Via
	}
	return x
}

// makeTables waits for the first use, since the static rules depend on the codes.
func (x *finder) makeTables() {
	if x.sizes == nil {
		return
	}
	x.tables = make(tables, len(x.sizes))
	for _, sw := range x.switches {
		reserved := 0
		if x.opt.Reserved != nil {
			reserved = x.opt.Reserved(sw)
		}
		x.tables[sw] = newTable(x.sizes[sw], reserved)
	}
	x.sizes = nil
}

// scramble is the SplitMix64 finaliser.
func scramble(z uint64) uint64 {
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// oneIn reports true with a chance of one in n.
func (x *finder) oneIn(n int) bool {
	x.dice += 0x9e3779b97f4a7c15
	return n == 1 || scramble(x.dice)>>32*uint64(n)>>32 == 0
}

// waypoint returns the switch that a flow must pass, or noNode. A source switch that is its own
// waypoint has seen the flow at level 0.
func (x *finder) waypoint(src, dst fabric.NodeID) fabric.NodeID {
	if len(x.waypoints) == 0 {
		return noNode
	}
	for _, p := range [...]pair{{src, dst}, {src, fabric.AnyNode}, {fabric.AnyNode, dst}, {fabric.AnyNode, fabric.AnyNode}} {
		if via, ok := x.waypoints[p]; ok && via != src {
			return via
		} else if ok {
			break
		}
	}
	return noNode
}

func (x *finder) isDemand(d fabric.Demand) bool {
	return x.isTerminal(d.Src) && x.isTerminal(d.Dst) && d.Src != d.Dst && routing.IsLoad(d.Load)
}

// leg is the whole of a route, or its part before or after the waypoint.
type leg struct {
	from, to fabric.NodeID
	// final is set if to is the destination. Otherwise the leg ends on arrival at that switch.
	final    bool
	load     float64
	distance []int32
}

// A tracer appends a leg to x.route, and reports whether it found one.
type tracer func(x *finder, l leg) bool

// find returns a placed route, which is valid until the next call.
func (x *finder) find(d fabric.Demand) ([]hop, error) {
	if !x.isDemand(d) {
		return nil, ErrBadDemand
	}
	x.makeTables()
	via := x.waypoint(d.Src, d.Dst)
	legs := append(make([]leg, 0, 2), leg{from: d.Src, to: d.Dst, final: true, load: d.Load, distance: x.towards(d.Dst)})
	if via != noNode {
		legs = append(legs, legs[0])
		legs[0], legs[1].from = leg{from: d.Src, to: via, final: false, load: d.Load, distance: x.towards(via)}, via
	}
	for _, l := range legs {
		if x.remaining(l.from, l.distance) >= unreachable {
			return nil, ErrUnreachable
		}
	}
	if x.model.FixedRoutes {
		x.dice = scramble(x.opt.Seed ^ uint64(d.Src)<<32 ^ uint64(d.Dst))
	}
	if x.ingressIsFull(d.Src) {
		return nil, ErrTableFull
	}
	carried := x.trace(legs, (*finder).shortest)
	if carried && x.placeRoute(len(legs)) != noRoom {
		return x.route, nil
	}
	if !x.model.FixedRoutes && x.trace(legs, (*finder).searchWithRoom) {
		carried = true
		if x.placeRoute(len(legs)) != noRoom {
			return x.route, nil
		}
	}
	if carried || x.trace(legs, (*finder).searchAnyTables) {
		return nil, ErrTableFull
	}
	return nil, ErrNoCapacity
}

// ingressIsFull spares a search that cannot succeed.
func (x *finder) ingressIsFull(src fabric.NodeID) bool {
	exits := x.exits[src]
	return x.model.IngressFirst && !x.isSwitch(src) && len(exits) == 1 && x.tables[x.switches[exits[0].far]].full()
}

func (x *finder) trace(legs []leg, trace tracer) bool {
	x.route = x.route[:0]
	for i, l := range legs {
		x.earlier = len(x.route)
		if !trace(x, l) {
			return false
		}
		if i > 0 {
			x.route[x.earlier].duty = required
		}
	}
	if x.model.IngressFirst && !x.isSwitch(legs[0].from) {
		x.route[1].duty = required
	}
	return true
}

func (x *finder) placeRoute(legs int) float64 {
	if legs > 1 {
		return x.placeOnce(x.route)
	}
	return x.place(x.route)
}

// carries reports whether an arc has the capacity for a leg, which it may have to carry twice.
func (x *finder) carries(id arcID, load float64) bool {
	if x.opt.SoftCapacity {
		return true
	}
	for _, h := range x.route[:x.earlier] {
		if h.arc == id {
			return x.loads[id].Fits(2 * load)
		}
	}
	return x.loads[id].Fits(load)
}
