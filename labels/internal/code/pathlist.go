package code

import (
	"context"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

// pathList spells out every path, for the methods that give each its own label.
type pathList struct {
	g         Graph
	terminals []int32
	// paths is sorted by destination and then by source. A terminal has a path to itself.
	paths []path
	// outputs[s] has an entry for each arc of s, and a last one for delivery to its exits.
	outputs [][]output
}

type path struct {
	pair
	// first marks one path of each pair. The first paths to a destination form a tree.
	first bool
}

// output is the paths that leave a switch in one way, as indices into pathList.paths.
type output []int32

// maxHopsPerPath bounds the memory of a list: it holds at most this many hops for each path that
// it may hold.
const maxHopsPerPath = 64

// listPaths lists up to perPair shortest paths for each pair, or all for 0. It fails if that makes
// more than limit.
func listPaths(ctx context.Context, g Graph, perPair, limit int) (*pathList, error) {
	l := &pathList{g: g, terminals: g.terminals(), outputs: make([][]output, len(g.Arcs))}
	search := newSearch(g)
	var total, hops int64
	for _, dst := range l.terminals {
		search.from(dst)
		count := search.countPaths(perPair)
		for _, src := range l.terminals {
			total += int64(count[src])
			hops += int64(count[src]) * int64(search.dist[src])
		}
		if total > int64(limit) || hops > maxHopsPerPath*int64(limit) {
			return nil, fmt.Errorf("%w: this method lists every path, and takes at most %d, with %d hops in all; "+
				"ask for fewer paths, or use the default method", errBeyondMethod, limit, maxHopsPerPath*limit)
		}
	}
	for s, arcs := range g.Arcs {
		l.outputs[s] = make([]output, len(arcs)+1)
	}
	for d, dst := range l.terminals {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		search.from(dst)
		count := search.countPaths(perPair)
		for _, src := range l.terminals {
			start := len(l.paths)
			for i := range count[src] {
				l.paths = append(l.paths, path{pair: pair{src, dst}, first: i == 0})
			}
			l.lay(search, count, src, d, start, count[src])
		}
	}
	return l, nil
}

// lay routes n paths, numbered from start, on from s. It deals them out evenly over the next hops,
// beginning with one that depends only on s and the destination's turn, so that all cables carry
// some and the first paths form a tree.
func (l *pathList) lay(toDst *search, count []int, s int32, turn, start, n int) {
	record := func(out, n int) {
		for id := range n {
			l.outputs[s][out] = append(l.outputs[s][out], int32(start+id))
		}
	}
	arcs := l.g.Arcs[s]
	if toDst.dist[s] <= 0 {
		record(len(arcs), n)
		return
	}
	next := make([]int, 0, 8)
	for i, arc := range arcs {
		if toDst.nearer(s, arc.To) {
			next = append(next, i)
		}
	}
	shares := append(make([]int, 0, 8), make([]int, len(next))...)
	first := turn + int(s)
	for i := first; n > 0; i++ {
		if j := i % len(next); shares[j] < count[arcs[next[j]].To] {
			shares[j]++
			n--
		}
	}
	for i := range next {
		if j := (first + i) % len(next); shares[j] > 0 {
			record(next[j], shares[j])
			l.lay(toDst, count, arcs[next[j]].To, turn, start, shares[j])
			start += shares[j]
		}
	}
}

// wildcard matches the labels with label&mask == value. Here labels do not include the exit.
type wildcard struct {
	value, mask uint64
}

func (w wildcard) matches(label uint64) bool { return label&w.mask == w.value }

// book makes a book from a label for each path and the wildcards of each output.
func (l *pathList) book(construction string, labels []uint64, wildcards func(s int32, out int) []wildcard) *Book {
	b := l.g.newBook(construction)
	for s := range int32(len(l.outputs)) {
		for out, paths := range l.outputs[s] {
			if len(paths) == 0 {
				continue
			}
			for _, w := range wildcards(s, out) {
				value, mask := w.value<<b.ExitBits, w.mask<<b.ExitBits
				if out < len(l.g.Arcs[s]) {
					b.Tables[s] = append(b.Tables[s], Rule{Value: value, Mask: mask, Port: l.g.Arcs[s][out].Port})
				} else {
					b.Tables[s] = append(b.Tables[s], l.g.exitRules(s, value, mask)...)
				}
			}
		}
	}

	variantOf := make([]int32, len(l.paths))
	for _, dst := range l.terminals {
		index := map[uint64]int32{}
		for _, id := range l.delivered(dst) {
			if _, ok := index[labels[id]]; !ok {
				index[labels[id]] = int32(len(index))
				b.Dests[dst].Variants = append(b.Dests[dst].Variants, labels[id]<<b.ExitBits)
			}
			variantOf[id] = index[labels[id]]
		}
	}
	paths := l.paths
	b.offer = func(src, dst int32, set []uint64) {
		clear(set)
		want := pair{src, dst}
		id, _ := slices.BinarySearchFunc(paths, want, func(p path, want pair) int {
			if p.dst != want.dst {
				return int(p.dst - want.dst)
			}
			return int(p.src - want.src)
		})
		for ; id < len(paths) && paths[id].pair == want; id++ {
			bitset.Set(set).Add(int(variantOf[id]))
		}
	}
	return b
}

// delivered returns the paths that end at s.
func (l *pathList) delivered(s int32) output { return l.outputs[s][len(l.g.Arcs[s])] }
