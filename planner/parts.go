package planner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/planner/internal/members"
	"github.com/tinyfib/tinyfib/topology"
)

// revision changes one part of a shallow copy of the running fabric. It replaces lists, and never writes into them.
type revision func(f *fabric.Fabric) (warning string, err error)

// revise applies the running fabric with one change, under the options that hold.
func (s *server) revise(ctx context.Context, change revision, dryRun bool) (*connect.Response[api.ApplyResponse], error) {
	return s.apply(ctx, &application{server: s, revision: change}, dryRun)
}

// revised returns the fabric that a revision makes of base, and which of its endpoints the API has added.
func (p *application) revised(base *applied) (*fabric.Fabric, []bool, error) {
	if base == nil {
		return nil, nil, errNoFabric
	}
	f := *base.Fabric
	f.Endpoints = slices.Clip(f.Endpoints)
	warning, err := p.revision(&f)
	if err != nil {
		return nil, nil, err
	}
	p.warn(warning)
	p.options = base.Options
	// A revision may remove endpoints, and keeps the others in their order.
	dynamic := make([]bool, 0, len(f.Endpoints))
	for i := 0; len(dynamic) < len(f.Endpoints); i++ {
		if base.Fabric.Endpoints[i].Name == f.Endpoints[len(dynamic)].Name {
			dynamic = append(dynamic, base.dynamic[i])
		}
	}
	return &f, dynamic, f.Validate()
}

// GetFabric implements [api.FabricsHandler].
func (s *server) GetFabric(ctx context.Context, request *connect.Request[api.GetFabricRequest]) (*connect.Response[api.GetFabricResponse], error) {
	g := s.generation()
	if g.applied == nil {
		return nil, refusal(ctx, errNoFabric)
	}
	response := &api.GetFabricResponse{Options: g.applied.Options, Generation: g.number}
	if request.Msg.GetAllEndpoints() {
		response.Fabric = string(topology.Format(g.applied.Fabric))
	} else {
		response.Fabric, response.Warnings = g.applied.fileOf(g.applied.Fabric)
	}
	return connect.NewResponse(response), nil
}

// fileOf writes a fabric that has a's endpoints for someone to apply, and so without those that the API has added.
func (a *applied) fileOf(f *fabric.Fabric) (file string, warnings []string) {
	listed := a.withoutDynamic(f)
	if listed.Validate() != nil {
		return string(topology.Format(f)), []string{"the file also lists the endpoints that were added without one, as demands or waypoints need them"}
	}
	return string(topology.Format(listed)), nil
}

// PutHost implements [api.FabricsHandler].
func (s *server) PutHost(ctx context.Context, request *connect.Request[api.PutHostRequest]) (*connect.Response[api.ApplyResponse], error) {
	return s.revise(ctx, func(f *fabric.Fabric) (string, error) { return "", putHost(f, request.Msg) }, request.Msg.GetDryRun())
}

func putHost(f *fabric.Fabric, request *api.PutHostRequest) error {
	if len(request.GetLinks()) == 0 {
		return errors.New("a host needs at least one link to a switch")
	}
	host, known := findNode(f, request.GetName(), fabric.Host)
	if !known {
		host = fabric.NodeID(len(f.Nodes))
		f.Nodes = append(slices.Clip(f.Nodes), fabric.Node{Name: request.GetName(), Role: fabric.Host})
	}
	var wanted []fabric.Link
	for _, link := range request.GetLinks() {
		read, err := readHostLink(f, host, link)
		if err != nil {
			return err
		}
		wanted = append(wanted, read)
	}
	// A link that is there stays in its place, with its ports.
	var links []fabric.Link
	for _, link := range f.Links {
		at := slices.IndexFunc(wanted, func(w fabric.Link) bool { return cabling.Fits(link, w) })
		switch {
		case at >= 0:
			link.Capacity = cmp.Or(wanted[at].Capacity, link.Capacity)
			links = append(links, link)
			wanted = slices.Delete(wanted, at, at+1)
		case link.A.Node != host && link.B.Node != host:
			links = append(links, link)
		}
	}
	links = append(links, wanted...)
	if known && !request.GetReplace() && !slices.Equal(links, f.Links) {
		return connect.NewError(connect.CodeAlreadyExists,
			fmt.Errorf("there is a host %s already, with other links, which `tinyfib host list` shows: give --replace to change them", request.GetName()))
	}
	f.Links = links
	topology.AssignPorts(f)
	return nil
}

// readHostLink leaves zero what the request leaves out.
func readHostLink(f *fabric.Fabric, host fabric.NodeID, link *api.HostLink) (fabric.Link, error) {
	far, known := findNode(f, link.GetSwitch(), fabric.Switch)
	switch {
	case !known:
		return fabric.Link{}, fmt.Errorf("there is no switch %.140q: `tinyfib export` shows those that there are", link.GetSwitch())
	case link.GetInterface() == "":
		return fabric.Link{}, fmt.Errorf("the link to %s names no interface of the host", link.GetSwitch())
	case link.GetSwitchPort() > uint32(fabric.MaxPort):
		return fabric.Link{}, fmt.Errorf("port %d of %s is out of range: ports go from 1 to %d", link.GetSwitchPort(), link.GetSwitch(), fabric.MaxPort)
	}
	return fabric.Link{
		A:        fabric.End{Node: host, Interface: link.GetInterface()},
		B:        fabric.End{Node: far, Port: fabric.Port(link.GetSwitchPort()), Interface: link.GetSwitchInterface()},
		Capacity: link.GetCapacity(),
	}, nil
}

func findNode(f *fabric.Fabric, name string, role fabric.Role) (fabric.NodeID, bool) {
	at := slices.IndexFunc(f.Nodes, func(n fabric.Node) bool { return n.Name == name && n.Role == role })
	return fabric.NodeID(at), at >= 0
}

func findNetwork(f *fabric.Fabric, name string) (fabric.NetworkID, bool) {
	at := slices.IndexFunc(f.Networks, func(n fabric.Network) bool { return n.Name == name })
	return fabric.NetworkID(at), at >= 0
}

// DeleteHost implements [api.FabricsHandler].
func (s *server) DeleteHost(ctx context.Context, request *connect.Request[api.DeletePartRequest]) (*connect.Response[api.ApplyResponse], error) {
	if err := s.admitting.Acquire(ctx); err != nil {
		return nil, err
	}
	defer s.admitting.Unlock()
	return s.deleteHost(ctx, request.Msg)
}

// deleteHost also forgets the keys of a host that has joined, even if an apply has left it out before. The caller holds s.admitting.
func (s *server) deleteHost(ctx context.Context, request *api.DeletePartRequest) (*connect.Response[api.ApplyResponse], error) {
	name := request.GetName()
	response, err := s.revise(ctx, func(f *fabric.Fabric) (string, error) {
		if _, isSwitch := findNode(f, name, fabric.Switch); isSwitch {
			return "", fmt.Errorf("%s is a switch: apply a fabric file without it", name)
		}
		host, known := findNode(f, name, fabric.Host)
		if !known {
			return fmt.Sprintf("there is no host %.140q, so nothing is removed", name), nil
		}
		if err := dropEndpoints(f, request, func(e fabric.Endpoint) bool { return e.Node == host }); err != nil {
			return "", err
		}
		cabling.RemoveNode(f, host)
		return "", nil
	}, request.GetDryRun())
	if err == nil && !request.GetDryRun() && s.members.Has(name) {
		err = s.commitMembers(members.Forget(name))
	}
	return response, err
}

// dropEndpoints removes those of a part that is to be deleted, if the request has force. It leaves f a list of its own.
func dropEndpoints(f *fabric.Fabric, request *api.DeletePartRequest, belongs func(fabric.Endpoint) bool) error {
	var names []string
	for _, endpoint := range f.Endpoints {
		if belongs(endpoint) {
			names = append(names, endpoint.Name)
		}
	}
	if len(names) > 0 && !request.GetForce() {
		return connect.NewError(connect.CodeFailedPrecondition, fmt.Errorf("%s still has the %s %s: delete or move those first, or give --force to delete them too",
			request.GetName(), wording.Plural(len(names), "endpoint"), wording.SomeOf(names)))
	}
	f.Endpoints = slices.DeleteFunc(slices.Clone(f.Endpoints), belongs)
	return nil
}

// PutNetwork implements [api.FabricsHandler].
func (s *server) PutNetwork(ctx context.Context, request *connect.Request[api.PutNetworkRequest]) (*connect.Response[api.ApplyResponse], error) {
	var policy *fabric.Policy
	if text := request.Msg.GetPolicy(); text != "" {
		var err error
		policy, err = topology.ParsePolicy("policy", []byte(text))
		if err != nil {
			return nil, refusal(ctx, err)
		}
	}
	name := request.Msg.GetName()
	return s.revise(ctx, func(f *fabric.Fabric) (string, error) {
		f.Networks = slices.Clone(f.Networks)
		id, known := findNetwork(f, name)
		if !known {
			id = fabric.NetworkID(len(f.Networks))
			f.Networks = append(f.Networks, fabric.Network{Name: name})
		}
		network := f.Networks[id]
		network.SLAAC, network.Policy = request.Msg.GetSlaac(), policy
		if known && !request.Msg.GetReplace() && !reflect.DeepEqual(network, f.Networks[id]) {
			return "", connect.NewError(connect.CodeAlreadyExists, fmt.Errorf("there is a network %s already, with other settings: give --replace to change them", name))
		}
		f.Networks[id] = network
		return "", nil
	}, request.Msg.GetDryRun())
}

// DeleteNetwork implements [api.FabricsHandler].
func (s *server) DeleteNetwork(ctx context.Context, request *connect.Request[api.DeletePartRequest]) (*connect.Response[api.ApplyResponse], error) {
	return s.revise(ctx, func(f *fabric.Fabric) (string, error) {
		id, known := findNetwork(f, request.Msg.GetName())
		if !known {
			return fmt.Sprintf("there is no network %.140q, so nothing is removed", request.Msg.GetName()), nil
		}
		if err := dropEndpoints(f, request.Msg, func(e fabric.Endpoint) bool { return e.Network == id }); err != nil {
			return "", err
		}
		f.Networks = slices.Concat(f.Networks[:id], f.Networks[id+1:])
		for i := range f.Endpoints {
			if f.Endpoints[i].Network > id {
				f.Endpoints[i].Network--
			}
		}
		return "", nil
	}, request.Msg.GetDryRun())
}

// leaversWarning names the hosts that a file leaves out although their agents are connected, as it does those that
// have joined since it was written. It is empty if there are none. The fabric before may be nil.
func (s *server) leaversWarning(before, next *applied) string {
	if before == nil {
		return ""
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var names []string
	for _, node := range before.Fabric.Nodes {
		_, stays := next.node(node.Name)
		if node.Role == fabric.Host && !stays && s.sessions[node.Name] != nil {
			names = append(names, node.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return fmt.Sprintf("this takes %s out of the fabric, where an agent is connected. To keep hosts that have joined since a file was written, "+
		"edit the file that `tinyfib export` prints; `tinyfib rollback` undoes an apply", wording.SomeOf(names))
}
