package energy

import "slices"

// guard checks that what must be connected is, which is far cheaper than routing.
type guard struct {
	// parts counts the parts of the whole network that have a switch that serves.
	parts int
	// bridge marks, by link, those whose failure splits the switches of the whole network.
	bridge []bool
	all    []bool

	// A vertex has been reached by the last sweep if its mark equals sweeps.
	marks  []uint64
	sweeps uint64
	queue  []vertex
	missed []vertex
	// order and low belong to the search for bridges.
	order, low []int32
	visited    int32
	cuts       []cut
	shared     []bool
}

// cut is a bridge, and the number of serving switches beyond it.
type cut struct {
	link   arcID
	beyond int
}

func (p *problem) prepareGuard() {
	p.guard = guard{
		bridge: make([]bool, len(p.arcs)/2), all: slices.Clone(p.awake), shared: make([]bool, len(p.arcs)),
		marks: make([]uint64, len(p.nodes)), order: make([]int32, p.switches), low: make([]int32, p.switches),
	}
	p.guard.parts = p.survey(p.awake, func(c cut, _ int) { p.guard.bridge[c.link] = true })
}

// trySleep puts an awake unit to sleep, unless that cuts something off.
func (p *problem) trySleep(unit arcID) bool {
	p.set(unit, false)
	var ok bool
	if p.opt.Arcs {
		ok = p.bypassed(unit, noArc) && (!p.opt.Survive || p.survivesNear(unit) && p.survives())
	} else {
		ok = p.linksConnect()
	}
	if !ok {
		p.set(unit, true)
	}
	return ok
}

// connected is the whole check, for a set of arcs that did not come about by trySleep.
func (p *problem) connected() bool {
	if !p.opt.Arcs {
		return p.linksConnect()
	}
	for to := range p.sources {
		if !p.reached(vertex(to), noArc) {
			return false
		}
	}
	return !p.opt.Survive || p.survives()
}

func (p *problem) linksConnect() bool {
	g, exposed := &p.guard, false
	parts := p.survey(p.awake, func(c cut, serving int) {
		splits := c.beyond > 0 && c.beyond < serving
		if p.opt.Survive && splits && !g.bridge[c.link] {
			exposed = true
		}
	})
	if parts != g.parts || exposed || p.day.common == nil {
		return parts == g.parts && !exposed
	}
	for a, awake := range p.awake {
		g.shared[a] = awake && p.day.common[a]
	}
	return p.survey(g.shared, func(cut, int) {}) == g.parts
}

// survey counts the parts that have a serving switch, and reports each bridge along with the serving
// switches of its part.
func (p *problem) survey(awake []bool, report func(c cut, serving int)) (parts int) {
	g := &p.guard
	clear(g.order)
	g.visited, p.steps = 0, p.steps+int64(len(p.trunks))+6*int64(p.switches)
	for v := range p.switches {
		if g.order[v] != 0 {
			continue
		}
		g.cuts = g.cuts[:0]
		serving := p.findBridges(v, noArc, awake)
		for _, c := range g.cuts {
			report(c, serving)
		}
		parts += min(1, serving)
	}
	return parts
}

// findBridges is Tarjan's depth-first search. It returns the serving switches in v's subtree.
func (p *problem) findBridges(v vertex, back arcID, awake []bool) (serving int) {
	g := &p.guard
	g.visited++
	g.order[v], g.low[v] = g.visited, g.visited
	if p.serves[v] {
		serving++
	}
	for _, e := range p.out[v] {
		switch {
		case !awake[e.arc] || e.arc == back || !p.isSwitch(e.far):
		case g.order[e.far] != 0:
			g.low[v] = min(g.low[v], g.order[e.far])
		default:
			beyond := p.findBridges(e.far, e.arc^1, awake)
			serving += beyond
			g.low[v] = min(g.low[v], g.low[e.far])
			if g.low[e.far] > g.order[v] {
				g.cuts = append(g.cuts, cut{link: e.arc / 2, beyond: beyond})
			}
		}
	}
	return serving
}

// sweep marks what root reaches by awake edges without a failed link, and stops early at goal.
func (p *problem) sweep(root, goal vertex, edges [][]edge, awake []bool, failed arcID) bool {
	g := &p.guard
	g.sweeps++
	g.marks[root] = g.sweeps
	g.queue = append(g.queue[:0], root)
	for i := 0; i < len(g.queue); i++ {
		p.steps += int64(len(edges[g.queue[i]])) + 2
		for _, e := range edges[g.queue[i]] {
			if !awake[e.arc] || g.marks[e.far] == g.sweeps || e.arc>>1 == failed {
				continue
			}
			if e.far == goal {
				return true
			}
			g.marks[e.far] = g.sweeps
			if p.isSwitch(e.far) {
				g.queue = append(g.queue, e.far)
			}
		}
	}
	return false
}

// bypassed reports whether the demands can do without an arc that is asleep, or is part of the failed
// link, given that they were connected with it.
func (p *problem) bypassed(id, failed arcID) bool {
	g, a := &p.guard, &p.arcs[id]
	needed := func(v vertex) bool { return failed == noArc && len(p.sources[v]) > 0 }
	if needed(a.to) && !slices.ContainsFunc(p.in[a.to], func(e edge) bool { return p.awake[e.arc] }) {
		return false
	}
	if p.sweep(a.from, a.to, p.out, p.awake, failed) {
		return true
	}
	// Whatever came by the arc still gets as far as its tail does.
	var beyond []vertex
	for to, sources := range p.sources {
		p.steps++
		if len(sources) == 0 || g.marks[to] == g.sweeps {
			continue
		}
		p.steps += int64(len(sources)) / 2
		if failed == noArc && slices.ContainsFunc(sources, func(v vertex) bool { return p.isSwitch(v) && g.marks[v] == g.sweeps }) {
			return false
		}
		beyond = append(beyond, vertex(to))
	}
	return !slices.ContainsFunc(beyond, func(to vertex) bool { return !p.reached(to, failed) })
}

// reached reports whether a vertex hears from all of its sources that the whole network would connect
// to it without the failed link.
func (p *problem) reached(to vertex, failed arcID) bool {
	g := &p.guard
	marked := func(v vertex) bool { return g.marks[v] == g.sweeps }
	p.sweep(to, -1, p.in, p.awake, failed)
	g.missed = slices.DeleteFunc(append(g.missed[:0], p.sources[to]...), marked)
	if len(g.missed) == 0 || failed == noArc {
		return len(g.missed) == 0
	}
	p.sweep(to, -1, p.in, g.all, failed)
	return !slices.ContainsFunc(g.missed, marked)
}

// survivesLoss reports whether the demands can do without an arc's link. Where only switches have
// a choice of cables, a bridge's failure parts the same demands whatever sleeps.
func (p *problem) survivesLoss(e edge) bool {
	return !p.awake[e.arc] || p.guard.bridge[e.arc/2] && int(p.switches) == len(p.nodes) || p.bypassed(e.arc, e.arc/2)
}

func (p *problem) survivesAll(edges []edge) bool {
	return !slices.ContainsFunc(edges, func(e edge) bool { return !p.survivesLoss(e) })
}

// survivesNear tries the failures that are the likeliest to matter once an arc sleeps.
func (p *problem) survivesNear(id arcID) bool {
	return p.survivesAll(p.out[p.arcs[id].from]) && p.survivesAll(p.in[p.arcs[id].to])
}

func (p *problem) survives() bool {
	return !slices.ContainsFunc(p.out, func(edges []edge) bool { return !p.survivesAll(edges) })
}
