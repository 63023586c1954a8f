package cni

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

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

// list returns the node's endpoints.
func (r *request) list(ctx context.Context) ([]*api.EndpointStatus, error) {
	response, err := call(ctx, r.client.ListEndpoints, &api.ListEndpointsRequest{Node: r.Node})
	if err != nil {
		return nil, r.explain(err)
	}
	return response.Msg.GetEndpoints(), nil
}

// findName takes the name of the attachment's endpoint, if it has one. A runtime need not pass the container's name
// with every command, and an earlier version ignored it.
func (r *request) findName(ctx context.Context) error {
	endpoints, err := r.list(ctx)
	for _, status := range endpoints {
		if keyOf(status.GetEndpoint()) == r.key() {
			r.name = status.GetEndpoint().GetName()
		}
	}
	return err
}

func (r *request) put(ctx context.Context, endpoint *api.Endpoint) error {
	_, err := call(ctx, r.client.PutEndpoint, &api.PutEndpointRequest{Endpoint: endpoint, OnlyNode: r.Node})
	isAddress := func(address string) bool {
		ip, _, _ := strings.Cut(address, "/")
		return strings.Contains(err.Error(), ip)
	}
	if connect.CodeOf(err) == connect.CodeInvalidArgument && slices.ContainsFunc(endpoint.GetAddresses(), isAddress) {
		return types.NewError(types.ErrInvalidNetworkConfig, r.explain(err).Error(),
			"give each host a range that no other endpoint is in; if "+r.IPAM.Type+" has lost its leases, restart this host's containers")
	}
	return r.explain(err)
}

func (r *request) delete(ctx context.Context) error {
	_, err := call(ctx, r.client.DeleteEndpoint, &api.DeleteEndpointRequest{Name: r.name, OnlyNode: r.Node})
	if connect.CodeOf(err) == connect.CodeNotFound {
		return nil
	}
	return r.explain(err)
}

// awaitReady returns the endpoint once its peers can reach it. It waits through a change of planners.
func (r *request) awaitReady(ctx context.Context) (endpoint *api.Endpoint, err error) {
	late := func(why string) error {
		return types.NewError(types.ErrTryAgainLater, fmt.Sprintf("the endpoint %s is not ready after %s", r.name, r.timeout()), why+": see `tinyfib status`")
	}
	err = r.explain(connect.NewError(connect.CodeDeadlineExceeded, errors.New("it does not answer")))
	r.client.WatchEndpoint(ctx, r.name, r.Node, func(status *api.EndpointStatus, failure error) bool {
		switch {
		case failure != nil:
			err = r.explain(failure)
		case status == nil:
			err = fmt.Errorf("the planner has no endpoint %s", r.name)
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
