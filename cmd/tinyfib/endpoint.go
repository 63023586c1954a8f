package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

func endpointCommand() *cobra.Command {
	return group("endpoint", "Add, move, delete and list endpoints of a running fabric",
		endpointAddCommand(), endpointMoveCommand(), endpointDeleteCommand(), endpointListCommand())
}

// endpointEntry is the JSON of an endpoint. Protobuf's own would leave out what is false.
type endpointEntry struct {
	Name      string   `json:"name"`
	Node      string   `json:"node"`
	Port      uint32   `json:"port,omitempty"`
	Interface string   `json:"interface"`
	IfaceID   string   `json:"iface_id"`
	Network   string   `json:"network"`
	MAC       string   `json:"mac"`
	Addresses []string `json:"addresses"`
	Routes    []string `json:"routes,omitempty"`
	Virtual   []string `json:"virtual,omitempty"`
	Holds     []string `json:"holds,omitempty"`
	MACs      []string `json:"macs,omitempty"`
	MadeUp    []string `json:"made_up,omitempty"`
	Dynamic   bool     `json:"dynamic"`
	Up        bool     `json:"up"`
	Ready     bool     `json:"ready"`

	BroadcastLimit uint32 `json:"broadcast_limit,omitempty"`
}

func (e endpointEntry) origin() string {
	if e.Dynamic {
		return "api"
	}
	return "file"
}

func (e endpointEntry) state() string {
	switch {
	case e.Ready:
		return "ready"
	case e.Up:
		return "spreading"
	}
	return "down"
}

func listEndpoints(ctx context.Context, client api.PlannerClient, request *api.ListEndpointsRequest) ([]*api.EndpointStatus, error) {
	response, err := client.ListEndpoints(ctx, connect.NewRequest(request))
	if err != nil {
		return nil, err
	}
	return response.Msg.GetEndpoints(), nil
}

func findEndpoint(ctx context.Context, client api.PlannerClient, name, node string) (*api.EndpointStatus, error) {
	found, err := listEndpoints(ctx, client, &api.ListEndpointsRequest{Name: name, Node: node})
	if err == nil && (len(found) == 0 || name == "") {
		err = fmt.Errorf("there is no endpoint %q: `tinyfib endpoint list` shows those that there are", name)
	}
	if err != nil {
		return nil, err
	}
	return found[0], nil
}

func newEndpointEntry(status *api.EndpointStatus) endpointEntry {
	e := status.GetEndpoint()
	return endpointEntry{
		e.GetName(), e.GetNode(), e.GetPort(), e.GetInterface(), cmp.Or(e.GetIfaceId(), e.GetName()), e.GetNetwork(), e.GetMac(), append([]string{}, e.GetAddresses()...),
		e.GetRoutes(), e.GetVirtual(), status.GetHolds(), e.GetMacs(), status.GetMadeUp(), status.GetDynamic(), status.GetUp(), status.GetReady(), e.GetBroadcastLimit(),
	}
}

// putFlags are those of the commands that put an endpoint somewhere.
type putFlags struct {
	clientFlags
	wait   time.Duration
	asJSON bool
}

func (p *putFlags) register(cmd *cobra.Command, e *api.Endpoint) {
	p.clientFlags.register(cmd)
	cmd.Flags().StringVar(&e.Interface, "interface", "", "the Linux name of its port on the node (default: ep-NAME, or as it was)")
	cmd.Flags().Uint32Var(&e.Port, "port", 0, "the switch port of a bare-metal machine")
	cmd.Flags().DurationVar(&p.wait, "wait", 0, "wait up to this long for its port to be up, and for its network to know it")
	cmd.Flags().BoolVar(&p.asJSON, "json", false, "print one JSON object")
}

func (p *putFlags) put(ctx context.Context, client *rpc.Client, request *api.PutEndpointRequest) error {
	response, err := client.PutEndpoint(ctx, connect.NewRequest(request))
	if err != nil {
		return err
	}
	name, node := request.GetEndpoint().GetName(), request.GetEndpoint().GetNode()
	status := &api.EndpointStatus{Endpoint: response.Msg.GetEndpoint()}
	if p.wait > 0 {
		waiting, cancel := context.WithTimeout(ctx, p.wait)
		defer cancel()
		client.WatchEndpoint(waiting, name, node, func(now *api.EndpointStatus, failure error) bool {
			status, err = now, failure
			return now == nil || now.GetReady()
		})
	}
	needsState := p.wait > 0 || p.asJSON
	if err == nil && needsState && !status.GetReady() {
		status, err = findEndpoint(ctx, client, name, node)
	}
	if err != nil {
		return err
	}
	e := newEndpointEntry(status)
	if !e.Ready && p.wait > 0 {
		return fmt.Errorf("endpoint %s is in the fabric, but not ready after %s: %s needs a running agent, and either the interface %s or a port with iface-id=%s",
			e.Name, p.wait, e.Node, e.Interface, e.IfaceID)
	}
	if p.asJSON {
		return printJSON(e)
	}
	fmt.Printf("%s is on %s, with MAC %s, at interface %s or iface-id %s\n", e.Name, e.Node, e.MAC, e.Interface, e.IfaceID)
	return nil
}

func endpointAddCommand() *cobra.Command {
	var flags putFlags
	var replace bool
	e := &api.Endpoint{}
	cmd := &cobra.Command{
		Use:   "add NAME NODE",
		Short: "Add an endpoint to a host, or a bare-metal machine to a switch",
		Long: `Add an endpoint to a host, or a bare-metal machine to a switch. It stays until it is deleted, whatever
fabric files are applied. Its port may be there already, or come later.`,
		Example: "  tinyfib endpoint add web h1 --address 10.0.0.5/24 --mac 52:54:00:12:34:56 --iface-id 4f1c8e0a-77c2-4b7e-9d55-0a1b2c3d4e5f",
		Args:    cobra.ExactArgs(2),
	}
	flags.register(cmd, e)
	cmd.Flags().StringVar(&e.Network, "network", "", "its tenant (default: the only network, or the one named default)")
	cmd.Flags().StringVar(&e.Mac, "mac", "", "its MAC (default: one that follows from the name)")
	cmd.Flags().Uint32Var(&e.BroadcastLimit, "broadcast-limit", 0, "how many broadcast and multicast frames it may send in a second (default: no limit)")
	cmd.Flags().StringVar(&e.IfaceId, "iface-id", "", "the external_ids:iface-id of its Open vSwitch port (default: the name)")
	cmd.Flags().StringSliceVar(&e.Addresses, "address", nil, "an address with its prefix length; may be repeated")
	cmd.Flags().StringSliceVar(&e.Routes, "route", nil, "a further prefix that it may send from; may be repeated")
	cmd.Flags().StringSliceVar(&e.Virtual, "virtual", nil, "an address that it may take over from others; may be repeated")
	cmd.Flags().StringSliceVar(&e.Macs, "macs", nil, "a further MAC that it may use, for VRRP or a nested guest; may be repeated")
	cmd.Flags().BoolVar(&replace, "replace", false, "replace an endpoint of that name")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		client, err := flags.dial()
		if err != nil {
			return err
		}
		e.Name, e.Node = args[0], args[1]
		return flags.put(ctx, client, &api.PutEndpointRequest{Endpoint: e, OnlyNew: !replace})
	})
	return cmd
}

func endpointMoveCommand() *cobra.Command {
	var flags putFlags
	var at api.Endpoint
	cmd := &cobra.Command{
		Use:   "move NAME NODE",
		Short: "Move an endpoint to another node",
		Long: `Move an endpoint to another node, as when a VM has migrated. Traffic follows at once, whatever guests
have cached. If a fabric file lists the endpoint, change it there too, or the next apply moves it back.`,
		Example: "  tinyfib endpoint move web h2 --wait 10s",
		Args:    cobra.ExactArgs(2),
	}
	flags.register(cmd, &at)
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		client, err := flags.dial()
		if err != nil {
			return err
		}
		return flags.move(ctx, client, args[0], args[1], &at)
	})
	return cmd
}

func (p *putFlags) move(ctx context.Context, client *rpc.Client, name, node string, at *api.Endpoint) error {
	status, err := findEndpoint(ctx, client, name, "")
	if err != nil {
		return err
	}
	e := status.GetEndpoint()
	e.Node, e.Port, e.Interface = node, at.GetPort(), cmp.Or(at.GetInterface(), e.GetInterface())
	return p.put(ctx, client, &api.PutEndpointRequest{Endpoint: e})
}

func endpointDeleteCommand() *cobra.Command {
	var target clientFlags
	cmd := &cobra.Command{
		Use:     "delete NAME...",
		Short:   "Delete endpoints",
		Long:    "Delete endpoints. One that a fabric file lists comes back with the next apply of that file.",
		Example: "  tinyfib endpoint delete web",
		Args:    cobra.MinimumNArgs(1),
	}
	target.register(cmd)
	cmd.RunE = action(func(ctx context.Context, names []string) error {
		client, err := target.dial()
		for i := 0; i < len(names) && err == nil; i++ {
			_, err = client.DeleteEndpoint(ctx, connect.NewRequest(&api.DeleteEndpointRequest{Name: names[i]}))
			if err == nil {
				fmt.Println("deleted", names[i])
			}
		}
		return err
	})
	return cmd
}

func endpointListCommand() *cobra.Command {
	var target clientFlags
	var request api.ListEndpointsRequest
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List endpoints, and whether each is ready",
		Example: "  tinyfib endpoint list --node h1\n  tinyfib endpoint list --network red --json",
		Args:    cobra.NoArgs,
	}
	target.register(cmd)
	cmd.Flags().StringVar(&request.Node, "node", "", "only those of this node")
	cmd.Flags().StringVar(&request.Network, "network", "", "only those of this network")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		client, err := target.dial()
		if err != nil {
			return err
		}
		found, err := listEndpoints(ctx, client, &request)
		if err != nil {
			return err
		}
		if len(found) == 0 && request.GetNode()+request.GetNetwork() != "" {
			warn("no endpoint fits: `tinyfib endpoint list` alone shows the names of nodes and networks")
		}
		entries := []endpointEntry{}
		for _, status := range found {
			entries = append(entries, newEndpointEntry(status))
		}
		if *asJSON {
			return printJSON(map[string][]endpointEntry{"endpoints": entries})
		}
		table := newTable()
		fmt.Fprintln(table, "NAME\tNODE\tNETWORK\tMAC\tADDRESSES\tFROM\tSTATE")
		for _, e := range entries {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", e.Name, e.Node, e.Network, e.MAC, cmp.Or(strings.Join(slices.Concat(e.Addresses, e.Holds, e.MadeUp), " "), "-"),
				e.origin(), e.state())
		}
		return table.Flush()
	})
	return cmd
}
