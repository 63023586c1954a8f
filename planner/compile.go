package planner

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/scheduler"
)

// maxPeerings bounds level 0: the sum, over all hosts, of the endpoints in the host's networks.
const maxPeerings = 20_000_000

// compile plans a valid fabric. It fails unless the plan is verified, and whole but for what failed links cut
// off. One that was stored has been accepted before, and need only fit the tables.
func (s *server) compile(ctx context.Context, f *fabric.Fabric, opt plan.Options, progress storedProgress, stored bool) (*applied, []string, error) {
	if opt.GetEnergy().GetArcs() {
		return nil, nil, errors.New("an interface cannot be down in one direction: --sleep arcs is for planning only")
	}
	opt.MaxPeerings = maxPeerings
	opt.Power = func(day *plan.Day) plan.Power { return progress.in(f, day) }
	compiled, err := plan.Compile(ctx, f, opt)
	if err == nil {
		err = shortfall(ctx, compiled, stored)
	}
	// The links that are unused now may not suit this fabric.
	if errors.Is(err, plan.ErrImpossible) && len(progress.Unused) > 0 {
		progress.Period, progress.Unused, progress.Asleep = plan.NoPeriod, nil, nil
		if stored {
			progress.Epoch = !progress.Epoch // no rollout will do so
		}
		return s.compile(ctx, f, opt, progress, stored)
	}
	if err != nil {
		return nil, nil, err
	}
	a := &applied{
		names: rpc.NewEndpointReader(f), plugs: cabling.New(f), linkIndex: indexLinks(f), dynamic: make([]bool, len(f.Endpoints)),
		flows:  scheduler.New(compiled, s, s.store, s.log),
		asleep: betweenSwitches(f, linksNamed(f, progress.Asleep)), avoided: linksNamed(f, progress.Avoided),
		keptAwake: progress.KeptAwake && compiled.Day != nil, partition: newPartition(f, linksNamed(f, progress.Severed)),
		retiring: progress.Retiring, fences: progress.Fences,
	}
	if progress.Clearing {
		a.scheme = rollout.Clearing
	}
	if err := a.setPlan(compiled); err != nil {
		return nil, nil, err
	}
	a.growFrom(progress.Branches)
	if opt.Previous == nil || opt.Previous.Day != a.Day {
		err = a.checkSleep(ctx)
	}
	return a, slices.Concat(compiled.Warnings, a.loadWarnings()), err
}

// shortfall does not hold against a plan of labels the pairs that only failed links cut off.
func shortfall(ctx context.Context, p *plan.Plan, stored bool) error {
	err := p.Summary.Shortfall()
	switch {
	case err == nil || len(p.Summary.Overfull) > 0 || p.Summary.Scheme != plan.Labels:
		return err
	case stored:
		return nil
	case len(p.Power.Failed) == 0:
		return err
	}
	whole, err := p.WithPower(ctx, plan.Power{Period: plan.NoPeriod}, plan.Options{})
	if err != nil {
		return err
	}
	return whole.Summary.Shortfall()
}

// compileNext plans a valid fabric to take the place of another, which may be nil. The result begins a change of
// scheme or of paths if it needs one.
func (s *server) compileNext(ctx context.Context, before *applied, f *fabric.Fabric, opt plan.Options) (*applied, []string, error) {
	next, warnings, err := s.compile(ctx, f, opt, before.ownProgress(), false)
	if err != nil || before == nil {
		return next, warnings, err
	}
	if before.Summary.Scheme != next.Summary.Scheme {
		next.scheme = rollout.Clearing
	}
	next.fences = next.fences.Remove(slices.DeleteFunc(before.nodeNames(), next.has))
	next.fences = next.fences.Admit(slices.DeleteFunc(next.nodeNames(), before.has), func(node string) bool { return next.has(node) || before.has(node) })
	lossy, err := next.leaveEpoch(ctx, before, opt.Past)
	return next, append(warnings, lossy...), err
}

// checkAgents refuses what some nodes' agents would, before the old rules are gone.
func (s *server) checkAgents(next *applied, nodes []string) error {
	missing := map[string][]flow.Feature{}
	s.mu.Lock()
	remote := slices.DeleteFunc(slices.Clone(nodes), func(node string) bool { return s.reports[node].GetDatapath() != rpc.RemoteDatapath })
	for _, node := range nodes {
		if own := s.sessions[node]; own != nil && len(own.missing) > 0 {
			missing[node] = own.missing
		}
	}
	s.mu.Unlock()
	for _, node := range remote {
		if err := next.checkRemoteSwitch(node); err != nil {
			return err
		}
	}
	return checkAgentFeatures(next, missing)
}

// checkRemoteSwitch is for a switch with plain OpenFlow.
func (a *applied) checkRemoteSwitch(name string) error {
	node, known := a.node(name)
	switch {
	case !known:
	case a.Summary.Scheme == plan.PortStack:
		return fmt.Errorf("%w: %s is a remote switch, which cannot shift a VID: use another scheme than portstack", plan.ErrImpossible, name)
	case slices.ContainsFunc(a.plugs[node], a.hosts.EntersPlain):
		return fmt.Errorf("%w: %s is a remote switch, which cannot announce labels to a plain one: run an agent on it, or put a programmed switch between them", plan.ErrImpossible, name)
	case len(a.hosts.Local(node)) > 0:
		endpoint := a.Fabric.Endpoints[a.hosts.Local(node)[0]].Name
		return fmt.Errorf("%w: %s is a remote switch, which cannot serve the endpoint %s: give it a host", plan.ErrImpossible, name, endpoint)
	}
	return nil
}
