package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/view/web"
	"github.com/tinyfib/tinyfib/planner/internal/access"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// farewellTime is how long a caller has to read why its request ends.
const farewellTime = 5 * time.Second

// term is one server's time as the leader. Nothing of a server outlives it, so the next starts from the store.
type term struct {
	db    store.Store
	state stateReader
	// ctx ends with the term, and check fails from the moment at which it may have.
	ctx   context.Context
	check func() error
	// id is empty on a file.
	id string

	server  *server
	handler http.Handler
}

// leadership hands requests to the server of the current term, and refuses them between terms.
type leadership struct {
	log     *slog.Logger
	current atomic.Pointer[term]
	// standbyReason says why there is none.
	standbyReason atomic.Pointer[string]
	// metrics also answers between terms.
	metrics http.Handler
	join    joinSettings
}

func newLeadership(log *slog.Logger) *leadership {
	l := &leadership{log: log}
	l.standbyReason.Store(new("it has just started"))
	l.metrics = newMetrics(l)
	return l
}

// assume makes a term's server, and has it answer. The caller then runs it.
func (l *leadership) assume(t *term, stored store.State) error {
	t.server = newServer(t.db, l.log)
	if err := t.server.restore(t.ctx, stored); err != nil {
		return err
	}
	// Compressing would take longer than working the rules out and sending them.
	mux, options := http.NewServeMux(), connect.WithHandlerOptions(connect.WithInterceptors(leaseFence{t}), access.HandlerOptions(), connect.WithCompressMinBytes(math.MaxInt))
	mux.Handle(api.NewPlannerHandler(t.server, options))
	mux.Handle(api.NewEndpointsHandler(t.server, options))
	mux.Handle(api.NewFabricsHandler(t.server, options))
	mux.Handle(api.NewDiscoveryHandler(discoverer{server: t.server, turn: wait.NewMutex()}, options))
	mux.Handle(api.NewBackupsHandler(backups{t.state}, options))
	mux.Handle(api.NewTokensHandler(joining{t.server, l.join}, options))
	mux.Handle(api.NewJoiningHandler(joining{t.server, l.join}, options))
	mux.HandleFunc("GET "+rpc.LeaderPath, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "this planner leads") })
	mux.Handle("GET "+rpc.ViewPath+"{$}", web.NewLive(viewed{t.server}))
	t.handler = access.OnlyMembers(t.server.checkMember, mux)
	l.current.Store(t)
	l.standbyReason.Store(new("its term has just ended"))
	return nil
}

// leading returns nil between terms.
func (l *leadership) leading() *term {
	if t := l.current.Load(); t != nil && t.check() == nil {
		return t
	}
	return nil
}

func (l *leadership) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if metrics.Serves(r.URL.Path) {
		l.metrics.ServeHTTP(w, r)
		return
	}
	t := l.leading()
	if t == nil {
		w.Header().Set(rpc.StandbyHeader, "1")
		why := *l.standbyReason.Load()
		if r.URL.Path != rpc.LeaderPath {
			why = "this planner stands by, as " + why + ": give --planner the addresses of all planners, separated by commas"
		}
		access.Refuse(w, r, connect.NewError(connect.CodeUnavailable, errors.New(why)))
		return
	}
	if t.id != "" {
		w.Header().Set(rpc.TermHeader, t.id)
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	// A handler that waits for its caller does not see the context end.
	interrupted := make(chan struct{})
	spare := context.AfterFunc(ctx, func() {
		defer close(interrupted)
		control := http.NewResponseController(w)
		_, _ = control.SetReadDeadline(time.Now()), control.SetWriteDeadline(time.Now().Add(farewellTime)) // they fail only on a closed connection
	})
	defer func() {
		if !spare() {
			<-interrupted // w must not be used after this function
		}
	}()
	t.handler.ServeHTTP(w, r.WithContext(ctx))
}

// leaseFence keeps a server from acting or commanding after its term may have ended.
type leaseFence struct{ *term }

func (f leaseFence) over() error {
	if err := f.check(); errors.Is(err, store.ErrDeposed) {
		return connect.NewError(connect.CodeUnavailable, err)
	} else if err != nil {
		return connect.NewError(connect.CodeUnavailable, errors.New("the planner is stopping"))
	}
	return nil
}

func (f leaseFence) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
		if err := f.over(); err != nil {
			return nil, err
		}
		// A success stands even if the term has just ended, as the store took the change before.
		response, err := next(ctx, request)
		if cause := f.check(); err != nil && cause != nil {
			return nil, connect.NewError(connect.CodeUnavailable, fmt.Errorf("the request was cut short, and any change is stored whole or not at all: %w", cause))
		}
		return response, err
	}
}

func (leaseFence) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

func (f leaseFence) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		err := next(ctx, fencedStream{conn, f})
		if dismissal := new(connect.Error); errors.As(context.Cause(ctx), &dismissal) {
			return dismissal
		}
		return cmp.Or(f.over(), err)
	}
}

type fencedStream struct {
	connect.StreamingHandlerConn
	fence leaseFence
}

func (s fencedStream) Send(message any) error {
	if err := s.fence.over(); err != nil {
		return err
	}
	return s.StreamingHandlerConn.Send(message)
}
