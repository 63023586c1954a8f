package code

import (
	"cmp"
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/labels/internal/code/shrink"
)

// bisect orders switches so that each half, and each half of a half, lies close together. It finds
// two that are far apart, and sorts the rest by how much nearer they are to one than to the other.
func bisect(ctx context.Context, search *search, switches []int32) {
	if len(switches) <= 2 || ctx.Err() != nil {
		return
	}
	distance := func(s int32) int32 {
		if search.dist[s] == unreached {
			return int32(len(search.dist))
		}
		return search.dist[s]
	}
	farthest := func() int32 {
		return slices.MaxFunc(switches, func(a, b int32) int { return cmp.Compare(distance(a), distance(b)) })
	}
	search.from(switches[0])
	search.from(farthest())
	near := make(map[int32]int32, len(switches))
	for _, s := range switches {
		near[s] = distance(s)
	}
	search.from(farthest())
	slices.SortStableFunc(switches, func(a, b int32) int {
		return cmp.Or(cmp.Compare(near[a]-distance(a), near[b]-distance(b)), cmp.Compare(near[a], near[b]))
	})
	middle := shrink.Middle(0, len(switches))
	bisect(ctx, search, switches[:middle])
	bisect(ctx, search, switches[middle:])
}
