package energy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// fullEfforts is how many periods' worth of search a whole day gets.
const fullEfforts = 3

// day is what the periods that are planned already ask of the next one.
type day struct {
	// neighbours has the sleeping arcs of the nearest planned period on either side.
	neighbours [][]bool
	// common marks the arcs that are awake in all of them. It is nil unless they have to connect
	// the network.
	common []bool
}

// PlanDay is [Plan] for periods that follow each other in a cycle. With [Best], few links change from
// one to the next. Unless arcs sleep separately, the links that are awake in all periods connect the
// network by themselves.
func PlanDay(ctx context.Context, f *fabric.Fabric, demandsByPeriod [][]fabric.Demand, opt Options) ([]Result, error) {
	opt, err := opt.checked()
	if err != nil {
		return nil, err
	}
	periods := len(demandsByPeriod)
	if opt.LP != nil && periods > 1 {
		return nil, fmt.Errorf("%w: an LP file holds one period, and there are %d", ErrBadOptions, periods)
	}
	n, err := newNetwork(f, opt)
	if err != nil {
		return nil, err
	}
	results := make([]Result, periods)
	for done, period := range busiestFirst(demandsByPeriod) {
		own := opt
		own.Progress = func(share float64) { opt.Progress((float64(done) + share) / float64(periods)) }
		p, err := newProblem(ctx, n, demandsByPeriod[period], own)
		if err != nil {
			return nil, err
		}
		if done > 0 {
			p.day, p.effort = dayAround(results, period, !opt.Arcs), min(1, (fullEfforts-1)/float64(periods-1))
		}
		results[period], err = p.plan()
		if err != nil {
			if unfit, ok := errors.AsType[*UnfitError](err); ok {
				unfit.Period = period
			}
			return nil, err
		}
	}
	opt.Progress(1)
	return results, nil
}

// busiestFirst orders the periods so that a quiet one can start from the links of a busier one.
func busiestFirst(demandsByPeriod [][]fabric.Demand) []int {
	order, total := make([]int, len(demandsByPeriod)), make([]float64, len(demandsByPeriod))
	for period, demands := range demandsByPeriod {
		order[period] = period
		for _, d := range demands {
			total[period] += d.Load
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(total[b], total[a]) })
	return order
}

func dayAround(results []Result, period int, shareLinks bool) (d day) {
	var planned [][]bool
	for i := range results {
		if asleep := results[(period+i)%len(results)].Asleep; asleep != nil {
			planned = append(planned, asleep)
		}
	}
	d.neighbours = [][]bool{planned[0], planned[len(planned)-1]}
	if shareLinks {
		d.common = make([]bool, len(planned[0]))
		for a := range d.common {
			d.common[a] = !slices.ContainsFunc(planned, func(asleep []bool) bool { return asleep[a] })
		}
	}
	return d
}
