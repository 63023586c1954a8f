package cni

import (
	"context"
	"errors"
	"fmt"

	"connectrpc.com/connect"
	"github.com/containernetworking/cni/pkg/types"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// call waits out the planner's rate limit, which many containers that start at once will meet.
func call[Request, Response any](ctx context.Context, method func(context.Context, *connect.Request[Request]) (*connect.Response[Response], error), request *Request) (response *connect.Response[Response], err error) {
	rpc.Poll(ctx, func() bool {
		response, err = method(ctx, connect.NewRequest(request))
		return connect.CodeOf(err) != connect.CodeResourceExhausted
	})
	return response, err
}

// explain gives the planner's error the code that tells a runtime whether to try again.
func (r *request) explain(err error) error {
	remote, ok := errors.AsType[*connect.Error](err)
	if !ok {
		return err
	}
	switch remote.Code() {
	case connect.CodeInvalidArgument, connect.CodePermissionDenied, connect.CodeUnauthenticated, connect.CodeFailedPrecondition:
		return types.NewError(types.ErrInvalidNetworkConfig, "the planner refuses", remote.Message())
	default:
		return types.NewError(types.ErrTryAgainLater, "cannot reach the planner at "+r.Planner, remote.Message())
	}
}

// list returns the node's endpoint of that name, or all for "".
func (r *request) list(ctx context.Context, name string) ([]*api.EndpointStatus, error) {
	response, err := call(ctx, r.client.ListEndpoints, &api.ListEndpointsRequest{Node: r.Node, Name: name})
	if err != nil {
		return nil, r.explain(err)
	}
	return response.Msg.GetEndpoints(), nil
}

func (r *request) put(ctx context.Context, endpoint *api.Endpoint) error {
	_, err := call(ctx, r.client.PutEndpoint, &api.PutEndpointRequest{Endpoint: endpoint, OnlyNode: r.Node})
	return r.explain(err)
}

func (r *request) delete(ctx context.Context) error {
	_, err := call(ctx, r.client.DeleteEndpoint, &api.DeleteEndpointRequest{Name: r.endpointName(), OnlyNode: r.Node})
	if connect.CodeOf(err) == connect.CodeNotFound {
		return nil
	}
	return r.explain(err)
}

// awaitReady returns the endpoint once its peers can reach it. It waits through a change of planners.
func (r *request) awaitReady(ctx context.Context) (endpoint *api.Endpoint, err error) {
	late := func(why string) error {
		return types.NewError(types.ErrTryAgainLater, fmt.Sprintf("the endpoint %s is not ready after %s", r.endpointName(), r.timeout()), why+": see `tinyfib status`")
	}
	err = r.explain(connect.NewError(connect.CodeDeadlineExceeded, errors.New("it does not answer")))
	r.client.WatchEndpoint(ctx, r.endpointName(), r.Node, func(status *api.EndpointStatus, failure error) bool {
		switch {
		case failure != nil:
			err = r.explain(failure)
		case status == nil:
			err = fmt.Errorf("the planner has no endpoint %s", r.endpointName())
			return true
		case status.GetReady():
			endpoint, err = status.GetEndpoint(), nil
			return true
		case status.GetUp():
			err = late("other nodes of its network have not taken it in")
		default:
			err = late("the agent of " + r.Node + " has not taken its port")
		}
		return false
	})
	return endpoint, err
}
