package code

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// widthFor returns the number of bits that tell n things apart.
func widthFor(n int) int { return bits.Len(uint(max(n, 1) - 1)) }

func (g Graph) hasExits(s int32) bool { return len(g.Exits[s]) > 0 }

// terminals returns the switches at which paths start and end.
func (g Graph) terminals() []int32 {
	var list []int32
	for s := range int32(len(g.Arcs)) {
		if g.hasExits(s) {
			list = append(list, s)
		}
	}
	return list
}

func (g Graph) ports(s int32) int { return len(g.Arcs[s]) + len(g.Exits[s]) }

// newBook returns a book without rules or labels.
func (g Graph) newBook(construction string) *Book {
	n := len(g.Arcs)
	return &Book{Tables: make([][]Rule, n), Dests: make([]Dest, n), ExitBits: g.exitBits(), Construction: construction}
}

func (g Graph) exitBits() int {
	width := 0
	for _, exits := range g.Exits {
		width = max(width, widthFor(len(exits)))
	}
	return width
}

// exitRules returns the rules that deliver the labels with label&mask == value at switch s.
func (g Graph) exitRules(s int32, value, mask uint64) []Rule {
	mask |= 1<<widthFor(len(g.Exits[s])) - 1
	rules := make([]Rule, len(g.Exits[s]))
	for i, port := range g.Exits[s] {
		rules[i] = Rule{Value: value | uint64(i), Mask: mask, Port: port}
	}
	return rules
}

// twins groups switches that have the same neighbours. The rest of the graph cannot tell twins
// apart, so one search serves a whole group, such as the edge switches of a pod.
func (g Graph) twins(switches []int32) [][]int32 {
	var groups [][]int32
	index := map[string]int{}
	for _, s := range switches {
		neighbours := make([]int32, len(g.Arcs[s]))
		for i, arc := range g.Arcs[s] {
			neighbours[i] = arc.To
		}
		slices.Sort(neighbours)
		var key []byte
		for _, n := range neighbours {
			key = binary.AppendUvarint(key, uint64(n))
		}
		i, ok := index[string(key)]
		if !ok {
			i = len(groups)
			index[string(key)] = i
			groups = append(groups, nil)
		}
		groups[i] = append(groups[i], s)
	}
	return groups
}

// withoutIdle returns g without the cables of the switches that no shortest path crosses. A leaf
// without hosts would otherwise pass for a switch of a higher tier.
func (g Graph) withoutIdle() Graph {
	busy := make([]bool, len(g.Arcs))
	terminals := g.terminals()
	for _, s := range terminals {
		busy[s] = true
	}
	search := newSearch(g)
	for _, group := range g.twins(terminals) {
		if !slices.Contains(busy, false) {
			return g
		}
		search.from(group[0])
		for s, crossed := range search.crossed() {
			busy[s] = busy[s] || crossed
		}
	}
	arcs := make([][]Arc, len(g.Arcs))
	for s := range arcs {
		if busy[s] {
			arcs[s] = slices.DeleteFunc(slices.Clone(g.Arcs[s]), func(a Arc) bool { return !busy[a.To] })
		}
	}
	return Graph{Arcs: arcs, Exits: g.Exits}
}
