package planner

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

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
	case coded:
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, plan.ErrImpossible), errors.Is(err, errNoFabric):
		return connect.NewError(connect.CodeFailedPrecondition, err)
	}
	return connect.NewError(connect.CodeInvalidArgument, err)
}

// notStored returns nil for nil.
func notStored(err error) error {
	if err == nil {
		return nil
	}
	return connect.NewError(connect.CodeInternal, fmt.Errorf("nothing was changed: %w", err))
}

// Apply implements [api.PlannerHandler].
func (s *server) Apply(ctx context.Context, request *connect.Request[api.ApplyRequest]) (*connect.Response[api.ApplyResponse], error) {
	file, err := topology.ParseSource("fabric", []byte(request.Msg.GetFabric()))
	if err != nil {
		return nil, refusal(ctx, err)
	}
	p := &application{server: s, file: file.Fabric, options: request.Msg.GetOptions(), warnings: file.Warnings, omitted: omissionsOf(request.Msg, file)}
	return s.apply(ctx, p, request.Msg.GetDryRun())
}

// Rollback implements [api.PlannerHandler].
func (s *server) Rollback(ctx context.Context, request *connect.Request[api.RollbackRequest]) (*connect.Response[api.ApplyResponse], error) {
	return s.apply(ctx, &application{server: s}, request.Msg.GetDryRun())
}

// application is one apply, rollback or revision, which may have to be compiled several times.
type application struct {
	*server
	// revision, if there is one, stands in for the file and the options.
	revision revision
	// file is nil for a rollback, until that has its turn.
	file     *fabric.Fabric
	options  *api.PlanOptions
	warnings []string
	omitted  omissions
	// kept names, in order, further endpoints of the current fabric that are to stay as if the API had added them.
	kept []string

	// draft and response are of the last compile.
	draft    *applied
	response *api.ApplyResponse
}

func (s *server) apply(ctx context.Context, p *application, dryRun bool) (*connect.Response[api.ApplyResponse], error) {
	turn, run := s.applying, p.commit
	if dryRun {
		turn, run = s.previewing, p.preview
	}
	if err := turn.Acquire(ctx); err != nil {
		return nil, err
	}
	defer turn.Unlock()
	if p.file == nil && p.revision == nil {
		if err := p.readPrevious(); err != nil {
			return nil, connect.NewError(connect.CodeFailedPrecondition, err)
		}
	}
	if err := run(ctx); err != nil {
		return nil, refusal(ctx, err)
	}
	p.response.Generation, p.response.Warnings = s.generation().number, p.warnings
	return connect.NewResponse(p.response), nil
}

func (p *application) readPrevious() (err error) {
	a := p.generation().applied
	if a == nil || a.previous.fabric == nil {
		return errors.New("there is no earlier fabric to return to")
	}
	p.options, p.kept = &api.PlanOptions{}, a.previous.adopted
	p.file, _, err = topology.Parse("the earlier fabric", a.previous.fabric)
	return cmp.Or(err, protojson.Unmarshal(a.previous.options, p.options))
}

// fabricAfter returns the fabric that is to follow base, which may be nil, and which of its endpoints the API has added.
func (p *application) fabricAfter(base *applied) (*fabric.Fabric, []bool, error) {
	if p.revision != nil {
		return p.revised(base)
	}
	if err := p.omitted.checkWhole(base, p.generation().endpointStatus, p.file); err != nil {
		return nil, nil, err
	}
	f := *p.file
	f.Endpoints = slices.Clip(f.Endpoints)
	if err := base.keepDynamic(&f, p.kept); err != nil {
		return nil, nil, err
	}
	dynamic := make([]bool, len(f.Endpoints))
	for i := len(p.file.Endpoints); i < len(dynamic); i++ {
		dynamic[i] = true
	}
	return &f, dynamic, nil
}

// compile plans the fabric that is to follow one that may be nil.
func (p *application) compile(ctx context.Context, base *applied) (*applied, error) {
	f, dynamic, err := p.fabricAfter(base)
	if err != nil {
		return nil, err
	}
	opt := plan.Options{PlanOptions: p.options}
	if base != nil {
		opt.Past, opt.Previous = base.History(), base.Plan
	}
	if p.draft != nil {
		// The draft has chosen the scheme, and has shown that the demands fit.
		opt.PlanOptions, opt.Previous, opt.Unrouted = p.draft.Options, p.draft.Plan, true
	}
	next, warnings, err := p.compileNext(ctx, base, f, opt)
	if err != nil {
		return nil, err
	}
	if err := p.checkAgents(next, next.nodeNames()); err != nil {
		return nil, err
	}
	next.dynamic = dynamic
	if summary := next.Summary; p.draft == nil {
		p.response = &api.ApplyResponse{
			Switches: uint32(summary.Switches), Hosts: uint32(summary.Hosts), MaxRules: uint32(summary.MaxRules),
			Scheme: string(summary.Scheme), Reason: summary.Reason,
		}
		p.warn(p.awayWarning(base, next))
		if p.revision == nil {
			p.warn(p.leaversWarning(base, next))
		}
	}
	p.warn(warnings...)
	p.response.Endpoints, p.response.Differences = uint32(len(f.Endpoints)), differences(base, next)
	p.draft = next
	return next, nil
}

// warn leaves out what is empty, or has been said.
func (p *application) warn(warnings ...string) {
	for _, warning := range warnings {
		if warning != "" && !slices.Contains(p.warnings, warning) {
			p.warnings = append(p.warnings, warning)
		}
	}
}

func (p *application) preview(ctx context.Context) error {
	base := p.generation().applied
	next, err := p.compile(ctx, base)
	if err != nil {
		return err
	}
	next.growFrom(nil)
	p.response.Changes = changes(base, next)
	return nil
}

// commit changes nothing if the file and the options are those that hold.
func (p *application) commit(ctx context.Context) error {
	compile := func(base *applied) (*applied, error) {
		next, err := p.compile(ctx, base)
		if err != nil || base == nil {
			return next, err
		}
		next.previous.fabric = base.file()
		if proto.Equal(base.Options, next.Options) && bytes.Equal(next.previous.fabric, next.file()) {
			return nil, nil
		}
		if err := next.joinRollout(base); err != nil {
			return nil, err
		}
		next.previous.adopted = next.adoptedFrom(base)
		next.previous.options, err = protojson.Marshal(base.Options)
		if err != nil {
			return nil, notStored(err)
		}
		return next, nil
	}
	return p.betweenRollouts(ctx, func() error { return p.replan(ctx, compile) })
}
