package energy

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard"
)

// span is a path's place in the store.
type span struct{ start, end int32 }

var unrouted = span{start: -1, end: -1}

// routing is a path for each flow. New paths are appended to the store, so a copy shares it, and
// stays good until the work returns to an older copy.
type routing struct {
	paths []span
	store []arcID
	// hopCount is the part of the store that is in use.
	hopCount int
	// load and users are indexed by arc.
	load  []float64
	users []int32
}

func newRouting(n *network, flows int) routing {
	return routing{
		paths: slices.Repeat([]span{unrouted}, flows),
		load:  make([]float64, len(n.arcs)),
		users: make([]int32, len(n.arcs)),
	}
}

func (p *problem) copyRouting(to, from *routing) {
	p.steps += int64(len(from.paths)+len(from.load)) / 16
	*to = routing{
		paths:    append(to.paths[:0], from.paths...),
		store:    from.store,
		hopCount: from.hopCount,
		load:     append(to.load[:0], from.load...),
		users:    append(to.users[:0], from.users...),
	}
}

func (r *routing) path(i int) []arcID {
	if s := r.paths[i]; s != unrouted {
		return r.store[s.start:s.end]
	}
	return nil
}

func (p *problem) unrouteAll() { p.routing = newRouting(p.network, len(p.flows)) }

// lift takes a flow off its path, and returns where that is stored.
func (p *problem) lift(i int) span {
	path, load, was := p.path(i), p.flows[i].load, p.paths[i]
	for _, a := range path {
		p.users[a]--
		if p.users[a] == 0 {
			p.load[a] = 0 // rounding leaves nothing behind
		} else {
			p.load[a] -= load
		}
	}
	p.paths[i], p.hopCount, p.steps = unrouted, p.hopCount-len(path), p.steps+int64(len(path))
	return was
}

// lay puts a flow that has no path on a stored one.
func (p *problem) lay(i int, s span) {
	p.paths[i] = s
	path, load := p.path(i), p.flows[i].load
	for _, a := range path {
		p.load[a] += load
		p.users[a]++
	}
	p.hopCount, p.steps = p.hopCount+len(path), p.steps+int64(len(path))
}

// route puts a flow that has no path on a new one.
func (p *problem) route(i int, path []arcID) {
	p.store = append(p.store, path...)
	p.lay(i, span{start: int32(len(p.store) - len(path)), end: int32(len(p.store))})
}

// compact moves the paths to a store of their own, and adds the loads up afresh.
func (p *problem) compact() {
	const spare = 1 << 16
	old := p.routing
	p.unrouteAll()
	p.store = make([]arcID, 0, old.hopCount+spare)
	for i, s := range old.paths {
		if s != unrouted {
			p.route(i, old.path(i))
		}
	}
}

// tidy compacts a store that is mostly waste.
func (p *problem) tidy() {
	if len(p.store) > 2*p.hopCount+1<<18 {
		p.compact()
	}
}

// crosses reports whether a flow's path has an arc whose mark has this value.
func (p *problem) crosses(i int, marks []bool, value bool) bool {
	path := p.path(i)
	p.steps += int64(len(path))/2 + 1
	for _, a := range path {
		if marks[a] == value {
			return true
		}
	}
	return false
}

// hops returns the paths by demand.
func (p *problem) hops() [][]wildcard.Hop {
	paths, all := make([][]wildcard.Hop, len(p.flows)), make([]wildcard.Hop, 0, p.hopCount+2*len(p.flows))
	leave := func(end fabric.End) { all = append(all, wildcard.Hop{Node: end.Node, Port: end.Port}) }
	for i := range p.flows {
		f, start := &p.flows[i], len(all)
		if first := p.stubs(f)[0]; first != noArc {
			leave(p.arcs[first].near)
		}
		for _, a := range p.path(i) {
			leave(p.arcs[a].near)
		}
		if p.isSwitch(f.to) {
			leave(fabric.End{Node: p.nodes[f.to], Port: p.delivery(f)})
		}
		paths[f.demand] = slices.Clip(all[start:])
	}
	return paths
}
