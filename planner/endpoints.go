package planner

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// readyPatience is how long an endpoint's readiness waits for a node of its network that is connected but slow.
const readyPatience = 2 * time.Second

// editEndpoint returns the endpoint as it is afterwards. allow may refuse, knowing whether the API has added it.
func (s *server) editEndpoint(ctx context.Context, name string, put *api.Endpoint, allow func(a *applied, index int) error) (*api.Endpoint, error) {
	s.applying.Lock()
	defer s.applying.Unlock()
	a := s.generation().applied
	if a == nil {
		return nil, refusal(ctx, errNoFabric)
	}
	// The nodes still go by the earlier fabric, so the edit would be acknowledged before it holds.
	if a.rollout != nil && a.rollout.preparing {
		if err := s.finishRollout(ctx); err != nil {
			return nil, notStored(err)
		}
		a = s.generation().applied
	}
	index := a.endpoint(name)
	if err := allow(a, index); err != nil {
		return nil, err
	}
	e, err := a.newEdit(name, index, put)
	if err != nil {
		return nil, refusal(ctx, err)
	}
	if e.after != nil {
		put = rpc.EncodeEndpoint(e.fabric, e.after)
	}
	if reflect.DeepEqual(e.before, e.after) {
		return put, nil
	}
	if next := a.amended(e); next != nil {
		if e.after != nil && e.fabric.Nodes[e.after.Node].Role == fabric.Switch {
			if err := s.checkRemoteSwitches(next); err != nil {
				return nil, refusal(ctx, err)
			}
		}
		err = s.commitEdit(next, e, name, put)
	} else if err = s.finishRollout(ctx); err == nil {
		if next, err = s.replanned(ctx, s.generation().applied, e); err != nil {
			return nil, refusal(ctx, err)
		}
		err = s.takeOver(ctx, s.generation().applied, next)
	}
	if err != nil {
		return nil, notStored(err)
	}
	return put, nil
}

// isOwn reports whether there is an endpoint at an index that the API has added to a node, or any if that is empty.
func (a *applied) isOwn(index int, node string) bool {
	return node == "" || index >= 0 && a.dynamic[index] && a.name(a.Fabric.Endpoints[index].Node) == node
}

// PutEndpoint implements [api.PlannerHandler].
func (s *server) PutEndpoint(ctx context.Context, request *connect.Request[api.PutEndpointRequest]) (*connect.Response[api.PutEndpointResponse], error) {
	put, only := request.Msg.GetEndpoint(), request.Msg.GetOnlyNode()
	if put == nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, errors.New("the request has no endpoint"))
	}
	endpoint, err := s.editEndpoint(ctx, put.GetName(), put, func(a *applied, index int) error {
		switch {
		case only != "" && put.GetNode() != only, index >= 0 && !a.isOwn(index, only):
			return connect.NewError(connect.CodePermissionDenied, fmt.Errorf("endpoint %.140q is not one that %s may add or change", put.GetName(), only))
		case index >= 0 && request.Msg.GetOnlyNew():
			return connect.NewError(connect.CodeAlreadyExists, fmt.Errorf("there is an endpoint %s already, on %s", put.GetName(), a.name(a.Fabric.Endpoints[index].Node)))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return connect.NewResponse(&api.PutEndpointResponse{Generation: s.generation().number, Endpoint: endpoint}), nil
}

// DeleteEndpoint implements [api.PlannerHandler].
func (s *server) DeleteEndpoint(ctx context.Context, request *connect.Request[api.DeleteEndpointRequest]) (*connect.Response[api.DeleteEndpointResponse], error) {
	name, only := request.Msg.GetName(), request.Msg.GetOnlyNode()
	_, err := s.editEndpoint(ctx, name, nil, func(a *applied, index int) error {
		if !a.isOwn(index, only) {
			return connect.NewError(connect.CodeNotFound, fmt.Errorf("no endpoint %.140q has been added to %s", name, only))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return connect.NewResponse(&api.DeleteEndpointResponse{Generation: s.generation().number}), nil
}

// ListEndpoints implements [api.PlannerHandler].
func (s *server) ListEndpoints(ctx context.Context, request *connect.Request[api.ListEndpointsRequest]) (*connect.Response[api.ListEndpointsResponse], error) {
	g, response := s.generation(), &api.ListEndpointsResponse{}
	if g.applied == nil {
		return nil, refusal(ctx, errNoFabric)
	}
	a, f := g.applied, g.applied.Fabric
	status, fits := g.in(f), func(wanted, name string) bool { return wanted == "" || wanted == name }
	for i := range f.Endpoints {
		e := &f.Endpoints[i]
		if !fits(request.Msg.GetName(), e.Name) || !fits(request.Msg.GetNode(), a.name(e.Node)) || !fits(request.Msg.GetNetwork(), f.Networks[e.Network].Name) {
			continue
		}
		entry := &api.EndpointStatus{Endpoint: rpc.EncodeEndpoint(f, e), Dynamic: a.dynamic[i], Up: status.IsUp(e)}
		entry.Ready = entry.GetUp() && s.isKnownEverywhere(a, e)
		for _, addr := range e.Virtual {
			if holder, held := a.hosts.Holders(e.Network, status)[addr]; held && holder == i {
				entry.Holds = append(entry.Holds, addr.String())
			}
		}
		response.Endpoints = append(response.Endpoints, entry)
	}
	return connect.NewResponse(response), nil
}

// isKnownEverywhere reports whether the connected nodes of an endpoint's network have installed the last change
// to its own node, which is no earlier than the last to the endpoint.
func (s *server) isKnownEverywhere(a *applied, e *fabric.Endpoint) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := a.name(e.Node)
	if min(time.Since(s.touched[own].at), time.Since(s.wholeSince)) > readyPatience {
		return s.isCurrent(own)
	}
	return !slices.ContainsFunc(a.hosts.Members(e.Network), func(i int) bool {
		node := a.name(a.Fabric.Endpoints[i].Node)
		return (s.sessions[node] != nil || node == own) && !s.has(node, min(s.needs(node), s.needs(own)))
	})
}
