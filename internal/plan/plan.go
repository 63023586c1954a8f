// Package plan takes a fabric to verified rules by the chosen scheme, and presents the result: as
// figures, as files, and as the trace of a frame.
package plan

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/perflow"
	"github.com/tinyfib/tinyfib/labels"
)

// sampledPeerings is how much of level 0 is verified for a plan that no one is going to install.
const sampledPeerings = 50_000

// ErrImpossible is wrapped by the errors of input that is understood but cannot be planned whole.
var ErrImpossible = level0.ErrImpossible

// Options steer [Compile].
type Options struct {
	*api.PlanOptions
	// Past is the history of the plan that this one replaces, and Previous that plan; either may be nil.
	Past     *level0.History
	Previous *Plan
	// MaxPeerings, if set, has all of level 0 verified, and refuses a fabric that has more.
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
	History() *level0.History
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
	if opt.Progress == nil {
		opt.Progress = func(string, float64) {}
	}
	peerings := sampledPeerings
	if opt.MaxPeerings > 0 {
		if peerings = level0.NewLayout(f).Peerings(); peerings > opt.MaxPeerings {
			return nil, fmt.Errorf("%w: the hosts would know %d peers between them, and the limit is %d: split the endpoints into smaller networks",
				ErrImpossible, peerings, opt.MaxPeerings)
		}
	}
	p := &Plan{Fabric: f, Options: opt.PlanOptions, Summary: Summary{Scheme: scheme}}
	assign := p.routeFlows
	if p.Summary.Scheme == Labels {
		assign = p.assignLabels
	}
	if err := assign(ctx, opt); err != nil {
		return nil, err
	}
	if err := p.Verify(ctx, peerings, func(done float64) { opt.Progress("verifying", done) }); err != nil {
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("%w: the verifier refused the rules, which is a fault in tinyfib: %w", ErrImpossible, err))
	}
	p.summarise()
	return p, nil
}

func (p *Plan) assignLabels(ctx context.Context, opt Options) error {
	options := labels.Options{
		Method: labels.Method(opt.GetMethod()), Paths: int(opt.GetPaths()), Spread: opt.GetSpread(),
		Seed: opt.GetSeed(), WithinCapacity: opt.GetWithinCapacity(), UnitLoad: opt.GetUnitLoad(),
		Progress: func(done float64) { opt.Progress("assigning labels", done) },
	}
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
	s.PeakLoad, s.PeakUtilisation = labelled.PeakLoad(), labelled.PeakUtilisation()
	return nil
}

func (p *Plan) routeFlows(ctx context.Context, opt Options) (err error) {
	if p.unrouted, err = perflow.Assign(p.Fabric, routerOptions(opt.PlanOptions), opt.Past); err != nil {
		return err
	}
	routed, err := p.unrouted.Route(ctx, func(done float64) { opt.Progress("routing", done) })
	if err != nil {
		return err
	}
	stats, s := routed.Stats(), &p.Summary
	p.rules, s.MeanStretch, s.MaxStretch, s.Compressions = routed, stats.MeanStretch, stats.MaxStretch, stats.Compressions
	s.PeakLoad = stats.PeakLoad
	// The unit demands of all pairs have no unit that a file's capacities could share.
	if len(p.Fabric.Demands) > 0 || opt.GetWithinCapacity() {
		s.PeakUtilisation = stats.PeakUtilisation
	}
	if s.PeakUtilisation > 1 && !opt.GetWithinCapacity() {
		p.Warnings = append(p.Warnings, fmt.Sprintf("the demands load the busiest link to %.0f%% of its capacity", 100*s.PeakUtilisation))
	}
	return nil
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
