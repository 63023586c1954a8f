package code

import (
	"context"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/labels/internal/code/shrink"
)

const (
	// maxRoutes bounds the switches times the destinations, each of which takes a few bytes.
	maxRoutes = 1 << 28
	// The search gets stepsPerRoute for each switch and destination, within minSteps and maxSteps.
	stepsPerRoute = 10_000
	minSteps      = 100_000_000
	maxSteps      = 4_000_000_000
	// multipathDivisor divides the steps when several paths are wanted, as they are by default.
	multipathDivisor = 2
	// offerBits bounds the pairs times the variants, since callers go through them all.
	offerBits = 30
)

// general labels any graph. From the lowest bit, a label holds the exit, the bits that break ties
// between equal-cost next hops, and a word for the destination that package shrink chooses, in
// at most so many steps.
func general(ctx context.Context, g Graph, opt Options, mostSteps int64) (*Book, error) {
	b := g.newBook("searched destination codes")
	dests := g.terminals()
	routes := int64(len(g.Arcs)) * int64(len(dests))
	spareBits := Width - b.ExitBits - widthFor(len(dests))
	if routes > maxRoutes || len(g.Arcs) > math.MaxUint16 || spareBits < 0 {
		return nil, fmt.Errorf("%w: %d switches, %d of them with hosts, are too many for a network that is not a Clos",
			errBeyondMethod, len(g.Arcs), len(dests))
	}
	bisect(ctx, newSearch(g), dests)
	h, err := findNextHops(ctx, g, dests)
	if err != nil {
		return nil, err
	}
	problem := shrink.Problem{
		Dests: len(dests), Steps: min(max(routes*stepsPerRoute, minSteps), mostSteps), Seed: opt.Seed, Progress: opt.Progress,
	}
	tieWidth := 0
	if opt.Paths != 1 {
		tieWidth = min(spareBits, maxTieBits, max(h.widestTie(), offerBits-2*widthFor(len(dests))))
		problem.Steps /= multipathDivisor
	}
	t, err := breakTies(ctx, h, tieWidth)
	if err != nil {
		return nil, err
	}
	// The first tie on the way always offers two paths, if there is a bit for it.
	if !t.complete && (opt.Paths == 0 || opt.Paths > min(2, 1<<t.width)) {
		b.Warnings = []string{fmt.Sprintf("labels have room for %d variants per destination, "+
			"which leaves out some equal-cost paths", 1<<t.width)}
	}
	shift := b.ExitBits + t.width
	problem.Width = Width - shift
	for s := range int32(len(g.Arcs)) {
		problem.Switches = append(problem.Switches, t.describe(s))
	}
	solution, err := shrink.Solve(ctx, problem)
	if err != nil {
		return nil, err
	}

	for s, rules := range solution.Tables {
		place := func(bits uint64) uint64 {
			return bits&(1<<problem.Width-1)<<shift | t.own[s].spread(bits>>problem.Width)<<b.ExitBits
		}
		b.Tables[s] = make([]Rule, 0, len(rules)+len(g.Exits[s]))
		for _, r := range rules {
			if int(r.Action) < len(g.Arcs[s]) {
				b.Tables[s] = append(b.Tables[s], Rule{Value: place(r.Value), Mask: place(r.Mask), Port: g.Arcs[s][r.Action].Port})
			} else {
				b.Tables[s] = append(b.Tables[s], g.exitRules(int32(s), place(r.Value), place(r.Mask))...)
			}
		}
	}
	variants := make([]uint64, 1<<t.width)
	for v := range variants {
		variants[v] = uint64(v) << b.ExitBits
	}
	for d, dst := range dests {
		b.Dests[dst] = Dest{Base: solution.Words[d] << shift, Variants: variants}
	}
	b.offer = func(src, dst int32, set []uint64) { t.offer(src, dst, opt.Paths, set) }
	return b, nil
}

// describe says what switch s must do. There is an action for each arc, and a last one for the
// exits. A switch without tie bits may take any next hop, and one with them takes each in a lane.
func (t *ties) describe(s int32) shrink.Switch {
	deliver := len(t.g.Arcs[s])
	sw := shrink.Switch{
		Needs:    t.needs[s],
		Serves:   make([][]shrink.Action, len(t.sets[s])),
		Cost:     append(slices.Repeat([]int{1}, deliver), len(t.g.Exits[s])),
		LaneBits: bits.OnesCount16(uint16(t.own[s])),
	}
	if sw.LaneBits > 0 {
		sw.Lanes = make([][]shrink.Pattern, len(t.sets[s]))
	}
	for need := int(shrink.NoNeed) + 1; need < len(t.sets[s]); need++ {
		set := t.sets[s][need]
		if len(set) == 0 {
			set = []int{deliver}
		}
		if sw.LaneBits > 0 {
			set = set[:min(len(set), 1<<sw.LaneBits)]
			for _, c := range prefixChoices(len(set), 1<<sw.LaneBits-1) {
				sw.Lanes[need] = append(sw.Lanes[need], shrink.Pattern{Value: uint64(c.value), Mask: uint64(c.mask)})
			}
		}
		for _, i := range set {
			sw.Serves[need] = append(sw.Serves[need], shrink.Action(i))
		}
	}
	return sw
}
