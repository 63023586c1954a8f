package portstack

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

// AddAll routes demands, and returns those that it left out, in the order given. It fails only if ctx
// ends, and then leaves some demands routed. progress may be nil, and is told the share that is done.
func (r *Router) AddAll(ctx context.Context, demands []fabric.Demand, progress func(done float64)) (refused []Refusal, err error) {
	const reportEvery = 1 << 12
	if len(r.flows) == 0 {
		r.flows = make(map[pair]routed, len(demands))
	}
	// Heavy demands have the fewest choices, so they go first. The rest are shuffled, or the first
	// sources would fill the tables around them.
	order := rand.New(rand.NewPCG(r.finder.opt.Seed, 0)).Perm(len(demands))
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(demands[b].Load, demands[a].Load) })
	errs := make([]error, len(demands))
	for done, i := range order {
		if done%reportEvery == 0 {
			if progress != nil {
				progress(float64(done) / float64(len(order)))
			}
			err = ctx.Err()
			if err != nil {
				break
			}
		}
		errs[i] = r.Add(demands[i])
	}
	for i, why := range errs {
		if why != nil {
			refused = append(refused, Refusal{Demand: demands[i], Err: why})
		}
	}
	return refused, err
}
