package lab

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"connectrpc.com/connect"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

// ErrName is wrapped by the error for a name that a lab lacks.
var ErrName = errors.New("wrong name")

// Migrate moves a guest to another host. It keeps its addresses and its connections.
func (l *Lab) Migrate(ctx context.Context, name, host string, warn func(string)) error {
	if err := needRoot(); err != nil {
		return err
	}
	guest, to := l.endpoint(name), l.Node(host)
	if guest == nil {
		return fmt.Errorf("%w: lab %q has no endpoint %q: `tinyfib lab show` lists them", ErrName, l.Name, name)
	}
	if to == nil || to.Role != fabric.Host.String() {
		return fmt.Errorf("%w: lab %q has no host %q: `tinyfib lab show` lists them", ErrName, l.Name, host)
	}
	from := l.Node(guest.Host)
	if from == to {
		return nil
	}
	if to.Netns.Do(func() error { _, err := netlink.LinkByName(guest.HostIf); return err }) == nil {
		return fmt.Errorf("%s has an interface %s already", host, guest.HostIf)
	}
	client, err := rpc.DialPlanners(string(l.Planner), "")
	if err != nil {
		return err
	}
	wasUp, err := tellOfMove(ctx, client, name, host)
	if err != nil {
		return err
	}
	// Programs stay on an interface that changes its namespace, so the old host must have let go of it.
	if err := l.settle(ctx, warn, func(node *Node) bool { return node == from }); err != nil {
		return err
	}
	if err := l.replug(guest.HostIf, from, to); err != nil {
		return err
	}
	guest.Host = host
	if err := errors.Join(l.save(), l.recordMove(name, host)); err != nil {
		return err
	}
	if err := l.settle(ctx, warn, func(node *Node) bool { return node == to }); err != nil || !wasUp {
		return err
	}
	return awaitReady(ctx, client, name)
}

// tellOfMove reports whether the endpoint's port was up until then.
func tellOfMove(ctx context.Context, client *rpc.Client, name, host string) (wasUp bool, err error) {
	found, err := client.ListEndpoints(ctx, connect.NewRequest(&api.ListEndpointsRequest{Name: name}))
	if err != nil {
		return false, err
	}
	if len(found.Msg.GetEndpoints()) == 0 {
		return false, fmt.Errorf("the planner no longer has the endpoint %s", name)
	}
	status := found.Msg.GetEndpoints()[0]
	e := status.GetEndpoint()
	e.Node, e.Port = host, 0
	_, err = client.PutEndpoint(ctx, connect.NewRequest(&api.PutEndpointRequest{Endpoint: e}))
	return status.GetUp(), err
}

// awaitReady returns once an endpoint's peers can reach it.
func awaitReady(ctx context.Context, client *rpc.Client, name string) error {
	waiting, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	ready := false
	client.WatchEndpoint(waiting, name, "", func(status *api.EndpointStatus, _ error) bool {
		ready = status.GetReady()
		return ready
	})
	if ready || ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("%s has moved, but is not ready after %s: `tinyfib status` may say why", name, settleTimeout)
}

func (l *Lab) replug(name string, from, to *Node) error {
	target, err := to.Netns.Open()
	if err != nil {
		return err
	}
	defer target.Close()
	err = from.Netns.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return netlink.LinkSetNsFd(link, int(target))
	})
	if err != nil {
		return fmt.Errorf("move %s from %s to %s: %w", name, from.Name, to.Name, err)
	}
	return l.port(to.Netns, name).raise()
}

// recordMove keeps the lab's fabric file true, so that applying it again moves nothing back.
func (l *Lab) recordMove(name, host string) error {
	f, err := l.Fabric()
	if err != nil {
		return err
	}
	for i := range f.Endpoints {
		if e := &f.Endpoints[i]; e.Name == name {
			e.Node, e.Port = fabric.NodeID(slices.IndexFunc(f.Nodes, func(node fabric.Node) bool { return node.Name == host })), 0
		}
	}
	return userfile.Write(l.FabricFile, topology.Format(f))
}
