package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// permission may refuse a request, given the index of its endpoint or -1.
type permission func(a *applied, index int) error

// editEndpoint returns the endpoint as it is afterwards. It waits for no node, unless it has to change paths
// while they are changing already.
func (s *server) editEndpoint(ctx context.Context, r editRequest, allow permission) (endpoint *api.Endpoint, err error) {
	err = s.betweenRollouts(ctx, func() (err error) {
		if err := s.editing.Acquire(ctx); err != nil {
			return notStored(err)
		}
		defer s.editing.Unlock()
		for {
			if err := s.awaitNoHolds(ctx); err != nil {
				return notStored(err)
			}
			endpoint, err = s.tryEdit(ctx, r, allow)
			if err == nil && r.put == nil {
				s.forgetEndpoint(r.name)
			}
			if !errors.Is(err, errOvertaken) {
				return err
			}
		}
	})
	if err != nil {
		return nil, refusal(ctx, err)
	}
	return endpoint, nil
}

func (s *server) tryEdit(ctx context.Context, r editRequest, allow permission) (*api.Endpoint, error) {
	base := s.generation().applied
	if base == nil {
		return nil, errNoFabric
	}
	index := base.endpoint(r.name)
	if err := allow(base, index); err != nil {
		return nil, err
	}
	m, err := base.newAmendment(r, index)
	if err != nil {
		return nil, err
	}
	if m.own.after != nil {
		m.put = rpc.EncodeEndpoint(m.own.fabric, m.own.after)
	}
	if reflect.DeepEqual(m.own.before, m.own.after) {
		return m.put, nil
	}
	next := base.amended(m)
	isAmended := next != nil
	if !isAmended {
		next, err = s.recompiled(ctx, base, m)
		if err != nil {
			return nil, err
		}
	}
	if err := cmp.Or(m.own.checkCabled(next), s.checkAgents(next, m.hosts())); err != nil {
		return nil, err
	}
	if isAmended {
		return m.put, s.commitAmendment(base, next, m)
	}
	defer base.drainFor(ctx, next, true)()
	how := keepsPaths
	if next.newPaths {
		how = changesPaths
	}
	return m.put, s.commitPlan(base, next, how, r.name)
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
	endpoint, err := s.editEndpoint(ctx, editRequest{name: put.GetName(), put: put}, func(a *applied, index int) error {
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
	_, err := s.editEndpoint(ctx, editRequest{name: name}, func(a *applied, index int) error {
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
	g := s.generation()
	if g.applied == nil {
		return nil, refusal(ctx, errNoFabric)
	}
	return connect.NewResponse(s.listEndpoints(g, request.Msg, 0, len(g.applied.Fabric.Endpoints))), nil
}

// listEndpoints looks only at the indexes from first to just before end.
func (s *server) listEndpoints(g *generation, request *api.ListEndpointsRequest, first, end int) *api.ListEndpointsResponse {
	response := &api.ListEndpointsResponse{}
	a, f := g.applied, g.applied.Fabric
	status, fits := s.listedStatus(g), func(wanted, name string) bool { return wanted == "" || wanted == name }
	holders := map[fabric.NetworkID]map[netip.Addr]int{}
	for i := first; i < end; i++ {
		e := &f.Endpoints[i]
		if !fits(request.GetName(), e.Name) || !fits(request.GetNode(), a.name(e.Node)) || !fits(request.GetNetwork(), f.Networks[e.Network].Name) {
			continue
		}
		entry := &api.EndpointStatus{Endpoint: rpc.EncodeEndpoint(f, e), Dynamic: a.dynamic[i], Up: status.IsUp(e)}
		entry.Ready = entry.GetUp() && s.isReady(a, e)
		for _, addr := range status.MadeUp(e) {
			if a.hosts.MayMakeUp(e, addr) {
				entry.MadeUp = append(entry.MadeUp, addr.String())
			}
		}
		if len(e.Virtual) > 0 && holders[e.Network] == nil {
			holders[e.Network] = a.hosts.Holders(e.Network, status)
		}
		for _, addr := range e.Virtual {
			if holder, held := holders[e.Network][addr]; held && holder == i {
				entry.Holds = append(entry.Holds, addr.String())
			}
		}
		response.Endpoints = append(response.Endpoints, entry)
	}
	return response
}
