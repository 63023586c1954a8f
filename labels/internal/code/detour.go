package code

import (
	"cmp"
	"context"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// detourSteps bounds the search for one pair's path.
	detourSteps = 1000
	// Pairs are routed one by one, and an early one may take a spare rule that a later one needs.
	// So the routing is repeated in other orders, within these limits.
	detourAttempts     = 32
	detourPairsRetried = 1 << 13
	// crowdedCost is the price of each rule beyond a switch's one spare, which costs 1.
	crowdedCost = 100
)

// detours routes the pairs of a layered fabric that have no shortest path up and then down.
//
// Where the ordinary rules cannot take a step, the switch gets a rule that tests one flag, a label
// bit that the fields leave free, and ignores the destination. One such rule serves all the pairs
// that need its step.
type detours struct {
	*fields
	hops [][]hop
	// rules holds each switch's flag rules, and spare how many more it can take within the bound
	// of one rule per port and one over.
	rules [][]Rule
	spare []int
	// passing is the flags of the labels that cross each switch, which a new rule must not test.
	passing  []uint64
	flagUses [Width]int
	variant  map[pair]uint64

	// The state of the search for one pair.
	toDst       *search
	path, found []step
	foundLabel  uint64
	bound       int
	steps       int
}

// step is one switch of a detour.
type step struct {
	at   int32
	port fabric.Port
	// flag belongs to the flag rule that takes the step, and is 0 for an ordinary rule.
	flag  uint64
	isNew bool
}

// findDetours routes the pairs with as few rules beyond the bound as it can. It returns nil if the
// flags run out.
func findDetours(ctx context.Context, g Graph, f *fields, hops [][]hop, pairs []pair, seed uint64) *detours {
	var best *detours
	random := rand.New(rand.NewPCG(seed, 0))
	place := make([]int, len(hops))
	for s := range place {
		place[s] = s
	}
	for attempt := 0; attempt < detourAttempts && attempt*len(pairs) <= detourPairsRetried; attempt++ {
		d := &detours{
			fields: f, hops: hops, rules: make([][]Rule, len(hops)), spare: make([]int, len(hops)),
			passing: make([]uint64, len(hops)), variant: map[pair]uint64{}, toDst: newSearch(f.g),
		}
		for s := range d.spare {
			d.spare[s] = len(g.Arcs[s]) + 1 - len(hops[s])
		}
		slices.SortFunc(pairs, func(a, b pair) int {
			return cmp.Or(cmp.Compare(place[a.dst], place[b.dst]), cmp.Compare(place[a.src], place[b.src]))
		})
		if d.routeAll(ctx, pairs) && (best == nil || slices.Min(d.spare) > slices.Min(best.spare)) {
			best = d
		}
		if best != nil && slices.Min(best.spare) >= 0 {
			break
		}
		place = random.Perm(len(place))
	}
	return best
}

func (d *detours) routeAll(ctx context.Context, pairs []pair) bool {
	for i, p := range pairs {
		if i == 0 || p.dst != pairs[i-1].dst {
			d.toDst.from(p.dst)
		}
		if ctx.Err() != nil || !d.route(p) {
			return false
		}
	}
	return true
}

func (d *detours) route(p pair) bool {
	// The narrow searches come first, so that they get their share of the steps.
	d.found = d.found[:0]
	for _, bound := range [...]int{1, crowdedCost, math.MaxInt} {
		if len(d.found) == 0 {
			d.bound, d.steps = bound, detourSteps
			d.extend(p.src, d.address[p.dst], d.blockMask[0], 0)
		}
	}
	flags := d.foundLabel >> d.used << d.used
	for _, st := range d.found {
		d.passing[st.at] |= flags
		if st.isNew {
			d.rules[st.at] = append(d.rules[st.at], Rule{Value: st.flag, Mask: st.flag, Port: st.port})
			d.spare[st.at]--
			d.flagUses[bits.TrailingZeros64(st.flag)]++
		}
	}
	d.variant[p] = d.foundLabel &^ d.blockMask[0]
	return len(d.found) > 0
}

// extend tries the ways on from switch s, for a label of which the bits in fixed are settled.
func (d *detours) extend(s int32, label, fixed uint64, cost int) {
	if cost >= d.bound || d.steps == 0 {
		return
	}
	d.steps--
	if d.toDst.dist[s] == 0 {
		d.finish(label, cost)
		return
	}
	try := func(st step, to int32, label, fixed uint64, cost int) {
		d.path = append(d.path, st)
		d.extend(to, label, fixed, cost)
		d.path = d.path[:len(d.path)-1]
	}
	mayTurn := false
	for _, h := range d.hops[s] {
		if (h.Value^label)&h.Mask&fixed != 0 || h.up && mayTurn {
			continue
		}
		mayTurn = mayTurn || !h.up
		if d.toDst.nearer(s, h.to) {
			try(step{at: s, port: h.Port}, h.to, label|h.Value, fixed|h.Mask, cost)
		}
	}
	price := 1 + crowdedCost*max(0, 1-d.spare[s])
	for _, arc := range d.g.Arcs[s] {
		if !d.toDst.nearer(s, arc.To) {
			continue
		}
		for _, r := range d.rules[s] {
			if r.Port == arc.Port {
				try(step{at: s, port: arc.Port, flag: r.Mask}, arc.To, label|r.Mask, fixed, cost)
			}
		}
		try(step{at: s, port: arc.Port, isNew: true}, arc.To, label, fixed, cost+price)
	}
}

// finish keeps the current path if its flags can be chosen so that each acts only where it should.
func (d *detours) finish(label uint64, cost int) {
	var tested uint64
	for _, st := range d.path {
		for _, r := range d.rules[st.at] {
			if label&r.Mask != 0 && r.Mask != st.flag {
				return
			}
			tested |= r.Mask
		}
	}
	for i, st := range d.path {
		if !st.isNew {
			continue
		}
		rarest := -1
		for bit := d.used; bit < Width; bit++ {
			free := (tested|label|d.passing[st.at])>>bit&1 == 0
			if free && (rarest < 0 || d.flagUses[bit] < d.flagUses[rarest]) {
				rarest = bit
			}
		}
		if rarest < 0 {
			return
		}
		d.path[i].flag = 1 << rarest
		label |= 1 << rarest
	}
	d.found = append(d.found[:0], d.path...)
	d.foundLabel = label
	d.bound = cost
}
