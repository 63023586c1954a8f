package wildcard

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

// Refusal is a demand that fits nowhere, with the error that [Router.Add] gives for it.
type Refusal = routing.Refusal

// AddAll routes demands, compresses every table a last time, and returns the demands that it left
// out. Each pair should be listed once. It fails only if ctx ends, and then leaves some demands routed.
// progress may be nil, and is told the share of the work that is done.
func (r *Router) AddAll(ctx context.Context, demands []fabric.Demand, progress func(done float64)) (refused []Refusal, err error) {
	const reportEvery, routingShare = 1 << 12, 0.8
	report := func(done float64) error {
		if progress != nil {
			progress(done)
		}
		return ctx.Err()
	}
	if len(r.flows) == 0 {
		r.flows = make(map[pair]routed, len(demands))
	}
	for i, d := range r.arrivalOrder(demands) {
		if i%reportEvery == 0 {
			if err := report(routingShare * float64(i) / float64(len(demands))); err != nil {
				return refused, err
			}
		}
		if err := r.add(d); err != nil {
			refused = append(refused, Refusal{Demand: d, Err: err})
		}
	}
	for v := range r.switches {
		if err := report(routingShare + (1-routingShare)*float64(v)/float64(r.switches)); err != nil {
			return refused, err
		}
		r.finish(v)
	}
	slices.SortFunc(refused, func(a, b Refusal) int { return cmp.Or(cmp.Compare(a.Src, b.Src), cmp.Compare(a.Dst, b.Dst)) })
	return refused, nil
}

// arrivalOrder puts heavy demands first, since light ones fit into the gaps. Equal ones are shuffled:
// the first compressions then see a fair sample, and the links fill evenly.
func (r *Router) arrivalOrder(demands []fabric.Demand) []fabric.Demand {
	order := slices.Clone(demands)
	rand.New(rand.NewPCG(r.opt.Seed, 0)).Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	slices.SortFunc(order, func(a, b fabric.Demand) int { return cmp.Compare(b.Load, a.Load) })
	// Flows to one destination read the same memory, so they are routed together, in batches that are
	// too small a part of the load so far to unsettle it.
	for done := 0; done < len(order); {
		batch := order[done:min(len(order), done+done/16+1)]
		slices.SortFunc(batch, func(a, b fabric.Demand) int { return cmp.Or(cmp.Compare(b.Load, a.Load), cmp.Compare(a.Dst, b.Dst)) })
		done += len(batch)
	}
	return order
}
