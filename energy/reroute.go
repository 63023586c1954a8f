package energy

import "slices"

// hopLimits returns the limit on the arcs of each flow of a group.
func (p *problem) hopLimits(g group) hopLimits {
	if p.opt.ShortestOnly {
		return p.hopsTo(g.to)
	}
	return nil
}

// hopLimits is by source, and nil unless paths must be shortest.
type hopLimits []int32

func (h hopLimits) of(f *flow) int32 {
	if h == nil {
		return f.maxHops
	}
	return min(f.maxHops, h[f.from])
}

// weighTree grows a group's tree by the present loads.
func (p *problem) weighTree(g group) {
	n, hop, perLoad := &p.negotiator, 1.0, 0.0
	n.least = p.flows[g.end-1].load
	if p.opt.ShortestOnly {
		hop = crowding * crowding * crowding
	}
	if n.spread > 0 && len(p.load) > 0 {
		perLoad = n.spread / max(slices.Max(p.load), rounding)
	}
	for _, edges := range p.awakeInward() {
		p.steps += int64(len(edges))
		for _, e := range edges {
			a := e.arc
			n.weight[a] = hop + n.toll[a] + perLoad*p.load[a]
			n.packed[a] = p.isPacked(a)
			if n.packed[a] {
				n.weight[a] += crowding * (1 + n.strain[a])
			}
		}
	}
	p.growTree(g.to, n.weight)
}

func (p *problem) isPacked(a arcID) bool { return p.load[a]+p.negotiator.least > p.arcs[a].limit }

// freshTreePath is treePath, but grows the tree again if the path has filled up since.
func (p *problem) freshTreePath(g group, f *flow, maxHops int32) ([]arcID, bool) {
	path, ok := p.treePath(f, maxHops)
	for _, a := range path {
		if !p.negotiator.packed[a] && p.isPacked(a) {
			p.weighTree(g)
			return p.treePath(f, maxHops)
		}
	}
	return path, ok
}

// penalty is what a further load pays for overloading an arc.
func (p *problem) penalty(a arcID, load float64) float64 {
	excess := p.load[a] + load - p.arcs[a].limit
	if excess <= 0 || load == 0 {
		return 0
	}
	return crowding * (1 + p.negotiator.strain[a]) * (intrusion + min(1, excess/load))
}

func (p *problem) pathPenalty(path []arcID, load float64) (sum float64) {
	for _, a := range path {
		sum += p.penalty(a, load)
	}
	p.steps += int64(len(path))
	return sum
}

// cheapest is the path that a flow, which is not routed, would choose for itself.
func (p *problem) cheapest(f *flow, maxHops int32) ([]arcID, bool) {
	return p.lightest(f, maxHops, func(a arcID) float64 { return 1 + p.negotiator.toll[a] + p.penalty(a, f.load) })
}

// rerouteBroken reroutes the flows whose path is missing, asleep or too long, whatever that overloads.
func (p *problem) rerouteBroken() bool {
	return p.reroute(func(i int, maxHops int32) bool {
		return p.paths[i] == unrouted || len(p.path(i)) > int(maxHops) || p.crosses(i, p.awake, false)
	})
}

// reroute moves the chosen flows to their group's tree, or to their own best path if that breaks
// their limits. It stops at a flow that has none.
func (p *problem) reroute(chosen func(i int, maxHops int32) bool) bool {
	for _, g := range p.groups {
		limits, grown := p.hopLimits(g), false
		for i := g.first; i < g.end; i++ {
			f := &p.flows[i]
			if !chosen(i, limits.of(f)) {
				continue
			}
			if !grown {
				grown = true
				if p.spent() {
					return false
				}
				p.weighTree(g)
			}
			was := p.lift(i)
			path, ok := p.freshTreePath(g, f, limits.of(f))
			if !ok {
				path, ok = p.cheapest(f, limits.of(f))
				if !ok {
					p.lay(i, was)
					return false
				}
			}
			p.route(i, path)
		}
	}
	return true
}

// relieve offers each flow on an overloaded arc a better path. The group's tree shows cheaply which
// flows can have one at all.
func (p *problem) relieve() {
	n := &p.negotiator
	for a, load := range p.load {
		n.marked[a] = load > p.arcs[a].limit
	}
	start := p.random.IntN(len(p.groups))
	for turn := range p.groups {
		g, grown := p.groups[(start+turn)%len(p.groups)], false
		var limits hopLimits
		for i := g.first; i < g.end; i++ {
			if !p.crosses(i, n.marked, true) {
				continue
			}
			if !grown {
				grown = true
				limits = p.hopLimits(g)
				if p.spent() {
					return
				}
				p.weighTree(g)
			}
			p.offer(g, i, limits.of(&p.flows[i]))
		}
	}
}

func (p *problem) offer(g group, i int, maxHops int32) {
	n, f, old := &p.negotiator, &p.flows[i], p.path(i)
	crowded := func(path []arcID) (sum float64) {
		for _, a := range path {
			if p.isPacked(a) {
				sum += 1 + n.strain[a]
			}
		}
		p.steps += int64(len(path))
		return sum
	}
	path, ok := p.freshTreePath(g, f, maxHops)
	if crowded(path) >= crowded(old) {
		return
	}
	was := p.lift(i)
	if !ok || f.load > n.least && p.pathPenalty(path, f.load) > 0 {
		path, ok = p.cheapest(f, maxHops)
	}
	if !ok || p.pathPenalty(path, f.load) >= p.pathPenalty(old, f.load) {
		p.lay(i, was)
		return
	}
	p.route(i, path)
	for _, arcs := range [...][]arcID{old, path} {
		for _, a := range arcs {
			n.marked[a] = p.load[a] > p.arcs[a].limit
		}
	}
}
