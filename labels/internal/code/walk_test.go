package code

import (
	"context"
	"fmt"
	"slices"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

// mustAssign returns a book that has passed [checkBook].
func mustAssign(t rapid.TB, g Graph, opt Options) *Book {
	t.Helper()
	b, err := Assign(context.Background(), g, opt)
	if err != nil {
		t.Fatal(err)
	}
	checkBook(t, g, b, opt)
	return b
}

func offered(b *Book, src, dst int32) []int {
	set := bitset.New(len(b.Dests[dst].Variants))
	for w := range set {
		set[w] = ^uint64(0)
	}
	b.Offered(src, dst, set)
	return slices.Collect(set.All())
}

// checkBook tests every promise of a book by following each offered label through the tables.
func checkBook(t rapid.TB, g Graph, b *Book, opt Options) {
	t.Helper()
	owner := map[uint64]int32{}
	for _, dst := range g.terminals() {
		dest := b.Dests[dst]
		for _, variant := range dest.Variants {
			label := dest.Base | variant
			if other, taken := owner[label]; taken {
				t.Fatalf("%s: label %#x belongs to switches %d and %d", b.Construction, label, other, dst)
			}
			owner[label] = dst
			if dest.Base&variant != 0 || label>>Width != 0 || label&(1<<b.ExitBits-1) != 0 {
				t.Fatalf("%s: base %#x and variant %#x overlap or stray", b.Construction, dest.Base, variant)
			}
		}
		dist, count := shortestPaths(g, dst)
		for _, src := range g.terminals() {
			variants := offered(b, src, dst)
			want := count[src]
			if opt.Paths > 0 {
				want = min(want, opt.Paths)
			}
			if n := len(variants); n > want || n < min(want, 1) || n < want && len(b.Warnings) == 0 {
				t.Fatalf("%s: %d paths from %d to %d, want %d", b.Construction, n, src, dst, want)
			}
			paths := map[string]bool{}
			for _, v := range variants {
				exit := (int(src) + v) % len(g.Exits[dst])
				path := follow(t, g, b, src, dst, v, exit)
				if len(path) != dist[src] {
					t.Fatalf("%s: %d hops from %d to %d, want %d", b.Construction, len(path), src, dst, dist[src])
				}
				if len(variants) > 1 {
					paths[fmt.Sprint(path)] = true
				}
			}
			if len(variants) > 1 && len(paths) < len(variants) {
				t.Fatalf("%s: a path from %d to %d is offered twice", b.Construction, src, dst)
			}
		}
	}
}

// follow returns the arcs that a label takes, and fails unless it leaves at the given exit.
func follow(t rapid.TB, g Graph, b *Book, src, dst int32, variant, exit int) []Arc {
	label := b.Dests[dst].Base | b.Dests[dst].Variants[variant] | uint64(exit)
	var path []Arc
	for at := src; len(path) < len(g.Arcs); {
		i := slices.IndexFunc(b.Tables[at], func(r Rule) bool { return label&r.Mask == r.Value })
		if i < 0 {
			break
		}
		rule := b.Tables[at][i]
		if at == dst && rule.Port == g.Exits[dst][exit] {
			return path
		}
		i = slices.IndexFunc(g.Arcs[at], func(a Arc) bool { return a.Port == rule.Port })
		if i < 0 || rule.Mask&(1<<b.ExitBits-1) != 0 {
			break
		}
		path = append(path, g.Arcs[at][i])
		at = g.Arcs[at][i].To
	}
	t.Fatalf("%s: label %#x from %d to %d is lost after %v", b.Construction, label, src, dst, path)
	return nil
}

// shortestPaths returns each switch's distance to dst and its number of shortest paths.
func shortestPaths(g Graph, dst int32) (dist, count []int) {
	dist, count = make([]int, len(g.Arcs)), make([]int, len(g.Arcs))
	count[dst] = 1
	for ring, hops := map[int32]int{dst: 1}, 1; len(ring) > 0; hops++ {
		next := map[int32]int{}
		for s, n := range ring {
			for _, arc := range g.Arcs[s] {
				if count[arc.To] == 0 {
					next[arc.To] += n
				}
			}
		}
		for s, n := range next {
			dist[s], count[s] = hops, n
		}
		ring = next
	}
	return dist, count
}
