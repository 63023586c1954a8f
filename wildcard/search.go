package wildcard

import (
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/frontier"
)

// step is a flow's way out of one node.
type step struct {
	from vertex
	arc  arcID
	// covered is set if the node needs no new rule for it.
	covered bool
	// stray is set if the guide names another.
	stray bool
}

// request is a flow that is looking for a path.
type request struct {
	pair
	load float64
	far  distances
	// ignoreTables finds out whether full tables are to blame for a failure.
	ignoreTables bool
}

// junction is what a flow finds at a node.
type junction struct {
	at vertex
	// port is where the node's rules send the flow now, and guided is where the guide would.
	port   fabric.Port
	guided arcID
	// full is set if no rule can be added. If one can, it adds guidedRule or strayRule to the table weight.
	full                  bool
	guidedRule, strayRule float64
}

// The table weight of a step, before Beta.
const (
	// strayWeight is charged for leaving the guide, even by a rule that is there already, since
	// the flow stands in the way of later compressions.
	strayWeight = 0.25
	// A rule off the guide is unlikely to merge with any other. It is charged strayRuleWeight times
	// the rules that are taken, over those that are free, which keeps room for flows that have no choice.
	strayRuleWeight = 2
	// Any table counts as holding this many rules more, since it will need a few that it lacks so far.
	expectedRules = 3
	// lastRuleWeight is charged for a rule beyond a table's brim, and outweighs a long detour.
	lastRuleWeight = 32
)

func (r *Router) junction(v vertex, q *request) junction {
	j := junction{at: v, guided: r.guide.next(v, q.pair, q.far)}
	if !r.isSwitch(v) || q.ignoreTables {
		return j
	}
	t := &r.tables[v]
	j.port, j.full = t.lookup(q.pair), t.full()
	if r.opt.When == Never {
		j.guidedRule = float64(t.rules.count) / float64(max(t.limit, 1))
		j.strayRule = j.guidedRule
		return j
	}
	if t.rules.count >= t.brim() {
		j.guidedRule = lastRuleWeight
	}
	free := max(1, min(t.limit-t.settled, roomyTable))
	j.strayRule = j.guidedRule + min(lastRuleWeight, strayRuleWeight*float64(t.settled+expectedRules)/float64(free))
	return j
}

// weigh returns a step and its weight, which is infinite if the step is not in the residual graph.
func (r *Router) weigh(j *junction, id arcID, q *request) (step, float64) {
	s := step{from: j.at, arc: id, covered: !r.isSwitch(j.at) || r.port(id) == j.port, stray: id != j.guided}
	noRoom := j.full && !s.covered
	if noRoom || r.isDown(id) || !r.opt.SoftCapacity && !r.loads.fits(id, q.load) {
		return s, math.Inf(1)
	}
	table := 0.0
	switch {
	case s.stray && s.covered:
		table = strayWeight
	case s.stray:
		table = strayWeight + j.strayRule
	case !s.covered:
		table = j.guidedRule
	}
	return s, 1 + r.opt.Alpha*r.loads.congestion(id, q.load) + r.opt.Beta*table
}

// label is the best way to a vertex that a search has found.
type label struct {
	// search tells the labels of this search from older ones, which saves clearing them.
	search uint64
	cost   float64
	via    step
}

// visit is a vertex in the queue of a search.
type visit struct {
	vertex vertex
	// strays is set if the vertex has been left by the guide's arc, and its other arcs are yet to be weighed.
	strays bool
}

// searcher is the memory that searches reuse.
type searcher struct {
	searches uint64
	// labels has one more than there are vertices, for the end of the path.
	labels []label
	// junctions is good for the vertices that this search has left.
	junctions []junction
	open      frontier.Queue[visit]
	arcs      []arcID
	path      []step
}

// search returns the lightest path, which lasts until the next search, and its weight. It is A*, with
// the number of cables that remain as its estimate. An arc that strays from the guide has a known least
// weight, so it is not even weighed until the guide's way has turned out heavier than that.
func (r *Router) search(q *request) ([]step, float64) {
	s := &r.searcher
	s.searches, s.open = s.searches+1, s.open[:0]
	start, end := r.terminals[q.src].vertex, vertex(len(r.nodes))
	s.labels[start] = label{search: s.searches}
	cables := float64(r.nearest(start, q.far)) + 1
	if !r.isSwitch(start) {
		cables++
	}
	s.open.Push(cables, 0, visit{vertex: start})
	for len(s.open) > 0 {
		c := s.open.Pop()
		at := c.At.vertex
		if at == end {
			return s.trace(start, end), c.Cost
		}
		if c.Cost > s.labels[at].cost {
			continue
		}
		j := &s.junctions[at]
		if !c.At.strays {
			*j = r.junction(at, q)
			r.try(j, j.guided, q)
			s.open.Push(c.Bound+r.opt.Beta*strayWeight, c.Cost, visit{vertex: at, strays: true})
			continue
		}
		s.arcs = append(s.arcs[:0], r.exits[at]...)
		if r.isSwitch(at) && q.far[at] == 0 {
			s.arcs = r.deliveries(s.arcs, at, q.dst)
		}
		for _, id := range s.arcs {
			r.try(j, id, q)
		}
	}
	return nil, math.Inf(1)
}

// try extends the best way to a junction by an arc, which leads to a switch or ends the path.
func (r *Router) try(j *junction, id arcID, q *request) {
	to, estimate := vertex(len(r.nodes)), 0.0
	if id != toLocal && r.isSwitch(r.arcs[id].to) {
		to = r.arcs[id].to
		if q.far[to] == unreachable {
			return
		}
		estimate = float64(q.far[to]) + 1
	}
	via, weight := r.weigh(j, id, q)
	r.searcher.relax(to, via, r.searcher.labels[j.at].cost+weight, estimate)
}

func (s *searcher) relax(to vertex, via step, cost, estimate float64) {
	if known := &s.labels[to]; cost < math.Inf(1) && (known.search != s.searches || cost < known.cost) {
		*known = label{search: s.searches, cost: cost, via: via}
		s.open.Push(cost+estimate, cost, visit{vertex: to})
	}
}

func (s *searcher) trace(start, end vertex) []step {
	s.path = s.path[:0]
	for at := end; at != start; at = s.labels[at].via.from {
		s.path = append(s.path, s.labels[at].via)
	}
	slices.Reverse(s.path)
	return s.path
}
