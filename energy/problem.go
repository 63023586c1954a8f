package energy

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Limits of one period, which bound the memory of its paths and the time to route them once.
const (
	maxDemands = 1 << 20
	// maxHops is for the shortest paths of all demands together.
	maxHops = 1 << 24
	// maxTreeArcs is for the destinations times the arcs.
	maxTreeArcs = 1 << 26
)

const noLimit = math.MaxInt32

var infinity = math.Inf(1)

// flow is a demand between two vertices.
type flow struct {
	from, to vertex
	load     float64
	demand   int32
	// fewest is the number of arcs of a shortest path with all links on, or noLimit if there is none.
	fewest int32
	// maxHops and maxDelay are what the limits leave for the arcs between the vertices.
	maxHops  int32
	maxDelay time.Duration
}

// group is the flows to one node, the heaviest first. They mostly follow one tree, which is quick to
// find and takes one rule on each switch.
type group struct {
	to         vertex
	first, end int
}

// problem is one period, and the state of the work on it.
type problem struct {
	*network
	ctx     context.Context
	opt     Options
	day     day
	demands []fabric.Demand
	flows   []flow
	groups  []group
	// sources lists, for each vertex, the other vertices that send to it.
	sources [][]vertex

	power
	routing
	finder     finder
	guard      guard
	tables     tables
	negotiator negotiator

	random *rand.Rand
	// steps counts the work so far, roughly in looks at an arc. Work stops at deadline.
	steps, deadline int64
	// effort is this period's share of the usual search.
	effort float64
}

func newProblem(ctx context.Context, n *network, demands []fabric.Demand, opt Options) (*problem, error) {
	if len(demands) > maxDemands {
		return nil, fmt.Errorf("%w: there are %d demands, and the limit is %d: list fewer", ErrTooLarge, len(demands), maxDemands)
	}
	p := &problem{network: n, ctx: ctx, opt: opt, demands: demands, random: rand.New(rand.NewPCG(opt.Seed, 0)), effort: 1}
	if err := p.listFlows(); err != nil {
		return nil, err
	}
	if size := len(p.groups) * len(p.trunks); size > maxTreeArcs {
		return nil, fmt.Errorf("%w: destinations times arcs is %d, and the limit is %d: list fewer demands", ErrTooLarge, size, maxTreeArcs)
	}
	p.power, p.routing, p.finder = newPower(n), newRouting(n, len(demands)), newFinder(n)
	p.negotiator, p.tables = newNegotiator(n), newTables(n, len(demands), opt)
	p.prepareGuard()
	return p, p.limitFlows()
}

func (p *problem) listFlows() error {
	isEnd := func(id fabric.NodeID) bool {
		return id >= 0 && int(id) < len(p.vertexOf) && (p.fabric.Nodes[id].Role == fabric.Host || p.hasBareMetal[id])
	}
	p.flows = make([]flow, len(p.demands))
	for i, d := range p.demands {
		joinsEnds := isEnd(d.Src) && isEnd(d.Dst)
		withinHost := joinsEnds && d.Src == d.Dst && p.fabric.Nodes[d.Src].Role == fabric.Host
		validLoad := d.Load >= 0 && d.Load < infinity
		if !joinsEnds || withinHost || !validLoad {
			return fmt.Errorf("demand %d: %w", i, wildcard.ErrBadDemand)
		}
		p.flows[i] = flow{from: p.vertexOf[d.Src], to: p.vertexOf[d.Dst], load: d.Load, demand: int32(i)}
	}
	slices.SortFunc(p.flows, func(a, b flow) int {
		if a.to != b.to {
			return cmp.Compare(a.to, b.to)
		}
		return cmp.Or(cmp.Compare(p.demands[a.demand].Dst, p.demands[b.demand].Dst), cmp.Compare(b.load, a.load), cmp.Compare(a.demand, b.demand))
	})
	p.sources = make([][]vertex, len(p.nodes))
	lastGroup, lastVertex := make([]int, len(p.vertexOf)), slices.Repeat([]vertex{-1}, len(p.nodes))
	for i, f := range p.flows {
		d := p.demands[f.demand]
		if i == 0 || d.Dst != p.demands[p.flows[i-1].demand].Dst {
			p.groups = append(p.groups, group{to: f.to, first: i})
		}
		p.groups[len(p.groups)-1].end = i + 1
		if lastGroup[d.Src] == len(p.groups) {
			return fmt.Errorf("the demand from %s to %s is listed twice: add the loads", p.name(d.Src), p.name(d.Dst))
		}
		lastGroup[d.Src] = len(p.groups)
		if lastVertex[f.from] != f.to && f.from != f.to {
			lastVertex[f.from] = f.to
			p.sources[f.to] = append(p.sources[f.to], f.from)
		}
	}
	return nil
}

func (p *problem) limitFlows() error {
	total := 0
	for _, g := range p.groups {
		hops := p.hopsTo(g.to)
		for i := g.first; i < g.end; i++ {
			f := &p.flows[i]
			f.fewest, f.maxHops, f.maxDelay = hops[f.from], noLimit, math.MaxInt64
			if f.fewest == noLimit {
				continue
			}
			total += int(f.fewest)
			if p.opt.MaxStretch > 0 {
				ends := p.hostArcs(f)
				f.maxHops = ends + int32(min(float64(len(p.nodes)), p.opt.MaxStretch*float64(max(1, f.fewest-ends))*(1+rounding)))
			}
			if p.opt.MaxDelay > 0 {
				f.maxDelay = p.opt.MaxDelay - p.stubDelay(f)
			}
		}
	}
	if total > maxHops {
		return fmt.Errorf("%w: the shortest paths have %d hops in all, and the limit is %d: list fewer demands", ErrTooLarge, total, maxHops)
	}
	return nil
}

// hostArcs counts the arcs of a flow's path that are not trunks.
func (p *problem) hostArcs(f *flow) (count int32) {
	for _, v := range [...]vertex{f.from, f.to} {
		if !p.isSwitch(v) {
			count++
		}
	}
	return count
}

// stubs returns the arcs that a flow takes before and after its path. Either may be noArc.
func (p *problem) stubs(f *flow) [2]arcID {
	d := p.demands[f.demand]
	first, last := p.uplink[d.Src], p.uplink[d.Dst]
	if last != noArc {
		last ^= 1
	}
	return [2]arcID{first, last}
}

func (p *problem) stubDelay(f *flow) (delay time.Duration) {
	for _, a := range p.stubs(f) {
		if a != noArc {
			delay += p.arcs[a].delay
		}
	}
	return delay
}

// delivery returns the port by which a flow that ends on a switch's vertex leaves that switch.
func (p *problem) delivery(f *flow) fabric.Port {
	if last := p.stubs(f)[1]; last != noArc {
		return p.arcs[last].near.Port
	}
	return fabric.LocalPort
}

// allow sets the deadline.
func (p *problem) allow(steps int64) { p.deadline = p.steps + steps }

func (p *problem) spent() bool { return p.steps >= p.deadline || p.ctx.Err() != nil }
