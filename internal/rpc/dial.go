// Package rpc holds what both ends of the planner's API share: addresses, transport, and rules in
// their wire form.
package rpc

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
)

// DefaultAddress is where a planner listens unless told otherwise.
const DefaultAddress Address = "unix:/run/tinyfib/planner.sock"

// Address is unix:PATH or HOST:PORT.
type Address string

// Split returns the arguments for [net.Dial] or [net.Listen].
func (a Address) Split() (network, address string, err error) {
	if path, ok := strings.CutPrefix(string(a), "unix:"); ok && path != "" {
		return "unix", path, nil
	}
	if _, port, err := net.SplitHostPort(string(a)); err != nil || port == "" {
		return "", "", fmt.Errorf("%q is not an address: write unix:PATH or HOST:PORT", string(a))
	}
	return "tcp", string(a), nil
}

// Keepalive makes either end notice within ten seconds that the other has vanished.
func Keepalive() *http.HTTP2Config {
	return &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 5 * time.Second}
}

// Dial returns a gRPC client of the planner at an address. It connects on first use.
func Dial(at Address) (api.PlannerClient, error) {
	network, address, err := at.Split()
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		Protocols: new(http.Protocols),
		HTTP2:     Keepalive(),
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, network, address)
		},
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	return api.NewPlannerClient(&http.Client{Transport: transport}, "http://localhost", connect.WithGRPC()), nil
}
