// Package cni is the CNI plugin. It gives a container a veth and addresses, and makes it an endpoint of
// the fabric; the node's agent then takes the port as it takes any other.
//
// It keeps no state. The endpoint's key and the veth's name follow from the request, so DEL and GC find all
// that ADD made, however far that got.
package cni

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/containernetworking/cni/pkg/skel"
	"github.com/containernetworking/cni/pkg/types"
	current "github.com/containernetworking/cni/pkg/types/100"
	"github.com/containernetworking/cni/pkg/version"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// Name is the plugin's type in a network's configuration, and so the name of its file.
const Name = "tinyfib-cni"

// Main serves the request in the process's environment and standard input, and returns the exit status.
func Main(ctx context.Context) int {
	serve := func(command func(*request, context.Context) error) func(*skel.CmdArgs) error {
		return func(args *skel.CmdArgs) error {
			r, err := newRequest(args)
			if err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(ctx, r.timeout())
			defer cancel()
			return command(r, ctx)
		}
	}
	failure := skel.PluginMainFuncsWithError(skel.CNIFuncs{
		Add: serve((*request).add), Del: serve((*request).del), Check: serve((*request).check), GC: serve((*request).gc), Status: serve((*request).status),
	}, version.VersionsStartingFrom("0.3.0"), Name+" makes containers endpoints of a tinyfib fabric. A container runtime runs it.")
	if failure == nil {
		return 0
	}
	_ = failure.Print() // the status is set either way
	return 1
}

// request is one run of the plugin.
type request struct {
	config
	attachment
	args *skel.CmdArgs
	// name and mac are the endpoint's.
	name string
	mac  net.HardwareAddr
}

func newRequest(args *skel.CmdArgs) (*request, error) {
	c, err := parseConfig(args.StdinData)
	if err != nil {
		return nil, err
	}
	a := attachment{prefix: c.scope(), containerID: args.ContainerID, ifName: args.IfName}
	return &request{config: c, attachment: a, args: args, name: a.endpointName(parseArgs(args.Args).name), mac: a.defaultMAC()}, nil
}

// wantedMAC is the one that the runtime asks for, or "".
func (r *request) wantedMAC() string { return cmp.Or(r.RuntimeConfig.MAC, parseArgs(r.args.Args).mac) }

func (r *request) add(ctx context.Context) error {
	if err := cmp.Or(r.config.validate(), r.useMAC(r.wantedMAC())); err != nil {
		return types.NewError(types.ErrInvalidNetworkConfig, err.Error(), "")
	}
	if err := r.attachment.validate(); err != nil {
		return types.NewError(types.ErrInvalidEnvironmentVariables, err.Error(), "")
	}
	result, err := r.previous()
	if err != nil {
		return err
	}
	sandbox, err := openSandbox(r.args.Netns)
	if err != nil {
		return err
	}
	defer sandbox.Close()
	// Asking first means that a missing plugin, or a planner that is away, leaves nothing to undo.
	ipam, err := r.findIPAM(ctx)
	if err != nil {
		return err
	}
	if err := r.findName(ctx); err != nil {
		return err
	}
	if err := r.followTunnels(); err != nil {
		return err
	}
	// This fails for a second ADD, and must not undo the first.
	if err := r.createVeth(sandbox); err != nil {
		return err
	}
	err = r.connect(ctx, sandbox, ipam, result)
	if err == nil {
		err = types.PrintResult(result, r.CNIVersion)
	}
	if err == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.timeout())
	defer cancel()
	if left := r.del(ctx); left != nil {
		return types.NewError(types.ErrTryAgainLater, err.Error(), "DEL must undo the rest: "+left.Error())
	}
	return err
}

// connect does all that follows the veth, and adds it to result.
func (r *request) connect(ctx context.Context, sandbox sandbox, ipam delegate, result *current.Result) error {
	lease, err := r.lease(ctx, ipam)
	if err != nil {
		return err
	}
	if err := netdev.ExpectLimits(r.hostInterface(), r.timeout()+restOfChain); err != nil {
		return err
	}
	ends, err := r.raiseVeth(sandbox, lease)
	if err != nil {
		return err
	}
	result.Interfaces = append(result.Interfaces, ends[:]...)
	result.IPs, result.Routes = append(result.IPs, lease.IPs...), append(result.Routes, lease.Routes...)
	for _, dns := range []types.DNS{lease.DNS, r.DNS} {
		if !dns.IsEmpty() {
			result.DNS = dns
		}
	}
	endpoint := &api.Endpoint{Name: r.name, Node: r.Node, Interface: r.hostInterface(), Network: r.Network, Mac: r.mac.String()}
	if r.name != r.key() {
		endpoint.IfaceId = r.key()
	}
	for _, ip := range lease.IPs {
		ip.Interface = new(len(result.Interfaces) - 1)
		endpoint.Addresses = append(endpoint.Addresses, ip.Address.String())
	}
	if err := r.put(ctx, endpoint); err != nil {
		return err
	}
	if _, err := r.awaitReady(ctx); err != nil {
		return err
	}
	return netdev.ExpectLimits(r.hostInterface(), restOfChain)
}

// restOfChain is how long the plugins after this one have to put limits on the host's end, before the agent forwards past TC.
const restOfChain = 2 * time.Second

func (r *request) del(ctx context.Context) error {
	if r.attachment.validate() != nil {
		return nil //nolint:nilerr // ADD has refused it, so there is nothing to remove
	}
	if err := r.removeVeth(); err != nil {
		return err
	}
	if err := r.findName(ctx); err != nil {
		return err
	}
	// The lease outlasts the endpoint, or the next container could get an address that the fabric still holds.
	if err := r.delete(ctx); err != nil {
		return err
	}
	return r.tellIPAM(ctx, commandDel)
}

func (r *request) check(ctx context.Context) error {
	result, err := r.previous()
	if err != nil {
		return err
	}
	own := slices.IndexFunc(result.Interfaces, func(i *current.Interface) bool { return i.Name == r.ifName && i.Sandbox != "" })
	if own < 0 {
		return types.NewError(types.ErrInvalidNetworkConfig, "prevResult lacks the interface "+r.ifName, "CHECK needs the result of ADD")
	}
	// What ADD made holds, whatever the runtime asks for now.
	if err := r.useMAC(cmp.Or(result.Interfaces[own].Mac, r.wantedMAC())); err != nil {
		return types.NewError(types.ErrInvalidNetworkConfig, err.Error(), "")
	}
	result.IPs = slices.DeleteFunc(result.IPs, func(ip *current.IPConfig) bool { return ip.Interface == nil || *ip.Interface != own })
	sandbox, err := openSandbox(r.args.Netns)
	if err != nil {
		return err
	}
	defer sandbox.Close()
	if err := r.checkVeth(sandbox, result); err != nil {
		return err
	}
	if err := r.tellIPAM(ctx, commandCheck); err != nil {
		return err
	}
	if err := r.findName(ctx); err != nil {
		return err
	}
	endpoint, err := r.awaitReady(ctx)
	if err != nil {
		return err
	}
	unknown := func(ip *current.IPConfig) bool { return !slices.Contains(endpoint.GetAddresses(), ip.Address.String()) }
	if endpoint.GetMac() != r.mac.String() || endpoint.GetInterface() != r.hostInterface() ||
		r.Network != "" && endpoint.GetNetwork() != r.Network || slices.ContainsFunc(result.IPs, unknown) {
		return fmt.Errorf("someone has changed the endpoint: the planner has %v", endpoint)
	}
	return nil
}

// gc removes the endpoints that this network has on this node and that the runtime no longer knows.
func (r *request) gc(ctx context.Context) error {
	endpoints, err := r.list(ctx)
	for _, status := range endpoints {
		found, ours := parseAttachment(r.scope(), keyOf(status.GetEndpoint()))
		if ours && !slices.Contains(r.ValidAttachments, types.GCAttachment{ContainerID: found.containerID, IfName: found.ifName}) {
			stale := &request{config: r.config, attachment: found, args: r.args, name: status.GetEndpoint().GetName()}
			err = errors.Join(err, stale.del(ctx))
		}
	}
	return errors.Join(err, r.tellIPAM(ctx, commandGC))
}

func (r *request) status(ctx context.Context) error {
	if err := r.config.validate(); err != nil {
		return types.NewError(types.ErrInvalidNetworkConfig, err.Error(), "")
	}
	endpoints, err := r.list(ctx)
	if err == nil && len(endpoints) >= fabric.MaxEndpointsPerNode {
		err = fmt.Errorf("%s has all the %d endpoints that a node can have", r.Node, fabric.MaxEndpointsPerNode)
	}
	if err != nil {
		return types.NewError(types.ErrPluginNotAvailable, err.Error(), "")
	}
	return r.tellIPAM(ctx, commandStatus)
}
