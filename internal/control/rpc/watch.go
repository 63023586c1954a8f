package rpc

import (
	"context"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
)

// Poll calls try, at growing intervals, until it is done or ctx ends.
func Poll(ctx context.Context, try func() (done bool)) {
	for pause := 10 * time.Millisecond; !try(); pause = min(pause*3/2, 500*time.Millisecond) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// WatchEndpoint shows see the status of an endpoint, at once and whenever that may have changed, until see is done or
// ctx ends. The status is nil if there is no such endpoint, or if the planner cannot be asked, which err then says.
// node may be empty.
//
// It follows the planner's stream. If that fails, as with a planner that is too old for it, it polls.
func (c *Client) WatchEndpoint(ctx context.Context, name, node string, see func(status *api.EndpointStatus, err error) (done bool)) {
	request := &api.ListEndpointsRequest{Name: name, Node: node}
	show := func(list *api.ListEndpointsResponse) bool {
		if len(list.GetEndpoints()) == 0 {
			return see(nil, nil)
		}
		return see(list.GetEndpoints()[0], nil)
	}
	if c.followEndpoint(ctx, request, show) {
		return
	}
	Poll(ctx, func() bool {
		response, err := c.ListEndpoints(ctx, connect.NewRequest(request))
		if err == nil {
			return show(response.Msg)
		}
		// The end of ctx says less than the last answer. It can show in the call a moment before it does in ctx.
		deadline, limited := ctx.Deadline()
		over := ctx.Err() != nil || limited && !time.Now().Before(deadline)
		return over || see(nil, err)
	})
}

// followEndpoint reports whether show was done before the stream ended.
func (c *Client) followEndpoint(ctx context.Context, request *api.ListEndpointsRequest, show func(*api.ListEndpointsResponse) bool) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.endpoints.Watch(ctx, connect.NewRequest(request))
	if err != nil {
		return false
	}
	done := false
	for !done && stream.Receive() {
		done = show(stream.Msg())
	}
	cancel() // closing alone would wait for the planner to end the stream
	_ = stream.Close()
	return done
}
