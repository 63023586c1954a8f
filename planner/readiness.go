package planner

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// readyTimeout is how long an endpoint's readiness waits for a node of its network that is connected but slow.
const readyTimeout = 2 * time.Second

// isReady reports whether an endpoint's own node has its port up, and whether that node and the connected ones of
// its network have installed the last change to the endpoint.
func (s *server) isReady(a *applied, e *fabric.Endpoint) bool {
	own := a.name(e.Node)
	if from := a.leading(); from != a {
		served := from.localEndpoint(own, e.Name)
		if served == nil || !proto.Equal(rpc.EncodeEndpoint(from.Fabric, served), rpc.EncodeEndpoint(a.Fabric, e)) {
			return false
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	since := cmp.Or(s.endpointAt[e.Name], s.fabricAt)
	since.generation = max(since.generation, s.fabricAt.generation)
	// A node hears only of the generations that change it.
	has := func(node string) bool { return s.hasLocked(node, min(s.needsLocked(node), since.generation)) }
	if _, up := slices.BinarySearch(s.reports[own].GetEndpointsUp(), e.Name); !up || !has(own) {
		return false
	}
	return time.Since(since.at) > readyTimeout || !slices.ContainsFunc(a.hosts.Members(e.Network), func(i int) bool {
		node := a.name(a.Fabric.Endpoints[i].Node)
		return s.sessions[node] != nil && !has(node)
	})
}

// forgetEndpoint is for one that has been deleted.
func (s *server) forgetEndpoint(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.endpointAt, name)
}

// A watch looks at its endpoint again whenever any node reports, so its rate is limited.
const watchRate, watchBurst = 100, 32

// Watch implements [api.EndpointsHandler].
func (s *server) Watch(ctx context.Context, request *connect.Request[api.ListEndpointsRequest], stream *connect.ServerStream[api.ListEndpointsResponse]) error {
	if request.Msg.GetName() == "" {
		return connect.NewError(connect.CodeInvalidArgument, errors.New("the request must name the endpoint to watch"))
	}
	return s.watchEndpoint(ctx, request.Msg, stream.Send)
}

func (s *server) watchEndpoint(ctx context.Context, request *api.ListEndpointsRequest, send func(*api.ListEndpointsResponse) error) error {
	limiter := rate.NewLimiter(watchRate, watchBurst)
	var sent *api.ListEndpointsResponse
	var searched *fabric.Fabric
	index := -1
	for {
		changed, g := s.changes.Next(), s.generation()
		if g.applied == nil {
			return refusal(ctx, errNoFabric)
		}
		if g.applied.Fabric != searched {
			searched, index = g.applied.Fabric, g.applied.endpointNear(request.GetName(), index)
		}
		list := s.listEndpoints(g, request, max(index, 0), index+1)
		if sent == nil || !proto.Equal(list, sent) {
			sent = list
			if err := send(sent); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
		case <-time.After(restInterval): // time alone can make an endpoint ready
		}
		if err := wait.Sleep(ctx, limiter.Reserve().Delay()); err != nil {
			return err
		}
	}
}
