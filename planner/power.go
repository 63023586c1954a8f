package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// governor decides which links are used. Its fields are guarded by the server's mutex.
type governor struct {
	// alarm is why the links are kept awake for a while, and busy the traffic that keeps them so.
	alarm      string
	alarmUntil time.Time
	busy       float64
	// entering is the bits per second that each node last got from hosts.
	entering map[string]float64

	phase rollout.SleepPhase
	// woken names the links that are being set up since wokenAt.
	woken   []string
	wokenAt time.Time
	// planning is nil unless paths are being compiled.
	planning *planning
	// replanned is when that last began, and retry spaces it out after an error.
	replanned time.Time
	retry     wait.Backoff
	// hopeless is a power that could not be planned for a fabric.
	hopeless    plan.Power
	hopelessFor *fabric.Fabric
}

// planning is a compile that runs beside the control loop.
type planning struct {
	repairs bool
	cancel  context.CancelFunc
}

// desiredLinksLocked returns the links that the leading fabric should do without, and why if those are not its period's.
func (s *server) desiredLinksLocked(a *applied) (desired rollout.Links, why string) {
	if !s.isAssessedLocked() {
		return a.links(), ""
	}
	var laggards []string
	if a.Day != nil {
		laggards = s.laggardsLocked(a)
	}
	eitherEnd := func(holds func(node string) bool) func(link int) bool {
		return func(link int) bool {
			return holds(a.name(a.Fabric.Links[link].A.Node)) || holds(a.name(a.Fabric.Links[link].B.Node))
		}
	}
	isUnheard := func(node string) bool { return s.reports[node] == nil && !a.isAgentless(node) }
	desired, reason := a.links().Desired(rollout.LinkObservations{
		Day: a.Day, ByFlow: a.byFlow(), Failed: betweenSwitches(a.Fabric, s.faults.failed), Stranded: s.faults.stranded,
		Unheard: eitherEnd(isUnheard), Late: eitherEnd(func(node string) bool { return slices.Contains(laggards, node) }),
		LaggardUnheard: slices.ContainsFunc(laggards, isUnheard),
		KeptAwake:      s.current.applied.keptAwake, Alarmed: time.Now().Before(s.power.alarmUntil),
	}, time.Now())
	switch reason {
	case rollout.LinkFailed:
		link := a.Fabric.Links[desired.Failed[0]]
		why = fmt.Sprintf("the link between %s and %s has failed", a.name(link.A.Node), a.name(link.B.Node))
	case rollout.KeptAwake:
		why = "`tinyfib energy wake` was run"
	case rollout.Alarmed:
		why = s.power.alarm
	case rollout.NotAllHeard:
		why = "not every node has reported"
	case rollout.NoReason:
	}
	return desired, why
}

// needsRerouting reports whether frames are lost until the fabric has paths that suit some links.
func (a *applied) needsRerouting(desired rollout.Links) bool {
	rejoins := a.isSplit() && !desired.SameRoutes(a.Power)
	return desired.Repairs(a.links()) || rejoins
}

// isPowerSettledLocked reports whether no change of the links in use is under way or due.
func (s *server) isPowerSettledLocked(a *applied) bool {
	if a.isChangingPaths() || s.power.phase == rollout.Waking || s.power.planning != nil {
		return false
	}
	desired, _ := s.desiredLinksLocked(a)
	return desired.Equal(a.links()) || s.power.hopelessFor == a.Fabric && desired.SameRoutes(s.power.hopeless)
}

// stepPower returns the fabric with other links asleep, or nil. It has new paths compiled beside the control loop.
func (s *server) stepPower(ctx context.Context, a *applied) *applied {
	flowsMoved := a.flows.HasMoved()
	s.mu.Lock()
	defer s.mu.Unlock()
	g := &s.power
	// Waking takes no epoch, and a rollout may hold for days.
	if a.isChangingPaths() && !a.isHolding() || !s.isAssessedLocked() || s.isPowerSettledLocked(a) {
		return nil
	}
	held, response := a.links(), rollout.Reroute
	desired, why := s.desiredLinksLocked(a)
	if held.AroundFailure() && !desired.Repairs(held) {
		response = rollout.Recover
	}
	if response.Phase(s.faults.burst, g.replanned, time.Now()) == rollout.Gathering {
		return nil
	}
	if g.planning != nil {
		if desired.Repairs(held) && !g.planning.repairs {
			g.planning.cancel()
		}
		return nil
	}
	o := rollout.SleepObservations{Progress: s.observeProgressLocked(a), SinceWoken: time.Since(g.wokenAt)}
	o.FlowsRemain = a.byFlow() && (!flowsMoved || o.Stalled < rollout.DrainTime)
	o.Dark = slices.ContainsFunc(linksNamed(a.Fabric, g.woken), func(link int) bool { return s.faults.links[link] == flow.Failed })
	var links rollout.Links
	g.phase, links = g.phase.Step(held, desired, o)
	switch {
	case links.Equal(held), a.isHolding() && g.phase != rollout.Waking && !a.needsRerouting(desired):
		return nil
	case g.phase == rollout.Rerouting:
		s.beginRerouteLocked(ctx, a, links)
		return nil
	case g.phase == rollout.Waking:
		g.woken = a.linkNames(slices.DeleteFunc(slices.Clone(held.Asleep), func(link int) bool { return slices.Contains(links.Asleep, link) }))
		g.wokenAt = time.Now()
		s.log.Info("waking links", "links", len(g.woken), "why", cmp.Or(why, "the plan needs them"))
	default:
		s.log.Info("links are asleep", "links", len(links.Asleep))
	}
	next := *a
	next.asleep = links.Asleep
	return &next
}

// beginRerouteLocked does nothing where the rollout would only be in the way.
func (s *server) beginRerouteLocked(ctx context.Context, a *applied, links rollout.Links) {
	g, cause, repairs := &s.power, rollout.ByEnergy, links.Repairs(a.links())
	if links.AroundFailure() || a.Day == nil || a.isSplit() {
		cause = rollout.ByFailure
	}
	// New labels would hold the repair of broadcast up, and cut off the nodes that are behind.
	wouldHarm := s.faults.awaitsRepair(a) || len(a.fences.Behind) > len(a.fences.Fenced)
	canWait := cause == rollout.ByEnergy && !a.byFlow()
	if s.waiting > 0 && !repairs || canWait && wouldHarm || g.retry.Remaining() > 0 {
		return
	}
	if cause == rollout.ByFailure {
		s.log.Info("planning around failed links", "links", a.linkNames(links.Failed))
	}
	ctx, cancel := context.WithCancel(ctx)
	g.planning, g.replanned = &planning{repairs: repairs, cancel: cancel}, time.Now()
	s.loops.Go(func() {
		defer cancel()
		err := s.reroute(ctx, a, links.Power, cause)
		s.mu.Lock()
		defer s.mu.Unlock()
		defer s.stepDue.Raise()
		g.planning = nil
		if err == nil || ctx.Err() != nil {
			g.retry.Reset()
			return
		}
		s.log.Error("cannot change which links are used", "error", err)
		g.retry.Fail()
		if errors.Is(err, plan.ErrImpossible) {
			g.hopeless, g.hopelessFor = links.Power, a.Fabric
		}
	})
}

// reroute commits paths that keep off other links than a's, unless more than endpoints and the tree have changed since a.
func (s *server) reroute(ctx context.Context, a *applied, power plan.Power, cause rollout.Cause) error {
	var draft *plan.Plan
	compile := func(base *applied, epoch bool) (*applied, error) {
		power.Epoch = epoch
		p, err := base.WithPower(ctx, power, plan.Options{Past: base.History(), Previous: draft, MaxPeerings: maxPeerings})
		// Failed links may have split the fabric, which is no reason to leave the rest as it is.
		if err == nil && len(p.Summary.Overfull) > 0 {
			err = p.Summary.Shortfall()
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		draft = p
		next := *base
		next.change, next.newPaths = nil, true
		if err := next.setPlan(p); err != nil {
			return nil, err
		}
		next.growFrom(base.forest.Branches)
		return &next, nil
	}
	follow := func(base *applied) (*applied, error) {
		sameLinks := base.Day == a.Day && slices.Equal(base.Fabric.Links, a.Fabric.Links) && base.links().Equal(a.links())
		if !sameLinks || base.isChangingPaths() && !a.isHolding() {
			return nil, nil
		}
		if base.isChangingPaths() {
			next, err := compile(base, base.Power.Epoch)
			if err == nil && next.canReplace(base) {
				err = next.replace(base)
			}
			if err != nil {
				return nil, err
			}
			return next, next.joinRollout(base)
		}
		next, err := compile(base, !base.Power.Epoch)
		// Flows move one at a time, and need no second set of labels. Only a failure can crowd a table, as apply
		// has tried the rest, and frames are being lost then anyway.
		if err == nil && !base.byFlow() {
			next.rollOutFrom(base, cause)
		}
		return next, err
	}
	return s.betweenRollouts(ctx, func() error { return s.replan(ctx, follow) })
}

// checkSleep refuses an energy plan that could not be switched to and from without loss.
func (a *applied) checkSleep(ctx context.Context) error {
	if a.Day == nil || a.byFlow() {
		return nil
	}
	powers := []plan.Power{{Period: plan.NoPeriod}}
	for period := range a.Day.Periods {
		powers = append(powers, a.Day.Power(period))
	}
	var earlier []*applied
	for _, power := range powers {
		p, err := a.WithPower(ctx, power, plan.Options{})
		if err != nil {
			return err
		}
		under := *a
		under.Plan = p
		for _, other := range earlier {
			if table, crowded := under.crowded(other, nil); crowded {
				return fmt.Errorf("the fabric %w for sleep: switch %s needs %d rules while it holds the labels of before and after a change, and its table holds %d",
					plan.ErrImpossible, table.Switch, table.Rules, table.TableSize)
			}
		}
		earlier = append(earlier, &under)
	}
	return nil
}

// SetPower implements [api.PlannerHandler].
func (s *server) SetPower(_ context.Context, request *connect.Request[api.SetPowerRequest]) (*connect.Response[api.SetPowerResponse], error) {
	err := s.take(func(a *applied) (*applied, error) {
		if a == nil || a.Day == nil {
			return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New("the fabric has no energy plan: run `tinyfib apply FILE --energy`"))
		}
		next := *a
		next.keptAwake = request.Msg.GetAwake()
		return &next, nil
	})
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.power.alarmUntil = time.Time{}
	return connect.NewResponse(&api.SetPowerResponse{}), nil
}

func (s *server) powerStatusLocked(a *applied) *api.PowerStatus {
	if a.Day == nil {
		return nil
	}
	status := &api.PowerStatus{Links: uint32(a.Summary.Links), Asleep: a.linkNames(a.asleep)}
	_, status.WhyAwake = s.desiredLinksLocked(a.leading())
	if held := a.durable(); held.Power.Period != plan.NoPeriod {
		status.Period = a.Day.Periods[held.Power.Period].Name
	}
	if !s.isPowerSettledLocked(a) {
		status.WaitingFor = s.laggardsLocked(a)
	}
	return status
}
