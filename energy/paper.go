package energy

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

const (
	// The paper weighs an arc 1, plus its utilisation and the fill of its switch's table as 3 to 1.
	linkWeight, tableWeight = 3, 1
	// maxPaperWork bounds the units times the demands times the arcs.
	maxPaperWork = 1 << 30
)

func (p *problem) checkPaperSize() error {
	if work := len(p.units) * len(p.flows) * len(p.trunks); work > maxPaperWork {
		return fmt.Errorf("%w by the paper's method: candidates times demands times arcs is %d, and the limit is %d: use the method %s",
			ErrTooLarge, work, maxPaperWork, Best)
	}
	return nil
}

// removeLeastLoaded is the paper's heuristic. It starts from a routing with all links on, which
// stays if the paper's own router finds none.
func (p *problem) removeLeastLoaded() {
	var good snapshot
	attempt := func() {
		if p.routeOneByOne() && len(p.overfull()) == 0 {
			p.save(&good)
		} else {
			p.restore(&good)
		}
	}
	p.save(&good)
	attempt()
	for left := slices.Clone(p.units); len(left) > 0 && p.ctx.Err() == nil; {
		p.opt.Progress(1 - float64(len(left))/float64(len(p.units)))
		unit := slices.MinFunc(left, func(a, b arcID) int { return cmp.Compare(p.unitLoad(a), p.unitLoad(b)) })
		left = slices.DeleteFunc(left, func(a arcID) bool { return a == unit })
		if p.trySleep(unit) {
			attempt()
		}
	}
}

// routeOneByOne routes all flows anew, in the order of the demands, and never moves one.
func (p *problem) routeOneByOne() bool {
	p.unrouteAll()
	order, tables := make([]int, len(p.flows)), make([]paperTable, len(p.nodes))
	for i, f := range p.flows {
		order[f.demand] = i
	}
	for v := range tables {
		tables[v].room = noLimit
		if p.isSwitch(vertex(v)) {
			tables[v].room = p.tables.room[v]
		}
	}
	for demand, i := range order {
		f, d := &p.flows[i], p.demands[demand]
		path, ok := p.lightest(f, p.hopLimits(group{to: f.to}).of(f), func(id arcID) float64 {
			a := &p.arcs[id]
			if p.load[id]+f.load > a.limit {
				return infinity
			}
			return 1 + linkWeight*(p.load[id]+f.load)/a.limit + tableWeight*tables[a.from].weight(d, a.near.Port)
		})
		if !ok || tables[f.to].weight(d, p.delivery(f)) == infinity {
			return false
		}
		p.route(i, path)
		for _, a := range path {
			p.enter(&tables[p.arcs[a].from], d, p.arcs[a].near.Port)
		}
		p.enter(&tables[f.to], d, p.delivery(f))
	}
	return true
}

// paperTable is a table that gains an exact rule for each flow that its wildcards misroute, and is
// compressed when that fills it.
type paperTable struct {
	room, rules int
	entries     []compress.Entry
	// ports numbers the ports for the compressor.
	ports     []fabric.Port
	wildcards map[[2]int32]paperWildcard
}

type paperWildcard struct {
	priority int
	port     fabric.Port
}

func (t *paperTable) covers(d fabric.Demand, port fabric.Port) bool {
	var first paperWildcard
	for _, key := range [...][2]int32{{int32(d.Src), compress.Any}, {compress.Any, int32(d.Dst)}, {compress.Any, compress.Any}} {
		if w := t.wildcards[key]; w.priority > first.priority {
			first = w
		}
	}
	return first.port == port
}

func (t *paperTable) weight(d fabric.Demand, port fabric.Port) float64 {
	switch {
	case t.room == noLimit || t.wildcards != nil && t.covers(d, port):
		return 0
	case t.rules >= t.room:
		return infinity
	}
	return float64(t.rules) / float64(t.room)
}

func (p *problem) enter(t *paperTable, d fabric.Demand, port fabric.Port) {
	if t.room == noLimit {
		return
	}
	if !slices.Contains(t.ports, port) {
		t.ports = append(t.ports, port)
	}
	t.entries = append(t.entries, compress.Entry{Src: int32(d.Src), Dst: int32(d.Dst), Port: int32(slices.Index(t.ports, port))})
	if t.covers(d, port) {
		return
	}
	t.rules++
	if t.rules < t.room || p.opt.NoCompression {
		return
	}
	// At this effort the best compressor takes the smallest of the paper's three.
	result, err := compress.Compress(p.ctx, t.entries, compress.Options{Method: p.opt.Compressor, Effort: math.SmallestNonzeroFloat64})
	if err != nil || len(result.Rules) >= t.rules {
		return
	}
	t.rules = len(result.Rules)
	t.wildcards = map[[2]int32]paperWildcard{}
	for i, rule := range result.Rules {
		if rule.Src == compress.Any || rule.Dst == compress.Any {
			t.wildcards[[2]int32{rule.Src, rule.Dst}] = paperWildcard{priority: t.rules - i, port: t.ports[rule.Port]}
		}
	}
}
