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
)

// farewellTime is how long a caller has to read why its request ends.
const farewellTime = 5 * time.Second

// tenure is one server's time as the leader. Nothing of a server outlives it, so the next starts from the store.
type tenure struct {
	db    store.Store
	state stateReader
	// ctx ends with the tenure, and check fails from the moment at which it may have.
	ctx   context.Context
	check func() error
	// term is empty on a file.
	term string

	server  *server
	handler http.Handler
}

// office hands requests to the server of the current tenure, and refuses them between tenures.
type office struct {
	log     *slog.Logger
	current atomic.Pointer[tenure]
	// excuse says why there is none.
	excuse atomic.Pointer[string]
	// metrics also answers between tenures.
	metrics http.Handler
}

func newOffice(log *slog.Logger) *office {
	o := &office{log: log}
	o.excuse.Store(new("it has just started"))
	o.metrics = newMetrics(o)
	return o
}

// assume makes a tenure's server, and has it answer. The caller then runs it.
func (o *office) assume(t *tenure, stored store.State) error {
	t.server = newServer(t.db, o.log)
	if err := t.server.restore(t.ctx, stored); err != nil {
		return err
	}
	// Compressing would take longer than working the rules out and sending them.
	mux, options := http.NewServeMux(), connect.WithHandlerOptions(connect.WithInterceptors(leaseFence{t}), access.HandlerOptions(), connect.WithCompressMinBytes(math.MaxInt))
	mux.Handle(api.NewPlannerHandler(t.server, options))
	mux.Handle(api.NewEndpointsHandler(t.server, options))
	mux.Handle(api.NewBackupsHandler(backups{t.state}, options))
	mux.HandleFunc("GET "+rpc.LeaderPath, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "this planner leads") })
	mux.Handle("GET "+rpc.ViewPath+"{$}", web.NewLive(viewed{t.server}))
	t.handler = mux
	o.current.Store(t)
	o.excuse.Store(new("its term has just ended"))
	return nil
}

// leading returns nil between tenures.
func (o *office) leading() *tenure {
	if t := o.current.Load(); t != nil && t.check() == nil {
		return t
	}
	return nil
}

func (o *office) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if metrics.Serves(r.URL.Path) {
		o.metrics.ServeHTTP(w, r)
		return
	}
	t := o.leading()
	if t == nil {
		w.Header().Set(rpc.StandbyHeader, "1")
		why := *o.excuse.Load()
		if r.URL.Path != rpc.LeaderPath {
			why = "this planner stands by, as " + why + ": give --planner the addresses of all planners, separated by commas"
		}
		access.Refuse(w, r, connect.NewError(connect.CodeUnavailable, errors.New(why)))
		return
	}
	if t.term != "" {
		w.Header().Set(rpc.TermHeader, t.term)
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

// leaseFence keeps a server from acting or commanding after its tenure may have ended.
type leaseFence struct{ *tenure }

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
		// A success stands even if the tenure has just ended, as the store took the change before.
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
