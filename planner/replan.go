package planner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// A plan is compiled with no lock that a loop needs, from the state that was current when it began. These turn it
// back, and it is then compiled again.
var (
	errOvertaken = errors.New("another generation came first")
	// These three wait for a rollout: to end, to have prepared, and to have retreated.
	errRolloutUnderWay = errors.New("the paths are changing already")
	errPreparing       = fmt.Errorf("%w, and the nodes do not have the new ones yet", errRolloutUnderWay)
	errLabelsInUse     = fmt.Errorf("%w, and the new ones are in use", errRolloutUnderWay)
)

// replan commits what compile makes of the current state, unless that is nil. If it is overtaken, it holds edits off
// and tries again, so compile should build on its earlier result.
func (s *server) replan(ctx context.Context, compile func(base *applied) (*applied, error)) error {
	for attempt := 0; ; attempt++ {
		if attempt == 1 {
			defer s.holdEdits()()
		}
		base := s.generation().applied
		next, err := compile(base)
		if next == nil || err != nil {
			return err
		}
		undo := base.drainFor(ctx, next, attempt == 0)
		defer undo()
		err = s.commitPlan(base, next, changesPaths)
		if !errors.Is(err, errOvertaken) {
			return err
		}
	}
}

// commitPlan commits a fabric that was compiled from base, which may be nil, unless more than repairs have come since.
func (s *server) commitPlan(base, next *applied, how scope, edited ...string) error {
	change, err := next.encodeAfter(base)
	if err != nil {
		return notStored(err)
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	if current := s.generation().applied; current != base && current.isRepairOf(base) {
		next, err = next.withRepairsOf(current, &change)
		if err != nil {
			return notStored(err)
		}
		base = current
	}
	if s.isOvertaken(base, len(edited) > 0) {
		return errOvertaken
	}
	return notStored(s.commitWhole(next, change, how, edited...))
}

// isRepairOf reports whether a differs from an earlier state only in its broadcast tree and its partition. A link
// that flaps changes those without end, and no compile depends on them.
func (a *applied) isRepairOf(before *applied) bool {
	if before == nil || a.Plan != before.Plan || a.change != before.change || a.leading() != a {
		return false
	}
	sameSteps := a.retiring == before.retiring && a.scheme == before.scheme && a.keptAwake == before.keptAwake && slices.Equal(a.asleep, before.asleep)
	return sameSteps && a.fences.SameNodes(before.fences)
}

// withRepairsOf returns a compiled fabric as if it had been compiled from a repair of its base, and brings what
// is to be stored up to date.
func (a *applied) withRepairsOf(current *applied, change *store.Change) (*applied, error) {
	next, progress := *a, current.ownProgress()
	next.avoided = linksNamed(a.Fabric, progress.Avoided)
	next.partition = newPartition(a.Fabric, linksNamed(a.Fabric, progress.Severed))
	next.fences.Guarded = current.fences.Guarded
	if err := next.setPlan(a.Plan); err != nil {
		return nil, err
	}
	next.growFrom(current.forest.Branches)
	if next.leading() != &next {
		next.change = &pathChange{Paths: a.change.Paths, from: current}
		if err := current.storeProgress(change, rolloutPrefix); err != nil {
			return nil, err
		}
	}
	return &next, next.storeProgress(change, "")
}

func (s *server) isOvertaken(base *applied, isEdit bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current.applied != base || isEdit && s.holds > 0
}

// holdEdits keeps edits from being committed until release.
func (s *server) holdEdits() (release func()) {
	s.committing.Lock()
	defer s.committing.Unlock()
	return s.count(&s.holds)
}

// count adds one to a counter of the server until undo.
func (s *server) count(counter *int) (undo func()) {
	add := func(n int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		*counter += n
		s.changes.Notify()
		s.stepDue.Raise()
	}
	add(1)
	return func() { add(-1) }
}

func (s *server) awaitNoHolds(ctx context.Context) error {
	return s.changes.Until(ctx, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.holds == 0
	})
}

// betweenRollouts tries a change again whenever it has met a rollout, once that lets it. From then on only a
// repair may begin another.
func (s *server) betweenRollouts(ctx context.Context, try func() error) error {
	err := try()
	if !errors.Is(err, errRolloutUnderWay) {
		return err
	}
	defer s.count(&s.waiting)()
	for errors.Is(err, errRolloutUnderWay) {
		err = s.retry(ctx, err, try)
	}
	return err
}

// retry has the rollout make way for a change that it has turned back, and tries that again.
func (s *server) retry(ctx context.Context, why error, try func() error) error {
	isReady := func(a *applied) bool { return !a.isChangingPaths() }
	switch {
	case errors.Is(why, errPreparing):
		isReady = func(a *applied) bool { return a.leading() == a }
	case errors.Is(why, errLabelsInUse):
		defer s.count(&s.replacing)()
		isReady = func(a *applied) bool { return !a.isChangingPaths() || a.hasRetreated() }
	default:
		defer s.count(&s.displacing)()
	}
	if err := s.changes.Until(ctx, func() bool { return isReady(s.generation().applied) }); err != nil {
		return notStored(err)
	}
	return try()
}

// drainFor has the flows of a fabric, which may be nil, leave the links that a next one would cut them on. If it is
// patient, it waits a while for them to have done so.
func (a *applied) drainFor(ctx context.Context, next *applied, patient bool) (undo func()) {
	if a == nil {
		return func() {}
	}
	links := a.linksCutBy(next)
	undo = a.flows.Drain(links)
	if !patient || len(links) == 0 {
		return undo
	}
	for deadline := time.Now().Add(rollout.AwayTimeout); !a.flows.HasMoved() && time.Now().Before(deadline); {
		if wait.Sleep(ctx, stepInterval) != nil {
			break
		}
	}
	return undo
}
