package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/energy"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Day is which links may sleep in each period. A fabric without a schedule has one period.
type Day struct {
	Periods []Period
	// layout is what it was planned for.
	layout *level0.Layout
}

// suits reports whether planning for a layout, with the same options, would give this day again.
func (d *Day) suits(layout *level0.Layout) bool {
	was, is := d.layout.Fabric, layout.Fabric
	if !slices.Equal(was.Nodes, is.Nodes) || !slices.Equal(was.Links, is.Links) || !reflect.DeepEqual(was.Schedule, is.Schedule) {
		return false
	}
	for node := range fabric.NodeID(len(is.Nodes)) {
		if layout.IsSwitch(node) && layout.Reserved(node) != d.layout.Reserved(node) {
			return false
		}
	}
	return layout.SameDemands(d.layout)
}

// Period is one part of a day, with its demands routed around what sleeps.
type Period struct {
	fabric.Period
	energy.Result
	// Sleeping lists the links that are asleep in both directions.
	Sleeping []int
}

// At returns the index of the period that a time lies in.
func (d *Day) At(now time.Time) int {
	since := now.Sub(now.UTC().Truncate(24 * time.Hour))
	for i, period := range slices.Backward(d.Periods) {
		if period.Start <= since {
			return i
		}
	}
	return len(d.Periods) - 1 // yesterday's last
}

// Power says which links a plan does without.
type Power struct {
	// Period is the one whose routes hold, or [NoPeriod].
	Period int
	// Sleeping lists, in order, the period's links that do so.
	Sleeping []int
	// Failed is for [NoPeriod]. It lists, in order, the links that have failed, or that an earlier plan has yet to wake.
	Failed []int
	// Epoch tells labels from those of the plan before, so that switches can hold both.
	Epoch bool
}

// Excluded returns, in order, the links that no path may cross.
func (p Power) Excluded() []int {
	if p.Period == NoPeriod {
		return p.Failed
	}
	return p.Sleeping
}

// SameRoutes reports whether two powers differ in their epoch at most.
func (p Power) SameRoutes(other Power) bool {
	return p.Period == other.Period && slices.Equal(p.Excluded(), other.Excluded())
}

// NoPeriod stands for routes that keep to no energy plan.
const NoPeriod = -1

// Power returns what a period asks for.
func (d *Day) Power(period int) Power {
	return Power{Period: period, Sleeping: d.Periods[period].Sleeping}
}

var energyMethods = map[string]energy.Method{
	"": energy.Best, "best": energy.Best, "paper": energy.Paper, "ilp-default": energy.ILPDefault, "ilp-multi": energy.ILPMulti,
}

func checkEnergy(o *api.EnergyOptions, scheme Scheme) error {
	_, knownMethod := energyMethods[o.GetMethod()]
	switch {
	case o == nil:
		return nil
	case scheme == PortStack || scheme == Auto:
		return fmt.Errorf("--energy needs --scheme labels, wildcard or perhop, not %s", scheme)
	case o.GetArcs() && scheme == Labels:
		return errors.New("labels use both directions of a link: --sleep arcs needs --scheme wildcard or perhop")
	case !knownMethod:
		return fmt.Errorf("there is no energy method %q: use best, paper, ilp-default or ilp-multi", o.GetMethod())
	case !(o.GetCeiling() >= 0 && o.GetCeiling() <= 1):
		return errors.New("--ceiling is a share of the capacity, above 0 and at most 1")
	case o.GetMaxStretch() != 0 && !(o.GetMaxStretch() >= 1), !(o.GetMaxDelayMs() >= 0), !(o.GetLoadUnit() >= 0):
		return errors.New("--max-stretch must be at least 1, and --max-delay and --load-unit not negative")
	}
	return nil
}

// planDay finds what may sleep.
func planDay(ctx context.Context, layout *level0.Layout, opt Options) (*Day, error) {
	if old := opt.Previous; old != nil && proto.Equal(old.Options, opt.PlanOptions) && old.Day.suits(layout) {
		return old.Day, nil
	}
	f, o, scheme := layout.Fabric, opt.GetEnergy(), schemeOf(opt.PlanOptions)
	day := &Day{layout: layout}
	var demands [][]fabric.Demand
	for _, period := range append(slices.Clone(f.Schedule), fabric.Period{Scale: 1})[:max(1, len(f.Schedule))] {
		if len(period.Demands) == 0 {
			all, err := layout.ListDemands(cmp.Or(opt.GetUnitLoad(), 1))
			if err != nil {
				return nil, err
			}
			period.Demands = all
		}
		period.Demands = slices.Clone(period.Demands)
		for i := range period.Demands {
			period.Demands[i].Load *= period.Scale
		}
		day.Periods, demands = append(day.Periods, Period{Period: period}), append(demands, period.Demands)
	}
	var compressor compress.Method
	if scheme == Wildcard {
		compressor = compress.Method(opt.GetMethod())
	}
	results, err := energy.PlanDay(ctx, f, demands, energy.Options{
		Arcs: o.GetArcs(), Ceiling: o.GetCeiling(), Survive: o.GetSurvive(),
		MaxStretch: o.GetMaxStretch(), MaxDelay: time.Duration(o.GetMaxDelayMs() * float64(time.Millisecond)),
		ShortestOnly: scheme == Labels, NoCompression: scheme == PerHop || opt.GetCompress() == "never",
		Compressor: compressor,
		Reserved:   layout.Reserved,
		Method:     energyMethods[o.GetMethod()], TimeLimit: time.Duration(o.GetTimeLimitMs()) * time.Millisecond, LP: opt.LP,
		Seed: opt.GetSeed(), Progress: func(done float64) { opt.Progress("choosing links to sleep", done) },
	})
	if unfit, ok := errors.AsType[*energy.UnfitError](err); ok {
		return nil, cmp.Or(ctx.Err(), explainUnfit(f, scheme, day.Periods[unfit.Period].Period, unfit))
	}
	if err != nil {
		return nil, cmp.Or(ctx.Err(), explainEnergy(err))
	}
	for i, result := range results {
		day.Periods[i].Result = result
		for link := range f.Links {
			if result.Asleep[2*link] && result.Asleep[2*link+1] {
				day.Periods[i].Sleeping = append(day.Periods[i].Sleeping, link)
			}
		}
	}
	return day, nil
}

func explainEnergy(err error) error {
	if errors.Is(err, energy.ErrBadOptions) {
		return fmt.Errorf("%w: %w", ErrOptions, err)
	}
	return fmt.Errorf("the fabric %w whole: %w", ErrImpossible, err)
}

// choosePeriod returns the period with a name or, for none, the one that needs the most links.
func (d *Day) choosePeriod(name string) (int, error) {
	chosen := 0
	for i, period := range d.Periods {
		if name != "" && period.Name == name {
			return i, nil
		}
		if period.Routed.AwakeArcs > d.Periods[chosen].Routed.AwakeArcs {
			chosen = i
		}
	}
	if name != "" {
		return 0, fmt.Errorf("%w: the schedule has no period %q", ErrOptions, name)
	}
	return chosen, nil
}

// cabling says which links the plan may route over, and flood over. Broadcast keeps to the links that
// never sleep, so that its tree stays as it is while others sleep and wake, unless one has failed.
func (p *Plan) cabling(opt Options) level0.Cabling {
	c := level0.Cabling{Unused: p.Power.Excluded(), NoFlood: p.Power.Excluded()}
	if p.Day != nil && !opt.GetEnergy().GetArcs() && len(p.Power.Failed) == 0 {
		c.NoFlood = nil
		for _, period := range p.Day.Periods {
			c.NoFlood = append(c.NoFlood, period.Sleeping...)
		}
	}
	if opt.GetEnergy().GetArcs() {
		c.NoFlood = nil
	}
	return c
}

// period returns the period whose routes hold, or nil.
func (p *Plan) period() *Period {
	if p.Day == nil || p.Power.Period == NoPeriod {
		return nil
	}
	return &p.Day.Periods[p.Power.Period]
}
