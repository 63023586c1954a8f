package energy

import (
	"slices"

	"github.com/tinyfib/tinyfib/wildcard"
)

// stepsPerTransit is about what it costs to compress one flow of a table.
const stepsPerTransit = 100

// tables knows which switches could run out of rules.
type tables struct {
	// room is each switch's rules for flows. It is noLimit where every flow could have its own.
	room  []int
	tight []vertex
	// filled is set once some routing has overfilled a table.
	filled bool
	// ending counts the flows whose last switch is fixed. It is nil until it is needed.
	ending []int
	// judge has no flows, and is nil until it is needed.
	judge    *wildcard.Router
	transits [][]wildcard.Transit
}

func newTables(n *network, flows int, opt Options) tables {
	t := tables{room: slices.Repeat([]int{noLimit}, int(n.switches)), transits: make([][]wildcard.Transit, n.switches)}
	for v, node := range n.nodes[:n.switches] {
		size := n.fabric.Nodes[node].TableSize
		if room := max(0, size-opt.Reserved(node)); size > 0 && room < flows && !opt.ShortestOnly {
			t.room[v] = room
			t.tight = append(t.tight, vertex(v))
		}
	}
	return t
}

func (p *problem) routerOptions() wildcard.Options {
	opt := wildcard.Options{Method: p.opt.Compressor, NoPrefixes: p.opt.NoPrefixes, Reserved: p.opt.Reserved, Seed: p.opt.Seed}
	if p.opt.NoCompression {
		opt.When = wildcard.Never
	}
	return opt
}

// busiestExit returns the arc by which most flows leave a switch, or noArc, and the flows on all arcs.
func (p *problem) busiestExit(v vertex) (busiest arcID, flows int) {
	busiest = noArc
	for _, e := range p.out[v] {
		flows += int(p.users[e.arc])
		if busiest == noArc || p.users[e.arc] > p.users[busiest] {
			busiest = e.arc
		}
	}
	p.steps += int64(len(p.out[v]))
	return busiest, flows
}

// plainlyFits reports whether a table fits with no other wildcard than a default rule.
func (p *problem) plainlyFits(v vertex) bool {
	t := &p.tables
	if t.ending == nil {
		t.ending = make([]int, len(p.nodes))
		for _, g := range p.groups {
			t.ending[g.to] += g.end - g.first
		}
	}
	busiest, rules := p.busiestExit(v)
	if busiest != noArc && p.users[busiest] > 0 && !p.opt.NoCompression {
		rules -= int(p.users[busiest]) - 1
	}
	return rules+t.ending[v] <= t.room[v]
}

// overfull returns the switches whose flows do not fit their table.
func (p *problem) overfull() []vertex {
	t := &p.tables
	doubtful := slices.DeleteFunc(slices.Clone(t.tight), p.plainlyFits)
	if len(doubtful) == 0 {
		return nil
	}
	if t.judge == nil {
		t.judge = wildcard.NewRouter(p.fabric, p.routerOptions())
	}
	p.listTransits(doubtful)
	return slices.DeleteFunc(doubtful, func(v vertex) bool {
		p.steps += stepsPerTransit * int64(len(t.transits[v]))
		return p.ctx.Err() == nil && t.judge.Holds(p.nodes[v], t.transits[v])
	})
}

func (p *problem) listTransits(switches []vertex) {
	t, wanted := &p.tables, make([]bool, len(p.nodes))
	for _, v := range switches {
		wanted[v], t.transits[v] = true, t.transits[v][:0]
	}
	p.steps += int64(2*p.hopCount + len(p.flows))
	for i := range p.flows {
		f := &p.flows[i]
		d := p.demands[f.demand]
		for _, id := range p.path(i) {
			if a := &p.arcs[id]; wanted[a.from] {
				t.transits[a.from] = append(t.transits[a.from], wildcard.Transit{Src: d.Src, Dst: d.Dst, Port: a.near.Port})
			}
		}
		if wanted[f.to] && p.paths[i] != unrouted {
			t.transits[f.to] = append(t.transits[f.to], wildcard.Transit{Src: d.Src, Dst: d.Dst, Port: p.delivery(f)})
		}
	}
}

// raiseTolls raises the toll on the ports of full tables, but for the one that a default rule could serve,
// and reroutes their flows. That also brings flows that strayed back to their destination's tree.
func (p *problem) raiseTolls(full []vertex) {
	n := &p.negotiator
	clear(n.marked)
	p.tables.filled = true
	for _, v := range full {
		busiest, _ := p.busiestExit(v)
		for _, e := range p.out[v] {
			n.marked[e.arc] = true
			if e.arc != busiest || p.opt.NoCompression {
				n.toll[e.arc] += 1 + n.toll[e.arc]/4
			}
		}
	}
	p.reroute(func(i int, _ int32) bool {
		return slices.ContainsFunc(p.path(i), func(a arcID) bool { return n.marked[a] && !p.plainlyFits(p.arcs[a].from) })
	})
	p.steps += int64(p.hopCount)
}
