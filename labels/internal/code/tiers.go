package code

import "slices"

// maxTiers keeps the layered construction away from long, thin graphs, which it does not suit.
const maxTiers = 8

// tiers is the structure of a folded Clos network, as read from its graph. Tier 0 is the leaves.
//
// Cutting the graph above a tier leaves its blocks: single leaves, then pods, and so on. Cutting
// it below a tier leaves its planes. Both nest, and neither changes when a few cables are missing.
type tiers struct {
	g   Graph
	top int
	// of is each switch's tier; it is negative for a switch that no leaf reaches.
	of []int32
	// block[t][s] and plane[t][s] are the lowest-numbered switch of the block or plane of tier t
	// that s lies in. They are -1 for a switch on the other side of the cut.
	block, plane [][]int32
}

// leafChoices returns the sets of terminals that may be the leaves, the likeliest first. All of
// them are, unless upper switches have hosts too. Those lie an odd distance from the leaves, or
// have cables both up and down and so have more of them.
func leafChoices(g Graph) [][]int32 {
	terminals := g.terminals()
	var fullerSide []int32
	placed := make([]bool, len(g.Arcs))
	search := newSearch(g)
	for _, root := range terminals {
		if placed[root] {
			continue
		}
		search.from(root)
		var sides [2][]int32
		var exits [2]int
		for _, s := range search.order {
			placed[s] = true
			if g.hasExits(s) {
				side := search.dist[s] % 2
				sides[side] = append(sides[side], s)
				exits[side] += len(g.Exits[s])
			}
		}
		if exits[1] > exits[0] {
			sides[0] = sides[1]
		}
		fullerSide = append(fullerSide, sides[0]...)
	}
	slices.Sort(fullerSide)

	var choices [][]int32
	for _, leaves := range [][]int32{terminals, fullerSide, withFewCables(g, fullerSide), withFewCables(g, terminals)} {
		if !slices.ContainsFunc(choices, func(c []int32) bool { return slices.Equal(c, leaves) }) {
			choices = append(choices, leaves)
		}
	}
	return choices
}

// withFewCables returns the switches in the lower half of their range of degrees.
func withFewCables(g Graph, switches []int32) []int32 {
	least, most := len(g.Arcs), 0
	for _, s := range switches {
		least, most = min(least, len(g.Arcs[s])), max(most, len(g.Arcs[s]))
	}
	return slices.DeleteFunc(slices.Clone(switches), func(s int32) bool { return 2*len(g.Arcs[s]) > least+most })
}

// findTiers ranks the switches by their distance from the leaves. It reports false if that leaves
// out a terminal or gives too many tiers.
func findTiers(g Graph, leaves []int32) (*tiers, bool) {
	search := newSearch(g)
	search.from(leaves...)
	t := &tiers{g: g, of: search.dist}
	for s, tier := range t.of {
		if tier >= maxTiers || tier < 0 && g.hasExits(int32(s)) {
			return nil, false
		}
		t.top = max(t.top, int(tier))
	}
	for tier := range int32(t.top + 1) {
		t.block = append(t.block, t.components(0, tier))
		t.plane = append(t.plane, t.components(tier, int32(t.top)))
	}
	return t, true
}

// components names the connected parts of the tiers from lo to hi. Cables within a tier do not
// count, since no path over them goes up and then down.
func (t *tiers) components(lo, hi int32) []int32 {
	name := slices.Repeat([]int32{-1}, len(t.of))
	open := func(s int32) bool { return name[s] < 0 && lo <= t.of[s] && t.of[s] <= hi }
	for first := range int32(len(name)) {
		if !open(first) {
			continue
		}
		name[first] = first
		for queue := []int32{first}; len(queue) > 0; queue = queue[1:] {
			for _, arc := range t.g.Arcs[queue[0]] {
				if t.of[arc.To] != t.of[queue[0]] && open(arc.To) {
					name[arc.To] = first
					queue = append(queue, arc.To)
				}
			}
		}
	}
	return name
}

// forks reports whether some switch of a tier has two children in one block, as an intermediate
// switch of VL2 has. The destination alone then does not say which way to go down.
func (t *tiers) forks(tier int) bool {
	child := map[int32]int32{}
	for s, arcs := range t.g.Arcs {
		if int(t.of[s]) != tier {
			continue
		}
		clear(child)
		for _, arc := range arcs {
			if t.of[arc.To] >= t.of[s] {
				continue
			}
			block := t.block[tier-1][arc.To]
			if other, ok := child[block]; ok && other != arc.To {
				return true
			}
			child[block] = arc.To
		}
	}
	return false
}
