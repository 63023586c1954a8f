package planner

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// maxPeerings bounds level 0: the sum, over all hosts, of the endpoints in the host's networks.
const maxPeerings = 20_000_000

// compile plans a valid fabric. It fails unless the plan is verified, and whole but for what failed links cut
// off. One that was stored has been accepted before, and need only fit the tables.
func (s *server) compile(ctx context.Context, f *fabric.Fabric, opt plan.Options, progress storedProgress, stored bool) (*applied, []string, error) {
	if opt.GetEnergy().GetArcs() {
		return nil, nil, errors.New("an interface cannot be down in one direction: --sleep arcs is for planning only")
	}
	opt.MaxPeerings, opt.Power = maxPeerings, func(day *plan.Day) plan.Power { return progress.in(f, day) }
	compiled, err := plan.Compile(ctx, f, opt)
	if err == nil {
		err = shortfall(ctx, compiled, stored)
	}
	// The links that are unused now may not suit this fabric.
	if errors.Is(err, plan.ErrImpossible) && len(progress.Unused) > 0 {
		progress.Period, progress.Unused, progress.Asleep, progress.Epoch = plan.NoPeriod, nil, nil, !progress.Epoch
		return s.compile(ctx, f, opt, progress, stored)
	}
	if err != nil {
		return nil, nil, err
	}
	a := &applied{
		Plan: compiled, options: compiled.Options, names: rpc.NewEndpointReader(f), plugs: cabling.New(f), dynamic: make([]bool, len(f.Endpoints)),
		asleep: betweenSwitches(f, linksNamed(f, progress.Asleep)), avoided: linksNamed(f, progress.Avoided),
		keptAwake: progress.KeptAwake && compiled.Day != nil, clearing: progress.Clearing,
	}
	if routes := compiled.GoLive(); routes != nil {
		a.traffic = newTraffic(s, a, routes)
	}
	if err := a.setPlan(compiled); err != nil {
		return nil, nil, err
	}
	a.growFrom(progress.Branches)
	return a, slices.Concat(compiled.Warnings, a.loadWarnings()), a.checkSleep(ctx)
}

// shortfall does not hold against a plan of labels the pairs that only failed links cut off.
func shortfall(ctx context.Context, p *plan.Plan, stored bool) error {
	err := p.Summary.Shortfall()
	switch {
	case err == nil || len(p.Summary.Overfull) > 0 || p.Summary.Scheme != plan.Labels:
		return err
	case stored:
		return nil
	case len(p.Power.Unused) == 0 || p.Power.Period != plan.NoPeriod:
		return err
	}
	mended, err := p.WithPower(ctx, plan.Power{Period: plan.NoPeriod}, plan.Options{})
	if err != nil {
		return err
	}
	return mended.Summary.Shortfall()
}

// succeed plans a valid fabric to take the place of one at rest, which may be nil.
func (s *server) succeed(ctx context.Context, before *applied, f *fabric.Fabric, options *api.PlanOptions) (*applied, []string, error) {
	opt := plan.Options{PlanOptions: options}
	if before != nil {
		opt.Past, opt.Previous = before.History(), before.Plan
	}
	next, warnings, err := s.compile(ctx, f, opt, before.progress(), false)
	if err != nil {
		return nil, nil, err
	}
	if err := s.checkRemoteSwitches(next); err != nil {
		return nil, nil, err
	}
	next.clearing = next.clearing || before != nil && before.Summary.Scheme != next.Summary.Scheme
	lossy, err := next.leaveEpoch(ctx, before, opt.Past)
	return next, append(warnings, lossy...), err
}

// checkRemoteSwitches refuses what a switch with plain OpenFlow would, before the old rules are gone.
func (s *server) checkRemoteSwitches(next *applied) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, node := range next.Fabric.Nodes {
		if s.reports[node.Name].GetDatapath() != rpc.RemoteDatapath {
			continue
		}
		if next.Summary.Scheme == plan.PortStack {
			return fmt.Errorf("%w: %s is a remote switch, which cannot shift a VID: use another scheme than portstack", plan.ErrImpossible, node.Name)
		}
		if local := next.hosts.Local(fabric.NodeID(id)); len(local) > 0 {
			return fmt.Errorf("%w: %s is a remote switch, which cannot serve the endpoint %s: give it a host", plan.ErrImpossible, node.Name, next.Fabric.Endpoints[local[0]].Name)
		}
	}
	return nil
}
