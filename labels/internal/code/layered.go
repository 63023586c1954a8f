package code

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// A graph is not taken for a Clos network if more than maxDetours pairs, or more than one pair in
// detourShare, have no shortest path that goes up and then down.
const (
	maxDetours  = 1 << 17
	detourShare = 3
)

// pair is a source and a destination.
type pair struct {
	src, dst int32
}

// layered labels g as a folded Clos network with the given tiers, at one rule per port plus a few
// for detours. It returns nil if g is not one, or if ctx ends.
func layered(ctx context.Context, g Graph, t *tiers, opt Options) *Book {
	f, ok := layFields(t)
	if !ok {
		return nil
	}
	terminals := g.terminals()
	groups := t.g.twins(slices.DeleteFunc(slices.Clone(terminals), func(s int32) bool { return t.of[s] > 0 }))
	for _, s := range terminals {
		if t.of[s] > 0 {
			groups = append(groups, []int32{s})
		}
	}
	u, ok := findUpDown(f, groups)
	if !ok {
		return nil
	}
	stranded, short, ok := u.audit(ctx, groups, opt.Paths)
	if !ok {
		return nil
	}
	hops := make([][]hop, len(g.Arcs))
	for s := range hops {
		hops[s] = f.hops(int32(s))
	}
	d := findDetours(ctx, g, f, hops, stranded, opt.Seed)
	if d == nil {
		return nil
	}
	detour := make(map[pair]int, len(stranded))
	for _, p := range stranded {
		detour[p] = u.addVariant(d.variant[p])
	}

	b := g.newBook("layered, " + wording.Counted(t.top+1, "tier"))
	for s := range int32(len(g.Arcs)) {
		b.Tables[s] = append(g.exitRules(s, f.address[s], f.blockMask[0]), d.rules[s]...)
		for _, h := range hops[s] {
			b.Tables[s] = append(b.Tables[s], h.Rule)
		}
	}
	rank := make([]int, len(g.Arcs))
	slices.SortFunc(terminals, func(a, b int32) int { return cmp.Compare(f.address[a], f.address[b]) })
	for i, s := range terminals {
		b.Dests[s], rank[s] = Dest{Base: f.address[s], Variants: u.variants}, i
	}
	b.offer = func(src, dst int32, set []uint64) {
		if v, ok := detour[pair{src, dst}]; ok {
			clear(set)
			bitset.Set(set).Add(v)
			return
		}
		u.between(src, dst, set)
		keepRun(set, opt.Paths, rank[src]+rank[dst])
	}
	if short > 0 {
		b.Warnings = []string{fmt.Sprintf("%d ordered pairs of switches are not offered some equal-cost paths "+
			"that do not go up and then down, since those would take more rules", short)}
	}
	return b
}

// audit compares the up-down paths with the true shortest ones. It returns the pairs that need a
// detour and the number of pairs that get fewer paths than wanted, or false if too many need one.
func (u *upDown) audit(ctx context.Context, groups [][]int32, wanted int) (stranded []pair, short int, ok bool) {
	terminals := len(u.g.terminals())
	limit := min(maxDetours, terminals*(terminals-1)/detourShare)
	search, set := newSearch(u.g), bitset.New(len(u.variants))
	for _, dsts := range groups {
		dst := dsts[0]
		search.from(dst)
		paths := search.countPaths(wanted)
		for _, srcs := range groups {
			src, pairs := srcs[len(srcs)-1], len(srcs)*len(dsts)
			if srcs[0] == dst {
				pairs -= len(dsts)
			}
			offered := 1
			if u.between(src, dst, set) == search.dist[src] {
				offered = set.Count()
			} else {
				stranded = appendPairs(stranded, srcs, dsts)
				if len(stranded) > limit {
					return nil, 0, false
				}
			}
			if offered < paths[src] {
				short += pairs
			}
		}
		if ctx.Err() != nil {
			return nil, 0, false
		}
	}
	return stranded, short, true
}

func appendPairs(list []pair, srcs, dsts []int32) []pair {
	for _, dst := range dsts {
		for _, src := range srcs {
			if src != dst {
				list = append(list, pair{src, dst})
			}
		}
	}
	return list
}

// addVariant returns the index of a variant, which it adds if it is new.
func (u *upDown) addVariant(variant uint64) int {
	i, ok := u.index[variant]
	if !ok {
		i = len(u.variants)
		u.index[variant] = i
		u.variants = append(u.variants, variant)
	}
	return i
}

// keepRun cuts set down to n members in a row, wrapping around, unless n is 0. Successive turns
// get successive runs, so that different pairs use different paths.
func keepRun(set bitset.Set, n, turn int) {
	if n == 0 {
		return
	}
	count := set.Count()
	if count <= n {
		return
	}
	start := turn * n % count
	first, after := set.Nth(start), set.Nth((start+n)%count)
	if after < first {
		set.ClearRange(after, first)
		return
	}
	set.ClearRange(0, first)
	set.ClearRange(after, 64*len(set))
}
