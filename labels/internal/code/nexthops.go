package code

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/tinyfib/tinyfib/labels/internal/code/shrink"
)

// nextHops holds every switch's equal-cost next hops towards every destination. A switch has few
// different sets of them, so each set is stored once.
type nextHops struct {
	g Graph
	// dests lists the terminals, and place is each terminal's index in it.
	dests []int32
	place []int
	// needs[s][d] is the index in sets[s] of the arcs that lead from s towards dests[d].
	needs [][]shrink.Need
	// A set is a list of indices into the switch's arcs. The first, for shrink.NoNeed, is empty,
	// and so is the one that a terminal has for itself.
	sets [][][]int
	// nearestFirst[d] lists the switches that the frames for dests[d] may cross.
	nearestFirst [][]uint16
}

func findNextHops(ctx context.Context, g Graph, dests []int32) (*nextHops, error) {
	n := len(g.Arcs)
	h := &nextHops{g: g, dests: dests, place: make([]int, n), needs: make([][]shrink.Need, n), sets: make([][][]int, n)}
	known := make([]map[string]shrink.Need, n)
	for s := range n {
		h.needs[s] = make([]shrink.Need, len(dests))
		h.sets[s] = [][]int{nil}
		known[s] = map[string]shrink.Need{}
	}
	search := newSearch(g)
	var key []byte
	var set []int
	for d, dst := range dests {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		h.place[dst] = d
		search.from(dst)
		crossed := search.crossed()
		order := make([]uint16, 0, len(search.order))
		for _, s := range search.order {
			if !crossed[s] {
				continue
			}
			order = append(order, uint16(s))
			key, set = key[:0], set[:0]
			for i, arc := range g.Arcs[s] {
				if search.nearer(s, arc.To) {
					key = binary.AppendUvarint(key, uint64(i))
					set = append(set, i)
				}
			}
			need, ok := known[s][string(key)]
			if !ok {
				need = shrink.Need(len(h.sets[s]))
				known[s][string(key)] = need
				h.sets[s] = append(h.sets[s], slices.Clone(set))
			}
			h.needs[s][d] = need
		}
		h.nearestFirst = append(h.nearestFirst, order)
	}
	return h, nil
}

// towards returns the indices of the arcs that lead from s towards dests[d].
func (h *nextHops) towards(s int32, d int) []int { return h.sets[s][h.needs[s][d]] }

// widestTie returns the bits that the largest set of next hops needs.
func (h *nextHops) widestTie() int {
	width := 0
	for _, sets := range h.sets {
		for _, set := range sets {
			width = max(width, widthFor(len(set)))
		}
	}
	return width
}
