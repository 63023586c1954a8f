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
	"github.com/tinyfib/tinyfib/internal/cabling"
	"github.com/tinyfib/tinyfib/internal/plan"
)

const (
	powerInterval = 25 * time.Millisecond
	// wakePatience is how long waking waits for a carrier, and the repair of a failure for a node.
	wakePatience = 3 * time.Second
)

// step is how far a change of power has come. Each step is a generation, and the next begins only when
// the nodes have acknowledged it, so no frame is sent to where its rules or its link are missing.
type step uint8

const (
	atRest step = iota
	// raising: the links that the next plan uses are being set up.
	raising
	// preparing: switches and receivers are getting the next plan's labels beside the present ones.
	preparing
	// moving: senders are changing to the next plan, and the last frames of the old one drain. When that is
	// done, the old rules go, and the links that are not used any more are set down.
	moving
)

// governor decides which links sleep. Its fields are guarded by the server's mutex; only followPower
// changes step and those below it.
type governor struct {
	// alarm is why the links are kept awake for a while, and busy the traffic that keeps them so.
	alarm      string
	alarmUntil time.Time
	busy       float64
	// entering is the bits per second that each node last got from hosts.
	entering map[string]float64

	step step
	// fabric is what the step was taken for, and began when. An apply starts things afresh.
	fabric         *applied
	began, drained time.Time
	next           *applied
	// woken lists the links that are being set up.
	woken []int
	// hopeless is a power that could not be planned.
	hopeless *plan.Power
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

// downLinks returns the links between switches that are not asleep, and that an end reports down.
func (s *server) downLinks(a *applied) (down []int) {
	for i, link := range a.Fabric.Links {
		isDown := func(end fabric.End) bool {
			return slices.Contains(s.reports[a.Fabric.Nodes[end.Node].Name].GetPortsDown(), uint32(end.Port))
		}
		if a.Fabric.JoinsSwitches(link) && (isDown(link.A) || isDown(link.B)) && !slices.Contains(a.asleep, i) {
			down = append(down, i)
		}
	}
	return down
}

// laggards returns the nodes that a change waits for: those that have not installed the current generation,
// and still have a cable that works. A node whose agent is dead goes on forwarding by its old rules.
func (s *server) laggards(a *applied) (names []string) {
	for id, node := range a.Fabric.Nodes {
		if !s.isCurrent(node.Name) && slices.ContainsFunc(a.plugs[id], func(plug cabling.Plug) bool {
			return !slices.Contains(s.reports[a.Fabric.Nodes[plug.Far.Node].Name].GetPortsDown(), uint32(plug.Far.Port)) && !slices.Contains(a.asleep, plug.Arc/2)
		}) {
			names = append(names, node.Name)
		}
	}
	return names
}

func (s *server) wish(a *applied) wish {
	awake := wish{Power: plan.Power{Period: plan.NoPeriod}}
	if a.Day == nil {
		return awake
	}
	// After a restart, a link has not come back just because no one has reported yet.
	laggards := s.laggards(a)
	unheard := slices.ContainsFunc(laggards, func(node string) bool { return s.reports[node] == nil })
	// Nor has one failed that slept, and that a late node has yet to set up.
	failed := slices.DeleteFunc(s.downLinks(a), func(link int) bool {
		isLate := func(end fabric.End) bool { return slices.Contains(laggards, a.Fabric.Nodes[end.Node].Name) }
		return a.Power.Period != plan.NoPeriod && slices.Contains(a.Power.Unused, link) && (isLate(a.Fabric.Links[link].A) || isLate(a.Fabric.Links[link].B))
	})
	switch {
	case len(failed) > 0:
		link := a.Fabric.Links[failed[0]]
		awake.Unused, awake.why = failed, fmt.Sprintf("the link between %s and %s has failed", a.Fabric.Nodes[link.A.Node].Name, a.Fabric.Nodes[link.B.Node].Name)
	case a.keptAwake:
		awake.why = "`tinyfib energy wake` was run"
	case time.Now().Before(s.power.alarmUntil):
		awake.why = s.power.alarm
	case unheard:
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
	return (s.power.step == atRest || s.power.fabric != a) && (w.isMet(a) || s.isHopeless(a, w))
}

func (s *server) isHopeless(a *applied, w wish) bool {
	h := s.power.hopeless
	return h != nil && s.power.fabric == a && w.SameRoutes(*h)
}

// followPower takes the fabric to the power and the tree that it should have, a step at a time.
func (s *server) followPower(ctx context.Context) {
	for ticks := time.Tick(powerInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		if s.applying.TryLock() {
			err := errors.Join(s.stepScheme(), s.stepFlood(), s.stepPower(ctx))
			if s.applying.Unlock(); err != nil && ctx.Err() == nil {
				s.log.Error("cannot change which links are used", "error", err)
				time.Sleep(time.Second)
			}
		}
	}
}

func (s *server) stepPower(ctx context.Context) error {
	s.mu.Lock()
	a, g := s.current.applied, &s.power
	if a == nil || a.Day == nil && len(a.Power.Unused) == 0 && a.overlay == nil {
		g.step = atRest
		s.mu.Unlock()
		return nil
	}
	if g.fabric != a {
		g.step, g.fabric, g.next, g.hopeless = atRest, a, nil, nil
	}
	w, waited := s.wish(a), time.Since(g.began)
	// Only a failure, which loses frames anyway, is reason to leave a node behind.
	overdue := w.Period == plan.NoPeriod && waited > wakePatience
	urgent := overdue && len(w.Unused) > 0
	acknowledged, hopeless := len(s.laggards(a)) == 0, s.isHopeless(a, w)
	carriers := g.step == raising && !slices.ContainsFunc(s.downLinks(a), func(link int) bool { return slices.Contains(g.woken, link) })
	s.mu.Unlock()

	next := *a
	switch g.step {
	case atRest:
		if w.isMet(a) && a.overlay == nil || hopeless || w.Period != plan.NoPeriod && !acknowledged {
			return nil
		}
		next.overlay = nil
		next.asleep = slices.DeleteFunc(slices.Clone(a.asleep), func(link int) bool { return !slices.Contains(w.asleep, link) })
		g.woken = slices.DeleteFunc(slices.Clone(a.asleep), func(link int) bool { return slices.Contains(w.asleep, link) })
		woken := len(g.woken)
		if woken > 0 {
			s.log.Info("waking links", "links", woken, "why", cmp.Or(w.why, "the plan needs them"))
		}
		if woken > 0 || a.overlay != nil {
			return s.enterStep(raising, &next)
		}
		return s.prepare(ctx, a, w)
	case raising:
		// A link that has no carrier by then counts as failed.
		if acknowledged && (carriers || slices.Equal(w.Unused, a.Power.Unused) || waited > wakePatience) || urgent {
			return s.enterStep(atRest, nil)
		}
	case preparing:
		if !w.SameRoutes(g.next.Power) {
			return s.enterStep(atRest, nil)
		}
		if acknowledged || urgent {
			if g.next.keptAwake = a.keptAwake; a.overlay != nil {
				g.next.overlay = a.Plan
			}
			g.next.clearing = a.clearing
			g.next.growFrom(a.branches)
			if err := s.enterStep(moving, g.next); err != nil {
				return err
			}
			g.next.traffic.follow(g.next)
		}
	case moving:
		if !acknowledged {
			g.drained = time.Now().Add(drainTime)
		}
		wanted := w.SameRoutes(a.Power)
		if acknowledged && time.Now().After(g.drained) && (overdue || a.traffic.hasMoved()) || urgent && !wanted {
			if next.overlay = nil; wanted {
				next.asleep = w.asleep
				s.log.Info("links are asleep", "links", len(next.asleep))
			}
			return s.enterStep(atRest, &next)
		}
	}
	return nil
}

// prepare plans the wished power, and gives the nodes what they need before anyone uses it.
func (s *server) prepare(ctx context.Context, a *applied, w wish) error {
	w.Epoch = !a.Power.Epoch
	next, err := a.withPower(ctx, w.Power)
	s.mu.Lock()
	if s.power.next = next; err != nil {
		s.power.hopeless = &w.Power
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}
	// Flows move one at a time, and need no second set of labels.
	if a.traffic != nil {
		return s.enterStep(preparing, nil)
	}
	// Only a failure can crowd a table, as apply has tried the rest; frames are being lost then anyway.
	if _, crowded := a.Crowded(next.Plan); crowded {
		return s.enterStep(preparing, nil)
	}
	both := *a
	both.overlay = next.Plan
	return s.enterStep(preparing, &both)
}

// enterStep commits a fabric, unless that is nil.
func (s *server) enterStep(to step, fabric *applied) error {
	if fabric != nil {
		if _, err := s.commit(fabric); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.power.step, s.power.fabric, s.power.began, s.power.drained = to, s.current.applied, time.Now(), time.Now().Add(drainTime)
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
	if err := s.amend(a, &next); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.power.alarmUntil = time.Time{}
	return connect.NewResponse(&api.SetPowerResponse{}), nil
}

// amend commits a change to a that lets a step that is under way go on.
func (s *server) amend(a, next *applied) error {
	if _, err := s.commit(next); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.power.fabric == a {
		s.power.fabric = next
	}
	return nil
}

func (s *server) powerStatus(a *applied) *api.PowerStatus {
	if a.Day == nil {
		return nil
	}
	status := &api.PowerStatus{WhyAwake: s.wish(a).why, Links: uint32(a.Summary.Links)}
	if a.Power.Period != plan.NoPeriod {
		status.Period = a.Day.Periods[a.Power.Period].Name
	}
	if !s.powerSettled(a) {
		status.WaitingFor = s.laggards(a)
	}
	for _, link := range a.asleep {
		status.Asleep = append(status.Asleep, a.linkName(link))
	}
	return status
}
