// Package rpc holds what both ends of the planner's API share: addresses, transport, and rules in
// their wire form.
package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/certs"
)

// dialTimeout bounds connecting and the handshake together.
const dialTimeout = 10 * time.Second

// base begins every URL, as each remote dials its own address.
const base = "http://localhost"

// ViewPath is where a planner serves its live page.
const ViewPath = "/"

// Keepalive makes either end notice within ten seconds that the other has vanished.
func Keepalive() *http.HTTP2Config {
	return &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 5 * time.Second}
}

// Client is a gRPC client of whichever planner leads.
type Client struct {
	api.PlannerClient
	api.BackupsClient
	api.FabricsClient
	api.DiscoveryClient
	api.TokensClient
	// Certs is nil without a folder of certificates.
	Certs     *certs.Folder
	finder    *finder
	endpoints api.EndpointsClient
}

// Dial returns a client of the planner at an address, without TLS. It connects on first use.
func Dial(at Address) (api.PlannerClient, error) {
	client, err := DialPlanners(string(at), "")
	if err != nil {
		return nil, err
	}
	return client, nil
}

// DialPlanners returns a client of the leader among planners, whose addresses are separated by commas. With a
// folder of certificates it uses mutual TLS on every HOST:PORT. It connects on first use.
func DialPlanners(list, certsDir string) (*Client, error) {
	addresses, err := ParseAddresses(list)
	if err != nil {
		return nil, err
	}
	c := &Client{finder: &finder{}}
	for _, at := range addresses {
		// A socket needs no certificate, so it also works for a user who cannot read the folder.
		if network, _, _ := at.Split(); network == "tcp" && certsDir != "" && c.Certs == nil {
			c.Certs, err = certs.Open(certsDir)
			if err != nil {
				return nil, err
			}
		}
		var configure func() (*tls.Config, error)
		if c.Certs != nil {
			configure = c.currentTLS
		}
		c.finder.planners = append(c.finder.planners, newRemote(at, configure))
	}
	c.PlannerClient = api.NewPlannerClient(c.finder, base, connect.WithGRPC())
	c.BackupsClient = api.NewBackupsClient(c.finder, base, connect.WithGRPC())
	c.FabricsClient = api.NewFabricsClient(c.finder, base, connect.WithGRPC())
	c.DiscoveryClient = api.NewDiscoveryClient(c.finder, base, connect.WithGRPC())
	c.TokensClient = api.NewTokensClient(c.finder, base, connect.WithGRPC())
	c.endpoints = api.NewEndpointsClient(c.finder, base, connect.WithGRPC())
	return c, nil
}

// currentTLS has the certificate that the folder holds now.
func (c *Client) currentTLS() (*tls.Config, error) {
	unread := c.Certs.Reload()
	config, err := c.Certs.ClientConfig()
	if err != nil {
		return nil, errors.Join(err, unread)
	}
	return config, nil
}

// DialToJoin returns a client of the leader among planners, for a host that it knows only by a key.
func DialToJoin(list string, applicant *certs.Applicant) (api.JoiningClient, error) {
	addresses, err := ParseAddresses(list)
	if err != nil {
		return nil, err
	}
	f := &finder{}
	for _, at := range addresses {
		if network, _, _ := at.Split(); network != "tcp" {
			return nil, fmt.Errorf("a host joins at HOST:PORT, and not at %q", at)
		}
		f.planners = append(f.planners, newRemote(at, applicant.ClientConfig))
	}
	return api.NewJoiningClient(f, base, connect.WithGRPC()), nil
}

// View asks the leader for its live page. Errors are as those of a procedure.
func (c *Client) View(ctx context.Context, query url.Values) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+ViewPath+"?"+query.Encode(), strings.NewReader(""))
	if err != nil {
		return nil, err
	}
	response, err := c.finder.Do(request)
	if err != nil && ctx.Err() == nil && connect.CodeOf(err) == connect.CodeUnknown {
		err = connect.NewError(connect.CodeUnavailable, err)
	}
	return response, err
}

// Disconnect closes the connections that are not in use. The next call connects anew, with the folder's
// certificate as it is then.
func (c *Client) Disconnect() {
	for _, planner := range c.finder.planners {
		planner.transport.CloseIdleConnections()
	}
}

// remote is one planner.
type remote struct {
	at Address
	// configure is nil without TLS.
	configure func() (*tls.Config, error)
	transport *http.Transport
}

// dialError is a failure before anything was sent.
type dialError struct{ error }

func (e dialError) Unwrap() error { return e.error }

func newRemote(at Address, configure func() (*tls.Config, error)) *remote {
	r := &remote{at: at, transport: &http.Transport{Protocols: new(http.Protocols), HTTP2: Keepalive(), IdleConnTimeout: 30 * time.Second}}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := r.dial(ctx)
		if err != nil {
			return nil, dialError{err}
		}
		return conn, nil
	}
	if network, _, _ := at.Split(); network == "tcp" && configure != nil {
		r.configure, r.transport.DialTLSContext = configure, dial
		r.transport.Protocols.SetHTTP2(true)
	} else {
		r.transport.DialContext = dial
		r.transport.Protocols.SetUnencryptedHTTP2(true)
	}
	return r
}

func (r *remote) dial(ctx context.Context) (net.Conn, error) {
	network, address, _ := r.at.Split()
	dialer := &net.Dialer{Timeout: dialTimeout}
	if r.configure == nil {
		return dialer.DialContext(ctx, network, address)
	}
	config, err := r.configure()
	if err != nil {
		return nil, connect.NewError(connect.CodeUnauthenticated, err)
	}
	conn, err := (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, network, address)
	switch {
	case err == nil || errors.As(err, new(net.Error)) || errors.Is(err, io.EOF) || ctx.Err() != nil:
		return conn, err
	case errors.As(err, new(tls.RecordHeaderError)):
		err = errors.New("it does not speak TLS: start it with --certs and --listen, or leave --certs out here")
	}
	return nil, connect.NewError(connect.CodeUnauthenticated, fmt.Errorf("cannot trust the planner at %s: %w", r.at, err))
}

func (r *remote) send(request *http.Request) (*http.Response, error) {
	if r.configure != nil {
		request = request.Clone(request.Context())
		request.URL.Scheme = "https"
	}
	response, err := r.transport.RoundTrip(request)
	if network, _, _ := r.at.Split(); err != nil && network == "tcp" && r.configure == nil && !errors.As(err, new(dialError)) && request.Context().Err() == nil {
		err = fmt.Errorf("%s hung up (%w): if it wants TLS, give --certs", r.at, err)
	}
	return response, err
}
