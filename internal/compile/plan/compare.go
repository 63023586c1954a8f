package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
)

// Trial is how one scheme does on a fabric.
type Trial struct {
	Summary
	Fits bool `json:"fits"`
	// Problem says why it does not.
	Problem string  `json:"problem,omitempty"`
	Seconds float64 `json:"seconds"`
	// Needs is what the scheme asks of the switches.
	Needs string `json:"needs"`
}

type candidate struct {
	scheme Scheme
	needs  string
}

// candidates are in the order of preference among equals: what asks least of switches and planner first.
var candidates = []candidate{
	{Labels, "masked match on the destination MAC"},
	{Wildcard, "masked match on both MACs; rule changes for new flows"},
	{PortStack, "masked match on the VID, and push, shift and pop; rule changes on contact switches for new flows"},
	{PerHop, "masked match on both MACs; a rule change on every hop for each new flow"},
}

// optionsFor keeps those of the options that a scheme has a use for.
func optionsFor(scheme Scheme, o *api.PlanOptions) *api.PlanOptions {
	kept := &api.PlanOptions{Scheme: string(scheme), Seed: o.GetSeed(), WithinCapacity: o.GetWithinCapacity(), UnitLoad: o.GetUnitLoad()}
	if scheme == Labels {
		kept.Paths, kept.Spread = o.GetPaths(), o.GetSpread()
		return kept
	}
	kept.IdleTimeoutMs = o.GetIdleTimeoutMs()
	if scheme != PortStack && o != nil {
		kept.Alpha, kept.Beta = o.Alpha, o.Beta
	}
	if scheme == Wildcard {
		kept.Compress, kept.Threshold, kept.NoPrefixes = o.GetCompress(), o.GetThreshold(), o.GetNoPrefixes()
	}
	return kept
}

// Compare plans a fabric by every scheme. It also returns the plan that fits with the smallest largest
// table, or else the one that comes nearest to fitting, or nil if no scheme gives any.
func Compare(ctx context.Context, f *fabric.Fabric, opt Options) (trials []Trial, best *Plan, err error) {
	for _, c := range candidates {
		trial, p, err := c.try(ctx, f, opt)
		if err != nil {
			return nil, nil, err
		}
		if p != nil && (best == nil || p.Summary.compare(best.Summary) < 0) {
			best = p
		}
		trials = append(trials, trial)
	}
	return trials, best, nil
}

// Trial returns the plan's own figures.
func (p *Plan) Trial() Trial {
	return candidates[slices.IndexFunc(candidates, func(c candidate) bool { return c.scheme == p.Summary.Scheme })].trial(p.Summary)
}

// Rivals returns the plan's own figures among those of the other schemes, which keep every link awake.
func (p *Plan) Rivals(ctx context.Context, progress func(step string, done float64)) (trials []Trial, err error) {
	for _, c := range candidates {
		trial := p.Trial()
		if c.scheme != p.Summary.Scheme {
			trial, _, err = c.try(ctx, p.Fabric, Options{PlanOptions: p.Options, Progress: progress})
			if err != nil {
				return nil, err
			}
		}
		trials = append(trials, trial)
	}
	return trials, nil
}

// try returns no plan if the scheme gives none.
func (c candidate) try(ctx context.Context, f *fabric.Fabric, opt Options) (Trial, *Plan, error) {
	opt.PlanOptions = optionsFor(c.scheme, opt.PlanOptions)
	if progress := opt.Progress; progress != nil {
		opt.Progress = func(step string, done float64) { progress(string(c.scheme)+": "+step, done) }
	}
	began := time.Now()
	p, err := Compile(ctx, f, opt)
	switch seconds := time.Since(began).Seconds(); {
	case errors.Is(err, ErrImpossible):
		return Trial{Summary: Summary{Scheme: c.scheme}, Problem: err.Error(), Seconds: seconds, Needs: c.needs}, nil, nil
	case err != nil:
		return Trial{}, nil, err
	default:
		trial := c.trial(p.Summary)
		trial.Seconds = seconds
		return trial, p, nil
	}
}

func (c candidate) trial(s Summary) Trial {
	return Trial{Summary: s, Fits: s.problem() == "", Problem: s.problem(), Needs: c.needs}
}

// compare ranks what fits first, and then by the largest table, and by all rules.
func (s Summary) compare(other Summary) int {
	return cmp.Or(
		cmp.Compare(min(s.overfull, 1), min(other.overfull, 1)), cmp.Compare(other.Routed, s.Routed),
		cmp.Compare(s.MaxRules, other.MaxRules), cmp.Compare(s.TotalRules, other.TotalRules))
}

// problem is [Summary.Shortfall] in one line.
func (s Summary) problem() string {
	switch {
	case s.overfull > 0:
		return s.Overfull[0].String()
	case s.Routed < s.Demands:
		return fmt.Sprintf("%d of %d demands have no route", s.Demands-s.Routed, s.Demands)
	}
	return ""
}

// choose is [Compile] for [Auto].
func choose(ctx context.Context, f *fabric.Fabric, opt Options) (*Plan, error) {
	trials, best, err := Compare(ctx, f, opt)
	if err != nil {
		return nil, err
	}
	var others []string
	for _, trial := range trials {
		switch {
		case best != nil && trial.Scheme == best.Summary.Scheme:
		case trial.Fits:
			others = append(others, fmt.Sprintf("%s needs %d, and %d in all", trial.Scheme, trial.MaxRules, trial.TotalRules))
		default:
			others = append(others, fmt.Sprintf("%s does not fit: %s", trial.Scheme, trial.Problem))
		}
	}
	if best == nil {
		return nil, fmt.Errorf("the fabric %w by any scheme: %s", ErrImpossible, strings.Join(others, "; "))
	}
	s := &best.Summary
	verdict := fmt.Sprintf("%s fits with the fewest rules: at most %d on a switch, and %d in all", s.Scheme, s.MaxRules, s.TotalRules)
	if s.problem() != "" {
		verdict = fmt.Sprintf("no scheme fits, and %s comes nearest", s.Scheme)
	}
	s.Reason, best.Trials = verdict+"; "+strings.Join(others, "; "), trials
	return best, nil
}
