package rpc

import (
	"context"
	"errors"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// endpointPlanner has an endpoint that is ready from its second answer on.
type endpointPlanner struct {
	api.UnimplementedPlannerHandler
	breaksStream    bool
	answers, polled atomic.Int32
}

func (p *endpointPlanner) answer() *api.ListEndpointsResponse {
	return &api.ListEndpointsResponse{Endpoints: []*api.EndpointStatus{{Ready: p.answers.Add(1) > 1}}}
}

func (p *endpointPlanner) ListEndpoints(context.Context, *connect.Request[api.ListEndpointsRequest]) (*connect.Response[api.ListEndpointsResponse], error) {
	p.polled.Add(1)
	return connect.NewResponse(p.answer()), nil
}

func (p *endpointPlanner) Watch(ctx context.Context, _ *connect.Request[api.ListEndpointsRequest], stream *connect.ServerStream[api.ListEndpointsResponse]) error {
	if err := stream.Send(p.answer()); err != nil || p.breaksStream {
		return connect.NewError(connect.CodeUnavailable, errors.New("no longer leads"))
	}
	err := stream.Send(p.answer())
	<-ctx.Done()
	return err
}

func TestWatchEndpointPollsOnlyWithoutAStream(t *testing.T) {
	for name, c := range map[string]struct {
		hasStream, breaksStream bool
		polls                   int32
	}{
		"a new planner":        {hasStream: true},
		"a stream that breaks": {hasStream: true, breaksStream: true, polls: 1},
		"an old planner":       {polls: 2},
	} {
		t.Run(name, func(t *testing.T) {
			planner, mux := &endpointPlanner{breaksStream: c.breaksStream}, http.NewServeMux()
			mux.Handle(api.NewPlannerHandler(planner))
			if c.hasStream {
				mux.Handle(api.NewEndpointsHandler(planner))
			}
			socket := filepath.Join(testenv.ShortDir(t), "planner.sock")
			listener, err := net.Listen("unix", socket)
			testenv.Check(t, err)
			server := &http.Server{Handler: mux, Protocols: new(http.Protocols)}
			server.Protocols.SetUnencryptedHTTP2(true)
			go server.Serve(listener) //nolint:errcheck // it ends with Close
			defer server.Close()
			client, err := DialPlanners("unix:"+socket, "")
			testenv.Check(t, err)

			var seen []bool
			client.WatchEndpoint(t.Context(), "web", "", func(status *api.EndpointStatus, err error) bool {
				testenv.Check(t, err)
				seen = append(seen, status.GetReady())
				return status.GetReady()
			})
			if !slices.Equal(seen, []bool{false, true}) || planner.polled.Load() != c.polls {
				t.Errorf("saw %v in %d polls, want %d", seen, planner.polled.Load(), c.polls)
			}
		})
	}
}
