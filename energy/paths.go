package energy

import (
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/frontier"
)

// finder is the memory that path searches reuse.
type finder struct {
	// inward is the network's list of arcs into each vertex, without those that sleep, as of the
	// fingerprint listed.
	inward [][]edge
	listed uint64

	// cost and next describe the last tree.
	cost   []float64
	next   []arcID
	queued []bool
	queue  []vertex
	hops   []int32

	labels []label
	// open holds indices into labels.
	open frontier.Queue[int32]
	// settled is each vertex's last settled label, or -1.
	settled []int32
	found   []arcID
}

func newFinder(n *network) finder {
	count := len(n.nodes)
	s := finder{
		inward: make([][]edge, count), cost: make([]float64, count), next: make([]arcID, count),
		queued: make([]bool, count), hops: make([]int32, count), settled: make([]int32, count),
	}
	for v, edges := range n.in {
		s.inward[v] = slices.Clone(edges)
	}
	return s
}

func (p *problem) awakeInward() [][]edge {
	s := &p.finder
	if s.listed != p.fingerprint {
		for v, edges := range p.in {
			s.inward[v] = s.inward[v][:0]
			for _, e := range edges {
				if p.awake[e.arc] {
					s.inward[v] = append(s.inward[v], e)
				}
			}
		}
		s.listed, p.steps = p.fingerprint, p.steps+int64(len(p.trunks))
	}
	return s.inward
}

// hopsTo returns each vertex's distance in awake arcs, or noLimit. It lasts until the next call.
func (p *problem) hopsTo(root vertex) []int32 {
	s, inward := &p.finder, p.awakeInward()
	for v := range s.hops {
		s.hops[v] = noLimit
	}
	s.hops[root] = 0
	s.queue = append(s.queue[:0], root)
	for i := 0; i < len(s.queue); i++ {
		v := s.queue[i]
		p.steps += int64(len(inward[v])) + 2
		for _, e := range inward[v] {
			if s.hops[e.far] == noLimit {
				s.hops[e.far] = s.hops[v] + 1
				if p.isSwitch(e.far) {
					s.queue = append(s.queue, e.far)
				}
			}
		}
	}
	return s.hops
}

// growTree finds the lightest awake paths to root. It corrects labels from a plain queue, which beats
// a heap on networks that have been pruned to little more than a tree.
func (p *problem) growTree(root vertex, weight []float64) {
	s, inward := &p.finder, p.awakeInward()
	s.queue = append(s.queue[:0], root)
	cost, queue, steps := s.cost, s.queue, 0
	for v := range cost {
		cost[v] = infinity
	}
	cost[root] = 0
	for i := 0; i < len(queue); i++ {
		v := queue[i]
		s.queued[v], steps = false, steps+len(inward[v])+2
		for _, e := range inward[v] {
			if c := cost[v] + weight[e.arc]; c < cost[e.far] {
				cost[e.far], s.next[e.far] = c, e.arc
				if !s.queued[e.far] && p.isSwitch(e.far) {
					s.queued[e.far] = true
					queue = append(queue, e.far)
				}
			}
		}
	}
	s.queue, p.steps = queue, p.steps+int64(steps)
}

// treePath returns a flow's path in the last tree, if it has one within its limits. The path lasts
// until the next search.
func (p *problem) treePath(f *flow, maxHops int32) ([]arcID, bool) {
	s := &p.finder
	if s.cost[f.from] == infinity {
		return nil, false
	}
	path, delay := s.found[:0], time.Duration(0)
	for v := f.from; v != f.to; {
		a := &p.arcs[s.next[v]]
		path = append(path, s.next[v])
		delay += a.delay
		v = a.to
	}
	s.found, p.steps = path, p.steps+int64(len(path))
	return path, len(path) <= int(maxHops) && delay <= f.maxDelay
}

// label is a way from a vertex to the destination.
type label struct {
	delay time.Duration
	hops  int32
	at    vertex
	via   arcID
	// parent is the label that via leads to, and sibling the one settled before at this vertex.
	parent, sibling int32
}

// maxLabelsPerArc bounds a search under two limits, whose labels could otherwise be exponentially many.
const maxLabelsPerArc = 64

// lightest returns a flow's lightest awake path within its limits, which lasts until the next search.
// A vertex is settled again for a heavier way only if that is shorter or quicker, so without limits
// this is Dijkstra's algorithm.
func (p *problem) lightest(f *flow, maxHops int32, weight func(arcID) float64) ([]arcID, bool) {
	s, inward := &p.finder, p.awakeInward()
	for v := range s.settled {
		s.settled[v] = -1
	}
	s.labels, s.open = s.labels[:0], s.open[:0]
	s.push(0, label{at: f.to})
	for len(s.open) > 0 && len(s.labels) <= maxLabelsPerArc*(len(p.arcs)+1) && f.maxDelay >= 0 {
		c := s.open.Pop()
		id, l := c.At, s.labels[c.At]
		if s.dominated(&l) {
			continue
		}
		if l.at == f.from {
			for s.found = s.found[:0]; l.at != f.to; l = s.labels[l.parent] {
				s.found = append(s.found, l.via)
			}
			return s.found, true
		}
		s.labels[id].sibling, s.settled[l.at] = s.settled[l.at], id
		p.steps += 8*int64(len(inward[l.at])) + 12
		for _, e := range inward[l.at] {
			next := label{at: e.far, via: e.arc, parent: id}
			if maxHops != noLimit {
				next.hops = l.hops + 1
			}
			if p.opt.MaxDelay > 0 {
				next.delay = l.delay + p.arcs[e.arc].delay
			}
			tooLong := next.hops > maxHops || next.delay > f.maxDelay
			otherHost := !p.isSwitch(e.far) && e.far != f.from
			if tooLong || otherHost || s.dominated(&next) {
				continue
			}
			if cost := c.Cost + weight(e.arc); cost < infinity {
				s.push(cost, next)
			}
		}
	}
	return nil, false
}

func (s *finder) dominated(l *label) bool {
	for id := s.settled[l.at]; id >= 0; id = s.labels[id].sibling {
		if s.labels[id].hops <= l.hops && s.labels[id].delay <= l.delay {
			return true
		}
	}
	return false
}

func (s *finder) push(cost float64, l label) {
	s.open.Push(cost, cost, int32(len(s.labels)))
	s.labels = append(s.labels, l)
}
