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
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/topology"
)

// restore plans the stored fabric again. Should this version give other labels than the one that
// stored it, that is a new generation, in which the old labels still work.
func (s *server) restore(ctx context.Context, state store.State) error {
	root := state[store.Root]
	if root[keyGeneration] == nil {
		return nil
	}
	var dynamic []string
	number, err1 := strconv.ParseUint(string(root[keyGeneration]), 10, 64)
	seen, err2 := decodeSightings(state)
	if err := errors.Join(err1, err2, decode(root[keyDynamic], &dynamic)); err != nil {
		return err
	}
	a, progress, same, err := s.replan(ctx, root, "")
	if err != nil {
		return err
	}
	slices.Sort(dynamic)
	for i := range a.Fabric.Endpoints {
		_, a.dynamic[i] = slices.BinarySearch(dynamic, a.Fabric.Endpoints[i].Name)
	}
	a.previous = input{fabric: root[keyPreviousFabric], options: root[keyPreviousOptions]}
	err = decode(root[keyAdopted], &a.previous.adopted)
	s.journal = slices.Sorted(maps.Keys(state[store.Journal]))
	for i := 0; i < len(s.journal) && err == nil; i++ {
		a, err = s.replay(ctx, a, state[store.Journal][s.journal[i]])
	}
	if err != nil {
		return fmt.Errorf("go over the stored changes of endpoints: %w", err)
	}
	g, change := &generation{number, a, seen}, store.Change{}
	if !same || progress.Rolling && !s.resumeRollout(ctx, a, root, progress.Step) {
		if err := ctx.Err(); err != nil {
			return err
		}
		forgetRollout(&change)
		g.number, change.Clear, s.journal, err = number+1, []store.Section{store.Journal}, nil, a.snapshot(&change)
		change.Put(store.Root, keyOldUp, nil)
		for node, up := range seen.up {
			value, _ := json.Marshal(up) // strings
			change.Put(store.Up, node, value)
		}
	}
	traffic, err4 := a.traffic.inherit(storedTraffic{state[store.Flows], state[store.Tables]})
	traffic.replace(&change)
	if err := errors.Join(err, err4, a.storeProgress(&change, "")); err != nil {
		return err
	}
	if err := s.save(g, change); err != nil {
		return err
	}
	s.current, s.wholeAt, s.wholeSince, s.steppedAt = g, g.number, time.Now(), g.number
	a.traffic.resume(nil)
	return nil
}

// replan plans a stored fabric again, and reports whether it has the labels that it had.
func (s *server) replan(ctx context.Context, root map[string][]byte, prefix string) (a *applied, progress storedProgress, same bool, err error) {
	opt := plan.Options{PlanOptions: &api.PlanOptions{}, Past: &level0.History{}}
	progress.Period = plan.NoPeriod
	f, _, err := topology.Parse("fabric", root[prefix+keyFabric])
	if err := errors.Join(err, protojson.Unmarshal(root[prefix+keyOptions], opt.PlanOptions), opt.Past.UnmarshalJSON(root[prefix+keyHistory]),
		decode(root[prefix+keyProgress], &progress)); err != nil {
		return nil, progress, false, err
	}
	if a, _, err = s.compile(ctx, f, opt, progress, true); err != nil {
		return nil, progress, false, fmt.Errorf("plan the stored fabric: %w", err)
	}
	history, err := a.History().MarshalJSON()
	return a, progress, bytes.Equal(history, root[prefix+keyHistory]), err
}

// resumeRollout reports whether a's nodes can go on with the rollout that they were in.
func (s *server) resumeRollout(ctx context.Context, a *applied, root map[string][]byte, step *storedStep) bool {
	if step == nil {
		return false
	}
	from, _, same, err := s.replan(ctx, root, rolloutPrefix)
	if err != nil || !same {
		s.log.Warn("cannot go on with the rollout that was under way, so frames may be lost until every node has the new paths", "error", err)
		return false
	}
	a.rollout = &rollout{from: from, preparing: step.Preparing, cause: step.Cause}
	return true
}

func decodeSightings(state store.State) (seen sightings, err error) {
	seen.up, seen.claimants = map[string][]string{}, map[virtual]string{}
	var claims []storedClaim
	err = errors.Join(decode(state[store.Root][keyOldUp], &seen.up), decode(state[store.Root][keyClaims], &claims))
	for node, stored := range state[store.Up] {
		var up []string
		err = errors.Join(err, json.Unmarshal(stored, &up))
		seen.up[node] = up
	}
	for _, up := range seen.up {
		slices.Sort(up)
	}
	for _, claim := range claims {
		seen.claimants[virtual{claim.Network, claim.Address}] = claim.Endpoint
	}
	return seen, err
}

// decode leaves a value as it is if nothing is stored.
func decode[T any](stored []byte, value *T) error {
	if len(stored) == 0 {
		return nil
	}
	return json.Unmarshal(stored, value)
}
