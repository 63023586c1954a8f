// Package planner is the daemon that holds a fabric's state. It plans and verifies what is applied,
// stores it, streams each agent its own node's changes, and knows which generation each has installed.
//
// A generation is a plan together with the set of endpoints whose ports are up. It is on disk before
// any agent hears of it.
package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/rpc"
	"github.com/tinyfib/tinyfib/internal/store"
)

// maxRequest bounds a request, and so an applied fabric file.
const maxRequest = 64 << 20

// Config says where a planner keeps its state and where it listens.
type Config struct {
	// State is the path of the state file.
	State string
	// Listen holds addresses for the whole API: unix:PATH, or HOST:PORT on loopback.
	Listen []string
	// InsecureAgentListen holds addresses anywhere, which serve agents only, in plain text and
	// without checking who they are.
	InsecureAgentListen []string
	// Log defaults to [slog.Default].
	Log *slog.Logger
}

// Run serves until ctx ends, and then returns nil.
func Run(ctx context.Context, config Config) (err error) {
	if err := config.Validate(); err != nil {
		return err
	}
	db, stored, err := store.OpenFile(config.State)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	s := newServer(db, cmp.Or(config.Log, slog.Default()))
	if err := s.restore(ctx, stored); err != nil {
		return fmt.Errorf("%s: %w", config.State, err)
	}

	path, handler := api.NewPlannerHandler(s, connect.WithReadMaxBytes(maxRequest))
	everything, agentsOnly := http.NewServeMux(), http.NewServeMux()
	everything.Handle(path, handler)
	agentsOnly.Handle(api.PlannerSyncProcedure, handler)
	handlers := map[net.Listener]http.Handler{}
	for i, address := range slices.Concat(config.Listen, config.InsecureAgentListen) {
		local := i < len(config.Listen)
		listener, err := listen(ctx, rpc.Address(address))
		if err != nil {
			return err
		}
		defer listener.Close()
		handlers[listener] = agentsOnly
		if local {
			handlers[listener] = localOnly(everything)
		}
		s.log.Info("listening", "address", address, "agents_only", !local)
	}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		s.run(ctx)
		return nil
	})
	for listener, handler := range handlers {
		group.Go(func() error { return serve(ctx, listener, handler) })
	}
	return group.Wait()
}

func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, Protocols: new(http.Protocols), HTTP2: rpc.Keepalive(), ReadHeaderTimeout: 10 * time.Second,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
