package planner

import (
	"context"
	"errors"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
)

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
	for {
		changed := s.changes.next()
		list, err := s.ListEndpoints(ctx, connect.NewRequest(request))
		if err != nil {
			return err
		}
		if sent == nil || !proto.Equal(list.Msg, sent) {
			sent = list.Msg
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
		if err := sleep(ctx, limiter.Reserve().Delay()); err != nil {
			return err
		}
	}
}
