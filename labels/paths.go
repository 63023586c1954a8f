package labels

import (
	"cmp"
	"iter"
	"math"
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/bitset"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// spreadWays is the most paths that one pair's connections are spread over; each costs its host a rule.
const spreadWays = 16

// pathsWithSpares is how many paths a host knows to each node, where there are as many.
const pathsWithSpares = 4

// path is one of the shortest ways from a node's endpoints to another's.
type path struct {
	from level0.Uplink
	code uint64
}

// rankNodes numbers the nodes so that those on one switch, and in one pod, follow each other.
func (p *Plan) rankNodes() {
	var order []int
	for node, uplinks := range p.layout.Uplinks {
		if len(uplinks) > 0 {
			order = append(order, node)
		}
	}
	slices.SortFunc(order, func(a, b int) int {
		x, y := p.layout.Uplinks[a][0], p.layout.Uplinks[b][0]
		return cmp.Or(cmp.Compare(p.book.Dests[p.vertex[x.Switch]].Base, p.book.Dests[p.vertex[y.Switch]].Base), cmp.Compare(x.Switch, y.Switch), cmp.Compare(x.Exit, y.Exit))
	})
	p.rank = make([]int, len(p.layout.Uplinks))
	for rank, node := range order {
		p.rank[node] = rank
	}
}

// pathfinder lists paths, reusing its memory.
type pathfinder struct {
	*Plan
	// offered has a bit for each path that is noted, and bundles says what each of its words stands for.
	offered []uint64
	bundles []bundle
	count   int
	paths   []path
}

// bundle is up to 64 variants of the way between two uplinks.
type bundle struct {
	from, to level0.Uplink
	word     int
}

// gather notes the shortest paths between two nodes, over any of their uplinks, and returns their number.
func (f *pathfinder) gather(src, dst fabric.NodeID) int {
	f.bundles, f.offered, f.count = f.bundles[:0], f.offered[:0], 0
	shortest := int32(math.MaxInt32)
	for _, from := range f.layout.Uplinks[src] {
		for _, to := range f.layout.Uplinks[dst] {
			if !f.layout.Joined(from.Switch, to.Switch) {
				continue
			}
			if len(f.layout.Uplinks[src])*len(f.layout.Uplinks[dst]) > 1 {
				hops := f.hops[f.vertex[from.Switch]]()[f.vertex[to.Switch]]
				if hops > shortest {
					continue
				}
				if hops < shortest {
					shortest, f.bundles, f.offered, f.count = hops, f.bundles[:0], f.offered[:0], 0
				}
			}
			f.add(from, to)
		}
	}
	return f.count
}

// add notes the paths between two uplinks.
func (f *pathfinder) add(from, to level0.Uplink) {
	first, last := f.vertex[from.Switch], f.vertex[to.Switch]
	at, words := len(f.offered), bitset.Words(len(f.book.Dests[last].Variants))
	f.offered = slices.Grow(f.offered, words)[:at+words]
	f.book.Offered(first, last, f.offered[at:])
	for w, set := range f.offered[at:] {
		f.bundles, f.count = append(f.bundles, bundle{from, to, w}), f.count+bits.OnesCount64(set)
	}
}

// take returns some of the noted paths, from the one at an index and then round. The result is good until the next call.
func (f *pathfinder) take(skip, most int) []path {
	f.paths = f.paths[:0]
	for i := 0; len(f.paths) < min(most, f.count); i = (i + 1) % len(f.offered) {
		set, b := f.offered[i], f.bundles[i]
		if skip >= bits.OnesCount64(set) {
			skip -= bits.OnesCount64(set)
			continue
		}
		for ; skip > 0; skip-- {
			set &= set - 1
		}
		dest := &f.book.Dests[f.vertex[b.to.Switch]]
		for ; set != 0 && len(f.paths) < min(most, f.count); set &= set - 1 {
			f.paths = append(f.paths, path{b.from, dest.Base | dest.Variants[b.word*64+bits.TrailingZeros64(set)] | uint64(b.to.Exit) | level0.Epoch(f.opt.Epoch)})
		}
	}
	return f.paths
}

// all returns the shortest paths between two nodes. The result is good until the next call.
func (f *pathfinder) all(src, dst fabric.NodeID) []path { return f.take(0, f.gather(src, dst)) }

// evenChoice spreads pairs over their paths: one source's destinations, which have consecutive
// ranks, take the paths in turn, and so do one destination's sources.
func (p *Plan) evenChoice(src, dst fabric.NodeID, paths int) int {
	return (p.rank[src] + p.rank[dst]) % paths
}

// inTurn is all, beginning with the path that the pair's frames take.
func (f *pathfinder) inTurn(src, dst fabric.NodeID, most int) []path {
	if f.gather(src, dst) == 0 {
		return nil
	}
	first := f.evenChoice(src, dst, f.count)
	if placed, ok := f.placed[pair{src, dst}]; ok {
		first = placed.choice
	}
	return f.take(first, most)
}

// chosen returns the paths that a pair's frames take: none if no cables join it, one, or several
// with [Options.Spread]. The result is good until the next call.
func (f *pathfinder) chosen(src, dst fabric.NodeID) []path {
	if !f.opt.Spread || src == dst {
		return f.inTurn(src, dst, 1)
	}
	return f.inTurn(src, dst, min(spreadWays, cmp.Or(f.opt.Paths, spreadWays)))
}

// withSpares returns the chosen paths, the next few, and one between any two uplinks that those leave out.
// In a layered fabric, neighbours in that order share as little as they can.
func (f *pathfinder) withSpares(src, dst fabric.NodeID) []path {
	paths := slices.Clone(f.inTurn(src, dst, max(pathsWithSpares, len(f.chosen(src, dst)))))
	for _, from := range f.layout.Uplinks[src] {
		for _, to := range f.layout.Uplinks[dst] {
			if len(f.layout.Uplinks[src])*len(f.layout.Uplinks[dst]) == 1 || !f.layout.Joined(from.Switch, to.Switch) {
				continue
			}
			f.bundles, f.offered, f.count = f.bundles[:0], f.offered[:0], 0
			f.add(from, to)
			if !slices.ContainsFunc(f.take(0, f.count), func(p path) bool { return slices.Contains(paths, p) }) {
				paths = append(paths, f.paths[f.evenChoice(src, dst, len(f.paths))])
			}
		}
	}
	return paths
}

// firstPort returns the port by which a path leaves its node.
func (p *Plan) firstPort(way path) fabric.Port {
	return cmp.Or(way.from.Port, p.nextPort(p.vertex[way.from.Switch], way.code))
}

// nextPort looks a code up in a switch's table; it returns 0 if no rule matches.
func (p *Plan) nextPort(vertex int32, code uint64) fabric.Port {
	for _, rule := range p.book.Tables[vertex] {
		if code&rule.Mask == rule.Value {
			return rule.Port
		}
	}
	return 0
}

// cables yields the cables of a path from src, in order.
func (p *Plan) cables(src fabric.NodeID, way path) iter.Seq[*cabling.Plug] {
	return func(yield func(*cabling.Plug) bool) {
		plug := p.layout.Plugs.At(src, p.firstPort(way))
		// The bound is for tables that have not been verified yet.
		for hops := 0; plug != nil && hops <= len(p.switches) && yield(plug) && p.vertex[plug.Far.Node] >= 0; hops++ {
			plug = p.layout.Plugs.At(plug.Far.Node, p.nextPort(p.vertex[plug.Far.Node], way.code))
		}
	}
}
