package planner

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/planner/internal/scheduler"
	"github.com/tinyfib/tinyfib/topology"
)

// restore starts the server from a stored state. If that makes no sense, the error says what to do.
func (s *server) restore(ctx context.Context, state store.State) error {
	err := s.resume(ctx, state)
	if bad, isBad := errors.AsType[badStateError](err); isBad && ctx.Err() == nil {
		return fmt.Errorf("the state is damaged, or is from a later tinyfib: %w. Run that version again, or name a new store and %s", bad, store.Recovery)
	}
	return err
}

// badStateError is a fault of what was stored, as opposed to one of the store.
type badStateError struct{ error }

func (e badStateError) Unwrap() error { return e.error }

// resume plans the stored fabric again. Should this version give other labels than the one that
// stored it, that is a new generation, in which the old labels still work.
func (s *server) resume(ctx context.Context, state store.State) error {
	root := state[store.Root]
	if root[keyGeneration] == nil && root[keyFabric] == nil {
		return nil
	}
	if err := s.members.Follow(store.Change{Set: state}); err != nil {
		return badStateError{err}
	}
	var dynamic []string
	number, err1 := strconv.ParseUint(string(root[keyGeneration]), 10, 63) // which leaves room to count on
	status, err2 := decodeStatus(state)
	if err := errors.Join(err1, err2, decode(root[keyDynamic], &dynamic)); err != nil {
		return badStateError{err}
	}
	a, progress, same, err := s.compileStored(ctx, root, "")
	if err != nil {
		return badStateError{err}
	}
	slices.Sort(dynamic)
	for i := range a.Fabric.Endpoints {
		_, a.dynamic[i] = slices.BinarySearch(dynamic, a.Fabric.Endpoints[i].Name)
	}
	a.previous = input{fabric: root[keyPreviousFabric], options: root[keyPreviousOptions]}
	if err := decode(root[keyAdopted], &a.previous.adopted); err != nil {
		return badStateError{err}
	}
	if progress.Rolling {
		same = s.resumeRollout(ctx, a, root, progress.Step) && same
		a.retiring = a.change == nil
	}
	s.journal = slices.Sorted(maps.Keys(state[store.Journal]))
	for _, key := range s.journal {
		a, err = s.replay(ctx, a, state[store.Journal][key])
		if err != nil {
			return badStateError{fmt.Errorf("go over the stored changes of endpoints: %w", err)}
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	g, change := &generation{number: number, applied: a}, store.Change{}
	if same {
		g.endpointStatus = status.withUp(a, status.up, &change)
	} else {
		g.number++
		s.journal = nil
		change.Clear = []store.Section{store.Journal, store.Up}
		change.Put(store.Root, keyOldUp, nil)
		g.endpointStatus = endpointStatus{claimants: status.claimants, madeUp: status.madeUp, underlays: status.underlays}.withUp(a, status.up, &change)
		forgetRollout(&change)
		err = a.snapshot(&change)
		if a.change != nil {
			err = errors.Join(err, a.storeEarlierFabric(&change))
		}
	}
	flows, unfit := a.flows.Inherit(scheduler.Stored(state))
	if unfit != nil {
		return badStateError{fmt.Errorf("take over the stored flows: %w", unfit)}
	}
	flows.Replace(&change)
	if err := errors.Join(err, a.storeProgress(&change, "")); err != nil {
		return err
	}
	if err := s.save(g, change); err != nil {
		return err
	}
	a.flows.Follow(a.Plan)
	a.flows.Start(nil)
	s.publishWhole(g, changesPaths, nil)
	return nil
}

// compileStored plans a stored fabric again, and reports whether it has the labels that it had.
func (s *server) compileStored(ctx context.Context, root map[string][]byte, prefix string) (a *applied, progress storedProgress, same bool, err error) {
	opt := plan.Options{PlanOptions: &api.PlanOptions{}, Past: &level0.History{}, Unrouted: true}
	progress.Period = plan.NoPeriod
	f, _, err := topology.Parse("fabric", root[prefix+keyFabric])
	if err := errors.Join(err, protojson.Unmarshal(root[prefix+keyOptions], opt.PlanOptions), opt.Past.UnmarshalJSON(root[prefix+keyHistory]),
		decode(root[prefix+keyProgress], &progress)); err != nil {
		return nil, progress, false, err
	}
	a, _, err = s.compile(ctx, f, opt, progress, true)
	if err != nil {
		return nil, progress, false, fmt.Errorf("plan the stored fabric: %w", err)
	}
	history, err := a.History().MarshalJSON()
	return a, progress, bytes.Equal(history, root[prefix+keyHistory]), err
}

// resumeRollout has a's nodes go on with the rollout that they were in, and reports whether their rules stay the same.
// There is no step if the rollout can be left out.
func (s *server) resumeRollout(ctx context.Context, a *applied, root map[string][]byte, step *storedStep) bool {
	if step == nil {
		return false
	}
	from, _, same, err := s.compileStored(ctx, root, rolloutPrefix)
	if err != nil {
		s.log.Warn("cannot go on with the rollout that was under way, so frames may be lost until every node has the new paths", "error", err)
		return false
	}
	change := pathChange{Paths: rollout.Paths{Phase: rollout.Moving, Cause: step.Cause}, from: from, late: step.Late}
	switch {
	case step.Preparing:
		change.Phase = rollout.Preparing
	case step.Holding:
		change.Phase = rollout.Holding
	case step.Retreating:
		change.Phase = rollout.Retreating
	case step.Replacing:
		change.Phase = rollout.Replacing
	}
	return a.setChange(change) == nil && same
}

func decodeStatus(state store.State) (status endpointStatus, err error) {
	status.up, status.claimants = map[string][]string{}, map[virtual]string{}
	var claims []storedClaim
	var badUnderlays error
	status.madeUp, err = decodeMadeUp(state[store.Root])
	status.underlays, badUnderlays = decodeUnderlays(state[store.Root])
	err = errors.Join(err, badUnderlays, decode(state[store.Root][keyOldUp], &status.up), decode(state[store.Root][keyClaims], &claims))
	for node, stored := range state[store.Up] {
		var up []string
		err = errors.Join(err, json.Unmarshal(stored, &up))
		status.up[node] = up
	}
	for _, up := range status.up {
		slices.Sort(up)
	}
	for _, claim := range claims {
		status.claimants[virtual{network: claim.Network, addr: claim.Address}] = claim.Endpoint
	}
	return status, err
}

// decode leaves a value as it is if nothing is stored.
func decode[T any](stored []byte, value *T) error {
	if len(stored) == 0 {
		return nil
	}
	return json.Unmarshal(stored, value)
}
