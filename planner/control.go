package planner

import (
	"context"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// step looks at one kind of change, and returns the fabric's next state if that is due, or else nil. It runs under
// s.committing, so it only observes and copies. Package rollout decides.
type step struct {
	what string
	next func(a *applied) (*applied, error)
}

func (s *server) steps(ctx context.Context) []step {
	return []step{
		{what: "lift a fence", next: s.stepFences},
		{what: "change the scheme", next: s.stepScheme},
		{what: "change the paths", next: s.stepPaths},
		{what: "change the broadcast tree", next: s.stepTree},
		{what: "change which links are used", next: func(a *applied) (*applied, error) { return s.stepPower(ctx, a), nil }},
		{what: "repair the broadcast tree", next: s.stepRepair},
	}
}

// control takes the fabric to the paths, the power and the tree that it should have, a step at a time.
func (s *server) control(ctx context.Context) {
	steps := s.steps(ctx)
	backoffs := make([]wait.Backoff, len(steps))
	for timeout := time.Duration(0); s.stepDue.Wait(ctx, timeout); {
		s.mu.Lock()
		atRest, waitsLong := s.atRestLocked(), s.waitsLongLocked()
		s.mu.Unlock()
		timeout = restInterval
		if atRest {
			continue
		}
		if !waitsLong {
			timeout = stepInterval
		}
		for i, step := range steps {
			if backoffs[i].Remaining() > 0 {
				continue
			}
			if err := s.take(step.next); err == nil {
				backoffs[i].Reset()
			} else if ctx.Err() == nil {
				s.log.Error("cannot "+step.what+"; trying again", "error", err)
				backoffs[i].Fail()
			}
		}
	}
}

// take commits what a step returns.
func (s *server) take(step func(a *applied) (*applied, error)) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	a := s.generation().applied
	next, err := step(a)
	if next == nil {
		return err
	}
	how := keepsPaths
	hosts, onlyHosts := a.partition.hostsMovedIn(next.partition, a.Fabric)
	switch {
	case next.change != a.change || next.scheme != a.scheme || !slices.Equal(next.asleep, a.asleep):
		how = changesPaths
	case !slices.Equal(next.fences.Filtered, a.fences.Filtered): // it must be gone before new labels pass
		how = changesPaths
	case next.hosts == a.hosts && slices.Equal(next.forest.Branches, a.forest.Branches) && onlyHosts:
		return s.commitProgress(next, hosts)
	}
	change, err := next.encodeAfter(a)
	if err != nil {
		return err
	}
	return s.commitWhole(next, change, how)
}

// atRestLocked reports whether no next generation is on its way, but for what endpoints may do.
func (s *server) atRestLocked() bool {
	a := s.current.applied
	if a == nil {
		return true
	}
	assessed := s.isAssessedLocked() && s.faults.linkChanges == s.linkChanges
	return assessed && !a.inSteps() && s.liftedFencesLocked(a).Equal(a.fences) && !s.faults.needsRepair(a) && s.isPowerSettledLocked(a)
}

// waitsLongLocked reports whether all that is left is to wait for an agent that may be away for days.
func (s *server) waitsLongLocked() bool {
	a := s.current.applied
	if !a.isHolding() || s.waiting > 0 || len(a.forest.Stale) > 0 || !s.isAssessedLocked() {
		return false
	}
	desired, _ := s.desiredLinksLocked(a)
	return !s.faults.needsRepair(a) && !a.needsRerouting(desired)
}

// observeProgressLocked also needs s.committing.
func (s *server) observeProgressLocked(a *applied) rollout.Progress {
	s.progress = s.progress.Observe(s.plannedAt, s.countLaggardsLocked(a), time.Now())
	return s.progress
}

func (s *server) stepScheme(a *applied) (*applied, error) {
	if a.scheme == rollout.Running {
		return nil, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *a
	next.scheme = a.scheme.Step(s.observeProgressLocked(a), len(s.sessions) > 0)
	if next.scheme == a.scheme {
		return nil, nil
	}
	next.fences = a.fences.LeaveBehind(s.unacknowledgedLocked(a)).Raise()
	return &next, nil
}

func (s *server) stepPaths(a *applied) (*applied, error) {
	if !a.isChangingPaths() {
		return nil, nil
	}
	paths := rollout.Paths{Phase: rollout.Retiring}
	if a.change != nil {
		paths = a.change.Paths
	}
	s.mu.Lock()
	fences := a.fences.LeaveBehind(s.unacknowledgedLocked(a))
	o := s.observePathsLocked(a)
	o.Stragglers = s.hasStragglersLocked(a, fences)
	s.mu.Unlock()
	next, phase := *a, paths.Step(o)
	if phase == paths.Phase && !paths.MayGoOn(o) {
		return nil, nil
	}
	// Whoever has missed a step between two plans of one epoch may hold either.
	if phase.IsExclusive() || paths.Phase == rollout.Replacing {
		fences = fences.Filter()
	}
	if phase == rollout.Retreated && !slices.Equal(fences.Filtered, a.fences.Filtered) {
		phase = rollout.Retreating // until the further filters are in place
	}
	next.fences = fences
	switch phase {
	case rollout.Abandoned:
		next = *a.change.from
		next.keptAwake, next.fences, next.retiring = a.keptAwake, a.fences, true
	case rollout.Holding, rollout.Retreating, rollout.Retreated, rollout.Moving:
		change := a.change.entering(phase, fences)
		if phase == paths.Phase && slices.Equal(change.late, a.change.late) && slices.Equal(fences.Filtered, a.fences.Filtered) {
			return nil, nil
		}
		if err := next.setChange(change); err != nil {
			return nil, err
		}
		next.growFrom(a.leading().forest.Branches)
	case paths.Phase:
		return nil, nil
	default:
		next.change, next.retiring = nil, phase == rollout.Retiring
		next.fences = fences.Close()
	}
	return &next, nil
}

// entering returns the change in a later phase than preparing, given who is behind then.
func (c pathChange) entering(phase rollout.PathPhase, fences rollout.Fences) pathChange {
	next := pathChange{Paths: rollout.Paths{Phase: phase, Cause: c.Cause}, from: c.from}
	if phase == rollout.Moving {
		return next
	}
	isOnTime := func(node string) bool {
		wasLate := c.Phase == rollout.Preparing || slices.Contains(c.late, node)
		return fences.IsFenced(node) || !wasLate && !fences.IsFiltered(node)
	}
	next.late = slices.DeleteFunc(slices.Clone(fences.Behind), isOnTime)
	return next
}

func (s *server) observePathsLocked(a *applied) rollout.PathObservations {
	o := rollout.PathObservations{Progress: s.observeProgressLocked(a), Awaited: s.waiting > 0, Replaced: s.replacing > 0, Displaced: s.displacing > 0}
	if s.isAssessedLocked() {
		leading := a.leading()
		desired, _ := s.desiredLinksLocked(leading)
		o.Outdated = !desired.SameRoutes(a.Power)
		if leading == a {
			o.Repair = a.needsRerouting(desired)
		} else {
			o.Repair = desired.Repairs(leading.links()) || s.faults.awaitsRepair(leading)
		}
	}
	return o
}

// treeChange is the state of the two steps that move the broadcast tree.
type treeChange struct {
	rollout.Tree
	repaired time.Time
}

// stepTree lets the plan's tree take the place of the branches that are closed.
func (s *server) stepTree(a *applied) (*applied, error) {
	states := s.observeBranches(a)
	next := *a
	var gone []rollout.Branch
	s.tree.Tree, gone = s.tree.Step(a.forest, states, time.Now())
	next.fences = a.fences.Step(states, gone)
	if len(gone) > 0 {
		next.growFrom(slices.DeleteFunc(slices.Clone(a.forest.Branches), func(b rollout.Branch) bool { return slices.Contains(gone, b) }))
	} else if next.fences.Equal(a.fences) {
		return nil, nil
	}
	return &next, nil
}

// observeBranches returns the stale ones. None may close while the nodes go by another fabric.
func (s *server) observeBranches(a *applied) (states []rollout.BranchState) {
	if a.leading() != a || len(a.forest.Stale) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	faults := s.linkFaultsLocked(a)
	for _, b := range a.forest.Stale {
		link, cabled := a.linkIndex()[b.Link]
		state := rollout.BranchState{
			Branch: b, Failed: cabled && faults[link] == flow.Failed,
			// During a rollout, nodes still have the ports of the fabric before.
			Unplugged: !cabled && a.change == nil,
			Guarded:   slices.Contains(a.fences.Guarded, b),
		}
		for _, end := range b.Ends {
			if _, present := a.node(end); !present {
				continue
			}
			// A plain switch never lets go of a branch, so its neighbour takes no broadcast from one that is off the tree.
			if a.isAgentless(end) {
				state.Guarded = true
				state.Unplugged = state.Unplugged || a.isAgentless(b.Ends[0]) && a.isAgentless(b.Ends[1])
				continue
			}
			state.Present++
			state.Behind = state.Behind || a.fences.IsBehind(end)
			if s.hasLocked(end, min(s.needsLocked(end), s.steppedAt)) {
				state.Released++
			}
		}
		states = append(states, state)
	}
	return states
}

// stepRepair tells the hosts whom they cannot reach, and moves broadcast off the links that have failed. It stays
// where it is when they come back, as each move loses some.
func (s *server) stepRepair(a *applied) (*applied, error) {
	s.mu.Lock()
	f, assessed := s.faults, s.isAssessedLocked()
	s.mu.Unlock()
	if !assessed || a.leading() != a || !f.needsRepair(a) || rollout.Repair.Phase(f.burst, s.tree.repaired, time.Now()) == rollout.Gathering {
		return nil, nil
	}
	s.tree.repaired = time.Now()
	next := *a
	next.partition = f.partition
	if !f.cutsTree(a) {
		return &next, nil
	}
	next.avoided = f.avoidable
	if err := next.setPlan(a.Plan); err != nil {
		return nil, err
	}
	next.growFrom(a.forest.Branches)
	// The far end of a failed link may be a switch that has died, and that comes back with its old rules.
	next.fences = next.fences.Guard(slices.DeleteFunc(slices.Clone(next.forest.Stale), func(b rollout.Branch) bool {
		link, cabled := a.linkIndex()[b.Link]
		return !cabled || f.links[link] != flow.Failed
	}))
	return &next, nil
}
