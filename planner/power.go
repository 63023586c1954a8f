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
)

// governor decides which links are used. Its fields are guarded by the server's mutex.
type governor struct {
	// alarm is why the links are kept awake for a while, and busy the traffic that keeps them so.
	alarm      string
	alarmUntil time.Time
	busy       float64
	// entering is the bits per second that each node last got from hosts.
	entering map[string]float64

	// woken names the links that are being set up.
	woken []string
	// hopeless is a power that could not be planned for a fabric.
	hopeless    plan.Power
	hopelessFor *fabric.Fabric
}

// wish is the power that the fabric should have, and why if that is not its period's.
type wish struct {
	plan.Power
	// asleep is those of the unused links that are to be set down; failed ones are left as they are.
	asleep []int
	why    string
}

func (w wish) isMet(a *applied) bool {
	return w.SameRoutes(a.Power) && slices.Equal(w.asleep, a.asleep)
}

// isRepair reports whether the wish is due to a failure, which loses frames for as long as it is put off.
func (w wish) isRepair() bool { return w.Period == plan.NoPeriod && len(w.Unused) > 0 }

// wish takes the faults as they were last assessed.
func (s *server) wish(a *applied) wish {
	awake := wish{Power: plan.Power{Period: plan.NoPeriod}}
	if s.faults.of != a {
		return wish{Power: a.Power, asleep: a.asleep}
	}
	failed := betweenSwitches(a.Fabric, s.faults.failed)
	eitherEnd := func(link int, holds func(node string) bool) bool {
		return holds(a.name(a.Fabric.Links[link].A.Node)) || holds(a.name(a.Fabric.Links[link].B.Node))
	}
	// After a restart, a link has not come back just because no one has reported yet.
	isUnheard := func(node string) bool { return s.reports[node] == nil }
	if a.Day == nil {
		awake.Unused = slices.DeleteFunc(slices.Clone(a.Power.Unused), func(link int) bool {
			return a.traffic != nil || !slices.Contains(failed, link) && !eitherEnd(link, isUnheard)
		})
		if s.faults.stranded {
			awake.Unused = slices.Compact(slices.Sorted(slices.Values(append(awake.Unused, failed...))))
		}
		return awake
	}
	// Nor has one failed that slept, and that a late node has yet to set up.
	laggards := s.laggards(a)
	failed = slices.DeleteFunc(failed, func(link int) bool {
		isLate := func(node string) bool { return slices.Contains(laggards, node) }
		return slices.Contains(a.asleep, link) || a.Power.Period != plan.NoPeriod && slices.Contains(a.Power.Unused, link) && eitherEnd(link, isLate)
	})
	switch {
	case len(failed) > 0:
		link := a.Fabric.Links[failed[0]]
		awake.Unused, awake.why = failed, fmt.Sprintf("the link between %s and %s has failed", a.name(link.A.Node), a.name(link.B.Node))
	case a.keptAwake:
		awake.why = "`tinyfib energy wake` was run"
	case time.Now().Before(s.power.alarmUntil):
		awake.why = s.power.alarm
	case slices.ContainsFunc(laggards, isUnheard):
		return wish{a.Power, a.asleep, "not every node has reported"}
	default:
		power := a.Day.Power(a.Day.At(time.Now()))
		return wish{Power: power, asleep: power.Unused}
	}
	return awake
}

// powerSettled reports whether no change of power is under way or due.
func (s *server) powerSettled(a *applied) bool {
	w := s.wish(a)
	return a.rollout == nil && s.power.woken == nil && (w.isMet(a) || s.power.hopelessFor == a.Fabric && w.SameRoutes(s.power.hopeless))
}

// stepPower first sets up the links that the wished plan uses, then changes to that plan, and last sets down
// those that it leaves unused. So no frame is sent to where its rules or its link are missing.
func (s *server) stepPower(ctx context.Context) error {
	s.mu.Lock()
	a := s.current.applied
	if a == nil || a.rollout != nil || s.powerSettled(a) || s.faults.of != a || time.Since(s.faults.since) < replanDelay {
		s.mu.Unlock()
		return nil
	}
	w, troubles, rising := s.wish(a), s.faults.troubles, linksNamed(a.Fabric, s.power.woken)
	s.mu.Unlock()
	acknowledged, overdue, still := s.progress(a)
	dark := slices.ContainsFunc(rising, func(link int) bool { return troubles[link] == flow.Failed })
	// A link that has no carrier by then counts as failed.
	if rising != nil && (!acknowledged || dark && !slices.Equal(w.Unused, a.Power.Unused) && still < awayPatience) && (!overdue || !w.isRepair()) {
		return nil
	}
	next, woken := *a, slices.DeleteFunc(slices.Clone(a.asleep), func(link int) bool { return slices.Contains(w.asleep, link) })
	waits := w.Period != plan.NoPeriod && !acknowledged
	s.mu.Lock()
	if s.power.woken = nil; !waits {
		s.power.woken = a.linkNames(woken)
	}
	s.mu.Unlock()
	switch {
	case waits || w.isMet(a):
		return nil
	case len(woken) > 0:
		s.log.Info("waking links", "links", len(woken), "why", cmp.Or(w.why, "the plan needs them"))
		next.asleep = slices.DeleteFunc(slices.Clone(a.asleep), func(link int) bool { return slices.Contains(woken, link) })
	case !w.SameRoutes(a.Power):
		return s.changePower(ctx, a, w)
	case a.traffic != nil && (still < drainTime || !a.traffic.hasMoved()):
		return nil
	default:
		s.log.Info("links are asleep", "links", len(w.asleep))
		next.asleep = w.asleep
	}
	return s.commit(&next)
}

func (s *server) changePower(ctx context.Context, a *applied, w wish) error {
	w.Epoch = !a.Power.Epoch
	next := *a
	p, err := a.WithPower(ctx, w.Power, plan.Options{Past: a.History(), MaxPeerings: maxPeerings})
	// Failed links may have split the fabric, which is no reason to leave the rest as it is.
	if err == nil && len(p.Summary.Overfull) > 0 {
		err = p.Summary.Shortfall()
	}
	if err = cmp.Or(err, ctx.Err()); err == nil {
		err = next.setPlan(p)
	}
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.power.hopeless, s.power.hopelessFor = w.Power, a.Fabric
		return err
	}
	why := byEnergy
	if w.isRepair() || a.Day == nil {
		why = byFailure
		s.log.Info("planning around failed links", "links", a.linkNames(w.Unused))
	}
	// Flows move one at a time, and need no second set of labels. Only a failure can crowd a table, as apply
	// has tried the rest, and frames are being lost then anyway.
	if next.growFrom(a.branches); a.traffic == nil {
		next.rollOutFrom(a, why)
	}
	if err := s.commit(&next); err != nil {
		return err
	}
	next.traffic.follow(&next)
	return nil
}

// checkSleep refuses an energy plan that could not be switched to and from without loss.
func (a *applied) checkSleep(ctx context.Context) error {
	if a.Day == nil || a.traffic != nil {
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
			if table, crowded := under.crowded(other); crowded {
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
	s.applying.Lock()
	defer s.applying.Unlock()
	a := s.generation().applied
	if a == nil || a.Day == nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New("the fabric has no energy plan: run `tinyfib apply FILE --energy`"))
	}
	next := *a
	next.keptAwake = request.Msg.GetAwake()
	if err := s.commit(&next); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.power.alarmUntil = time.Time{}
	return connect.NewResponse(&api.SetPowerResponse{}), nil
}

func (s *server) powerStatus(a *applied) *api.PowerStatus {
	if a.Day == nil {
		return nil
	}
	status := &api.PowerStatus{WhyAwake: s.wish(a).why, Links: uint32(a.Summary.Links), Asleep: a.linkNames(a.asleep)}
	if held := a.durable(); held.Power.Period != plan.NoPeriod {
		status.Period = a.Day.Periods[held.Power.Period].Name
	}
	if !s.powerSettled(a) {
		status.WaitingFor = s.laggards(a)
	}
	return status
}
