package planner

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/planner/internal/access"
)

func (c Config) listeners() iter.Seq2[rpc.Address, access.ListenerKind] {
	return func(yield func(rpc.Address, access.ListenerKind) bool) {
		for i, address := range slices.Concat(c.Listen, c.InsecureAgentListen) {
			at, kind := rpc.Address(address), access.MutualTLS
			if i >= len(c.Listen) {
				kind = access.InsecureAgents
			} else if at.Local() {
				kind = access.Local
			}
			if !yield(at, kind) {
				return
			}
		}
	}
}

// openCerts checks the addresses, and returns the planner's certificates if it has a port to use them on.
func (c Config) openCerts() (*certs.Folder, error) {
	useful := false
	for at, kind := range c.listeners() {
		network, _, err := at.Split()
		if err != nil {
			return nil, err
		}
		if kind == access.MutualTLS && c.Certs == "" {
			return nil, fmt.Errorf("%s is not on loopback, so it needs mutual TLS: give --certs a folder from `tinyfib certs issue planner NAME`", at)
		}
		useful = useful || (network == "tcp" && kind != access.InsecureAgents)
	}
	useful = useful && c.Certs != ""
	if !useful && c.Signer != "" {
		return nil, errors.New("--signer needs --certs, and a --listen on HOST:PORT")
	} else if !useful {
		return nil, nil
	}
	folder, err := certs.Open(c.Certs)
	if err == nil && folder.Identity().Role != certs.Planner {
		return nil, fmt.Errorf("%s holds the certificate of %s: give --certs a folder from `tinyfib certs issue planner NAME`", c.Certs, folder.Identity())
	}
	if err == nil && c.Signer != "" {
		err = folder.UseSigner(c.Signer)
	}
	return folder, err
}

func logListener(log *slog.Logger, at rpc.Address, kind access.ListenerKind) {
	log.Info("listening", "address", at, "agents_only", kind == access.InsecureAgents, "mutual_tls", kind == access.MutualTLS)
	if kind == access.InsecureAgents && !at.Local() {
		log.Warn("whoever reaches this address can read any node's rules and speak for it: use --listen with --certs instead", "address", at)
	}
}

func serve(ctx context.Context, listener net.Listener, kind access.ListenerKind, guard *access.Guard, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, Protocols: new(http.Protocols), HTTP2: rpc.Keepalive(), ErrorLog: log.New(guard, "", 0),
		ReadHeaderTimeout: access.HandshakeTime, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
		BaseContext: func(net.Listener) context.Context { return access.Through(ctx, kind) },
	}
	server.HTTP2.MaxConcurrentStreams = 250
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(guard.Listen(listener, kind)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
