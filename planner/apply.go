package planner

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/topology"
)

var errNoFabric = errors.New("no fabric has been applied yet: run `tinyfib apply FILE`")

// refusal gives an error of planning its code.
func refusal(ctx context.Context, err error) error {
	switch _, coded := errors.AsType[*connect.Error](err); {
	case ctx.Err() != nil:
		return ctx.Err()
	case coded:
		return err
	case errors.Is(err, plan.ErrImpossible), errors.Is(err, errNoFabric):
		return connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return connect.NewError(connect.CodeInvalidArgument, err)
}

func notStored(err error) error {
	return connect.NewError(connect.CodeInternal, fmt.Errorf("nothing was changed: %w", err))
}

// Apply implements [api.PlannerHandler].
func (s *server) Apply(ctx context.Context, request *connect.Request[api.ApplyRequest]) (*connect.Response[api.ApplyResponse], error) {
	f, warnings, err := topology.Parse("fabric", []byte(request.Msg.GetFabric()))
	if err != nil {
		return nil, refusal(ctx, err)
	}
	s.applying.Lock()
	defer s.applying.Unlock()
	return s.apply(ctx, f, request.Msg.GetOptions(), request.Msg.GetDryRun(), warnings, nil)
}

// Rollback implements [api.PlannerHandler].
func (s *server) Rollback(ctx context.Context, request *connect.Request[api.RollbackRequest]) (*connect.Response[api.ApplyResponse], error) {
	s.applying.Lock()
	defer s.applying.Unlock()
	a, options := s.generation().applied, &api.PlanOptions{}
	if a == nil || a.previous.fabric == nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New("there is no earlier fabric to return to"))
	}
	f, _, err := topology.Parse("the earlier fabric", a.previous.fabric)
	if err = cmp.Or(err, protojson.Unmarshal(a.previous.options, options)); err != nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return s.apply(ctx, f, options, request.Msg.GetDryRun(), nil, a.previous.adopted)
}

// apply keeps the endpoints that the API has added, and those that kept names, in order.
func (s *server) apply(ctx context.Context, f *fabric.Fabric, options *api.PlanOptions, dryRun bool, warnings, kept []string) (*connect.Response[api.ApplyResponse], error) {
	if !dryRun {
		if err := s.finishRollout(ctx); err != nil {
			return nil, notStored(err)
		}
	}
	before, listed := s.generation().applied, len(f.Endpoints)
	if err := before.keepDynamic(f, kept); err != nil {
		return nil, refusal(ctx, err)
	}
	next, more, err := s.succeed(ctx, before, f, options)
	if err != nil {
		return nil, refusal(ctx, err)
	}
	for i := listed; i < len(f.Endpoints); i++ {
		next.dynamic[i] = true
	}
	summary := next.Summary
	response := &api.ApplyResponse{
		Switches: uint32(summary.Switches), Hosts: uint32(summary.Hosts), Endpoints: uint32(summary.Endpoints), MaxRules: uint32(summary.MaxRules),
		Warnings: append(warnings, more...), Scheme: string(summary.Scheme), Reason: summary.Reason, Differences: differences(before, next),
	}
	if dryRun {
		next.growFrom(nil)
		response.Changes = changes(before, next)
	} else if err := s.replace(ctx, before, next); err != nil {
		return nil, notStored(err)
	}
	response.Generation = s.generation().number
	return connect.NewResponse(response), nil
}

// replace commits next, unless its file and options are those that hold.
func (s *server) replace(ctx context.Context, before, next *applied) (err error) {
	if before != nil {
		next.previous.fabric = before.file()
		if proto.Equal(before.options, next.options) && bytes.Equal(next.previous.fabric, next.file()) {
			return nil
		}
		next.previous.adopted = next.adoptedFrom(before)
		if next.previous.options, err = protojson.Marshal(before.options); err != nil {
			return err
		}
	}
	return s.takeOver(ctx, before, next)
}
