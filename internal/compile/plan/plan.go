// Package plan takes a fabric to verified rules by the chosen scheme, and presents the result: as
// figures, as files, and as the trace of a frame.
package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/labels"
	"github.com/tinyfib/tinyfib/wildcard"
)

// Level 0 is written alike for every host and peer, so only so much of it is verified: for a plan that no
// one is going to install, and for one that is.
const sampledPeerings, livePeerings = 50_000, 250_000

// ErrImpossible is wrapped by the errors of input that is understood but cannot be planned whole.
var ErrImpossible = level0.ErrImpossible

// ErrOptions is wrapped by the errors of options that do not suit the fabric.
var ErrOptions = errors.New("bad options")

// Options steer [Compile].
type Options struct {
	*api.PlanOptions
	// Past is the history of the plan that this one replaces. Previous is an earlier plan, whose labels and energy plan
	// spare the search where they suit. Either may be nil.
	Past     *level0.History
	Previous *Plan
	// Period names the period of an energy plan whose rules are wanted; the default is the one with the
	// most links awake. If Power is set, it says instead which links to do without.
	Period string
	Power  func(day *Day) Power
	// LP, if set, gets the integer program of an energy plan.
	LP io.Writer
	// Unrouted does not try whether the demands fit, under a scheme that routes by flow.
	Unrouted bool
	// MaxPeerings, if set, has more of level 0 verified, and refuses a fabric that has more.
	MaxPeerings int
	// Progress, if set, is told what is being done and how much of it is, from 0 to 1.
	Progress func(step string, done float64)
}

// rules is what every scheme gives.
type rules interface {
	Table(fabric.NodeID) []flow.Rule
	Pipeline(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline
	Demands() (all, routed int)
	Unrouted() iter.Seq2[fabric.Demand, level0.Lack]
	Routes() iter.Seq[level0.Route]
	Loads() (byArc []float64, estimated bool)
	History() *level0.History
	Level0() *level0.Plan
	Verify(ctx context.Context, peerings int, progress func(done float64)) error
}

// Plan is a fabric with verified rules.
type Plan struct {
	rules
	Fabric   *fabric.Fabric
	Summary  Summary
	Warnings []string
	// Options are those that give this plan; their scheme is never [Auto].
	Options *api.PlanOptions

	// Trials has the schemes that this one was chosen from, if the choice was left open.
	Trials []Trial

	// Day is nil without an energy plan.
	Day   *Day
	Power Power

	// unrouted is the plan before any demand was routed, if its scheme routes by flow.
	unrouted *perflow.Plan
}

// Compile plans and verifies a valid fabric. Ask [Summary.Shortfall] whether the plan is whole.
func Compile(ctx context.Context, f *fabric.Fabric, opt Options) (*Plan, error) {
	if err := CheckOptions(opt.PlanOptions); err != nil {
		return nil, err
	}
	scheme := schemeOf(opt.PlanOptions)
	if scheme == Auto {
		return choose(ctx, f, opt)
	}
	if len(f.Waypoints) > 0 && scheme != PortStack {
		return nil, fmt.Errorf("waypoints %w under scheme %s: they need --scheme portstack", ErrImpossible, scheme)
	}
	if err := checkSegments(f, scheme, opt.PlanOptions); err != nil {
		return nil, err
	}
	if opt.Progress == nil {
		opt.Progress = func(string, float64) {}
	}
	p := &Plan{Fabric: f, Options: opt.PlanOptions, Power: Power{Period: NoPeriod}}
	layout := level0.NewLayout(f, level0.Cabling{})
	if peerings := layout.Peerings(); opt.MaxPeerings > 0 && peerings > opt.MaxPeerings {
		return nil, fmt.Errorf("%w: the hosts would know %d peers between them, and the limit is %d: split the endpoints into smaller networks",
			ErrImpossible, peerings, opt.MaxPeerings)
	}
	var err error
	if opt.GetEnergy() != nil {
		p.Day, err = planDay(ctx, layout, opt)
		if err != nil {
			return nil, err
		}
		period, err := p.Day.choosePeriod(opt.Period)
		if err != nil {
			return nil, err
		}
		p.Power = p.Day.Power(period)
	}
	if opt.Power != nil {
		p.Power = opt.Power(p.Day)
	}
	err = p.build(ctx, opt)
	if err == nil && opt.GetEnergy().GetSurvive() {
		p.warnOfBridges()
	}
	return p, err
}

// WithPower returns the live plan of the same fabric that does without other links. Of the options,
// only Past, Previous and MaxPeerings count.
func (p *Plan) WithPower(ctx context.Context, power Power, opt Options) (*Plan, error) {
	next := &Plan{Fabric: p.Fabric, Options: p.Options, Day: p.Day, Power: power}
	return next, next.build(ctx, Options{
		PlanOptions: p.Options, Past: opt.Past, MaxPeerings: opt.MaxPeerings, Previous: cmp.Or(opt.Previous, p),
		Unrouted: true, Progress: func(string, float64) {},
	})
}

// build makes and verifies the rules.
func (p *Plan) build(ctx context.Context, opt Options) (err error) {
	p.Summary.Scheme = schemeOf(opt.PlanOptions)
	if p.Summary.Scheme == Labels {
		err = p.assignLabels(ctx, opt)
	} else {
		err = p.routeFlows(ctx, opt)
	}
	if err != nil {
		return err
	}
	if err := p.Verify(ctx, cmp.Or(min(opt.MaxPeerings, livePeerings), sampledPeerings), func(done float64) { opt.Progress("verifying", done) }); err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("%w: the verifier refused the rules, which is a fault in tinyfib: %w", ErrImpossible, err))
	}
	p.summarise()
	p.summariseEnergy()
	return nil
}

func (p *Plan) assignLabels(ctx context.Context, opt Options) error {
	options := labels.Options{
		Method: labels.Method(opt.GetMethod()), Paths: int(opt.GetPaths()), Spread: opt.GetSpread(),
		Seed: opt.GetSeed(), WithinCapacity: opt.GetWithinCapacity(), UnitLoad: opt.GetUnitLoad(),
		Progress: func(done float64) { opt.Progress("assigning labels", done) },
	}
	without := p.cabling(opt)
	options.Unused, options.NoFlood, options.Epoch = without.Unused, without.NoFlood, p.Power.Epoch
	if period := p.period(); period != nil {
		options.Demands, options.Ports = period.Demands, make([][]fabric.Port, len(period.Paths))
		for i, path := range period.Paths {
			for _, hop := range path {
				options.Ports[i] = append(options.Ports[i], hop.Port)
			}
		}
	}
	// With every link awake, no more can be done about a demand that is too large.
	options.WithinCapacity = options.WithinCapacity && p.Day == nil
	if opt.Previous != nil {
		options.Reuse, _ = opt.Previous.rules.(*labels.Plan)
	}
	labelled, err := labels.Assign(ctx, p.Fabric, options, opt.Past)
	if err != nil {
		return err
	}
	p.rules, p.Warnings = labelled, labelled.Warnings()
	s := &p.Summary
	s.Construction, s.MeanStretch, s.MaxStretch = labelled.Construction(), 1, 1
	// Labels take shortest paths, but only over the links that are awake.
	s.PeakLoad, s.PeakUtilisation = labelled.PeakLoad(), labelled.PeakUtilisation()
	return nil
}

func (p *Plan) routeFlows(ctx context.Context, opt Options) (err error) {
	options := routerOptions(opt.PlanOptions)
	options.NoFlood = p.cabling(opt).NoFlood
	p.unrouted, err = perflow.Assign(p.Fabric, options, opt.Past)
	if err != nil || opt.Unrouted {
		p.rules = p.unrouted
		return err
	}
	var routed *perflow.Plan
	if progress := func(done float64) { opt.Progress("routing", done) }; p.Day != nil {
		// A running fabric may begin with its links awake, but it is the periods that must fit.
		period := cmp.Or(p.period(), &p.Day.Periods[0])
		routed, err = p.unrouted.RouteOn(ctx, period.Demands, period.Paths)
	} else {
		routed, err = p.unrouted.Route(ctx, progress)
	}
	if err != nil {
		return err
	}
	stats, s := routed.Stats(), &p.Summary
	p.rules, s.MeanStretch, s.MaxStretch, s.Compressions = routed, stats.MeanStretch, stats.MaxStretch, stats.Compressions
	s.PeakLoad = stats.PeakLoad
	// The unit demands of all pairs have no unit that a file's capacities could share.
	if len(p.Fabric.Demands) > 0 || opt.GetWithinCapacity() || p.Day != nil {
		s.PeakUtilisation = stats.PeakUtilisation
	}
	if s.PeakUtilisation > 1 && !opt.GetWithinCapacity() {
		p.Warnings = append(p.Warnings, fmt.Sprintf("the demands load the busiest link to %.0f%% of its capacity", 100*s.PeakUtilisation))
	}
	return nil
}

// Planned returns the demands of the period whose routes hold, with their paths.
func (p *Plan) Planned() ([]fabric.Demand, [][]wildcard.Hop) {
	if period := p.period(); period != nil {
		return period.Demands, period.Paths
	}
	return nil, nil
}

// GoLive forgets the routes of a scheme that routes by flow, which have shown that the demands fit, and
// returns the traffic that takes their place. Under another scheme it returns nil.
func (p *Plan) GoLive() *perflow.Traffic {
	if p.unrouted == nil {
		return nil
	}
	p.rules = p.unrouted
	for node, rules := range p.Summary.Rules {
		if rules > 0 {
			p.Summary.Rules[node] = len(p.Table(fabric.NodeID(node)))
		}
	}
	return p.unrouted.NewTraffic()
}
