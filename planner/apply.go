package planner

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/cabling"
	"github.com/tinyfib/tinyfib/internal/level0"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/internal/rpc"
	"github.com/tinyfib/tinyfib/internal/store"
	"github.com/tinyfib/tinyfib/topology"
)

// maxPeerings bounds level 0: the sum, over all hosts, of the endpoints in the host's networks.
const maxPeerings = 4_000_000

// compile plans a fabric file. It fails unless the plan is whole and verified.
func (s *server) compile(ctx context.Context, file []byte, opt plan.Options, power storedPower) (*applied, []string, error) {
	if opt.GetEnergy().GetArcs() {
		return nil, nil, errors.New("an interface cannot be down in one direction: --sleep arcs is for planning only")
	}
	f, warnings, err := topology.Parse("fabric", file)
	if err != nil {
		return nil, nil, err
	}
	opt.MaxPeerings, opt.Power = maxPeerings, func(day *plan.Day) plan.Power { return power.in(f, day) }
	compiled, err := plan.Compile(ctx, f, opt)
	if err == nil {
		err = compiled.Summary.Shortfall()
	}
	// The links that sleep now may not suit this fabric.
	if errors.Is(err, plan.ErrImpossible) && len(power.Unused) > 0 {
		power.Period, power.Unused, power.Asleep = plan.NoPeriod, nil, nil
		return s.compile(ctx, file, opt, power)
	}
	if err != nil {
		return nil, nil, err
	}
	a := &applied{
		options: compiled.Options, nodes: map[string]fabric.NodeID{}, plugs: cabling.New(f),
		asleep: linksNamed(f, power.Asleep), keptAwake: power.KeptAwake && compiled.Day != nil, clearing: power.Clearing,
	}
	for id, node := range f.Nodes {
		a.nodes[node.Name] = fabric.NodeID(id)
	}
	if err := a.setPlan(compiled); err != nil {
		return nil, nil, err
	}
	if routes := compiled.GoLive(); routes != nil {
		a.traffic = newTraffic(s, a, routes)
	}
	a.growFrom(power.Branches)
	// The stored file spells out every default, so a later version cannot read it differently.
	a.stored.Fabric = topology.Format(f)
	a.stored.Options, err = protojson.Marshal(a.options)
	return a, slices.Concat(warnings, compiled.Warnings, a.loadWarnings()), cmp.Or(err, a.checkSleep(ctx))
}

// restore plans the stored fabric again. Should this version give other labels than the one that
// stored it, that is a new generation, in which the old labels still work.
func (s *server) restore(ctx context.Context, state store.State) error {
	stored, err := decodeState(state)
	if err != nil || stored.Generation == 0 {
		return err
	}
	opt, power := plan.Options{PlanOptions: &api.PlanOptions{}, Past: &level0.History{}}, storedPower{Period: plan.NoPeriod}
	err = errors.Join(protojson.Unmarshal(stored.Applied.Options, opt.PlanOptions), json.Unmarshal(stored.Applied.History, opt.Past))
	if stored.Applied.Power != nil {
		err = errors.Join(err, json.Unmarshal(stored.Applied.Power, &power))
	}
	if err != nil {
		return err
	}
	restored, _, err := s.compile(ctx, stored.Applied.Fabric, opt, power)
	if err != nil {
		return fmt.Errorf("plan the stored fabric: %w", err)
	}
	maps.Copy(s.reported, stored.Up)
	if !bytes.Equal(restored.stored.History, stored.Applied.History) {
		stored.Generation++
	}
	traffic, err := restored.traffic.inherit(stored.Traffic)
	if err != nil {
		return err
	}
	again, err := restored.toStore()
	if err != nil {
		return err
	}
	if err := s.save(stored.Generation, stored.Up, again, &traffic); err != nil {
		return err
	}
	s.current = newGeneration(stored.Generation, restored, stored.Up)
	restored.traffic.resume(nil)
	return nil
}

// Apply implements [api.PlannerHandler].
func (s *server) Apply(ctx context.Context, request *connect.Request[api.ApplyRequest]) (*connect.Response[api.ApplyResponse], error) {
	s.applying.Lock()
	defer s.applying.Unlock()
	current := s.generation()
	opt := plan.Options{PlanOptions: request.Msg.GetOptions()}
	if current.applied != nil {
		opt.Past, opt.Previous = current.applied.history, current.applied.Plan
	}
	next, warnings, err := s.compile(ctx, []byte(request.Msg.GetFabric()), opt, current.applied.power())
	if err == nil {
		err = next.leaveEpoch(ctx, current.applied)
	}
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, plan.ErrImpossible):
		return nil, connect.NewError(connect.CodeFailedPrecondition, err)
	case err != nil:
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	summary := next.Summary
	response := &api.ApplyResponse{
		Switches: uint32(summary.Switches), Hosts: uint32(summary.Hosts), Endpoints: uint32(summary.Endpoints),
		MaxRules: uint32(summary.MaxRules), Warnings: warnings, Scheme: string(summary.Scheme), Reason: summary.Reason,
	}
	if request.Msg.GetDryRun() {
		next.growFrom(nil)
		response.Changes, err = changes(current.applied, next)
	} else if current.applied == nil || !sameInput(current.applied.stored, next.stored) {
		next.clearing = next.clearing || current.applied != nil && current.applied.Summary.Scheme != summary.Scheme
		current, err = s.commit(next)
	}
	if err != nil {
		return nil, connect.NewError(connect.CodeInternal, fmt.Errorf("nothing was changed: %w", err))
	}
	response.Generation = current.number
	return connect.NewResponse(response), nil
}

func sameInput(a, b storedApplied) bool {
	return bytes.Equal(a.Fabric, b.Fabric) && bytes.Equal(a.Options, b.Options)
}

// changes compares two fabrics' rules, as they are when all endpoints are up and there are no flows.
// The first may be nil.
func changes(before, after *applied) (list []*api.Change, err error) {
	names := maps.Clone(after.nodes)
	if before != nil {
		maps.Copy(names, before.nodes)
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		var sender rpc.Sender
		var update *api.Update
		for _, a := range []*applied{before, after} {
			pipeline, _ := a.pipeline(name, nil)
			if update, err = sender.Update(&pipeline, nil); err != nil {
				return nil, err
			}
		}
		if added, removed := len(update.GetAdded()), len(update.GetRemoved()); added+removed > 0 {
			list = append(list, &api.Change{Node: name, Added: uint32(added), Removed: uint32(removed)})
		}
	}
	return list, nil
}
