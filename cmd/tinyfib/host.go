package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

func hostCommand() *cobra.Command {
	return group("host", "Add, remove and list hosts of a running fabric",
		hostAddCommand(), removeCommand("host", "h3", api.FabricsClient.DeleteHost), listCommand("host", "List hosts with their links", listHosts))
}

func hostAddCommand() *cobra.Command {
	var flags partFlags
	var replace bool
	var capacity float64
	cmd := &cobra.Command{
		Use:   "add NAME LINK...",
		Short: "Add a host with its links",
		Long: `Add a host with its links. A LINK is the host's interface, "=", and the other end as a fabric file has it: SWITCH,
SWITCH:PORT, SWITCH:INTERFACE or SWITCH:PORT:INTERFACE. A later apply of a file that lacks the host removes it.`,
		Example: "  tinyfib host add h3 eth0=leaf1:swp3 eth1=leaf2:swp3 --wait 30s",
		Args:    cobra.MinimumNArgs(2),
	}
	flags.register(cmd)
	cmd.Flags().Float64Var(&capacity, "capacity", 0, "of each link, in the unit of the demands (default: no limit, or as it was)")
	cmd.Flags().BoolVar(&replace, "replace", false, "replace the links of a host of that name")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		request := &api.PutHostRequest{Name: args[0], Replace: replace, DryRun: flags.dryRun}
		for _, text := range args[1:] {
			link, err := parseHostLink(text)
			if err != nil {
				return badInput(err)
			}
			link.Capacity = capacity
			request.Links = append(request.Links, link)
		}
		return changePart(ctx, &flags, request, api.FabricsClient.PutHost)
	})
	return cmd
}

func parseHostLink(text string) (*api.HostLink, error) {
	near, far, _ := strings.Cut(text, "=")
	name, rest, _ := strings.Cut(far, ":")
	if near == "" || name == "" {
		return nil, fmt.Errorf("%q is no link: write INTERFACE=SWITCH, as in eth0=leaf1 or eth0=leaf1:swp3", text)
	}
	link := &api.HostLink{Interface: near, Switch: name, SwitchInterface: rest}
	port, iface, both := strings.Cut(rest, ":")
	isNumber := port != "" && strings.Trim(port, "0123456789") == ""
	if !both && !isNumber {
		return link, nil
	}
	number, err := strconv.ParseUint(port, 10, 32)
	if err != nil || number == 0 {
		return nil, fmt.Errorf("the port in %q is not allowed: ports go from 1 to %d", text, fabric.MaxPort)
	}
	link.SwitchPort, link.SwitchInterface = uint32(number), iface
	return link, nil
}

// hostEntry is the JSON of a host.
type hostEntry struct {
	Name      string          `json:"name"`
	Links     []hostLinkEntry `json:"links"`
	Endpoints int             `json:"endpoints"`
}

type hostLinkEntry struct {
	Interface       string      `json:"interface"`
	Switch          string      `json:"switch"`
	SwitchPort      fabric.Port `json:"switch_port"`
	SwitchInterface string      `json:"switch_interface"`
}

func listHosts(f *fabric.Fabric, asJSON bool) error {
	endpoints := make([]int, len(f.Nodes))
	for _, endpoint := range f.Endpoints {
		endpoints[endpoint.Node]++
	}
	entries := []hostEntry{}
	for id, plugs := range cabling.New(f) {
		if f.Nodes[id].Role != fabric.Host {
			continue
		}
		entry := hostEntry{Name: f.Nodes[id].Name, Links: []hostLinkEntry{}, Endpoints: endpoints[id]}
		for _, plug := range plugs {
			entry.Links = append(entry.Links, hostLinkEntry{
				Interface: plug.Near.Interface, Switch: f.Nodes[plug.Far.Node].Name, SwitchPort: plug.Far.Port, SwitchInterface: plug.Far.Interface,
			})
		}
		entries = append(entries, entry)
	}
	if asJSON {
		return printJSON(map[string][]hostEntry{"hosts": entries})
	}
	table := newTable()
	fmt.Fprintln(table, "NAME\tENDPOINTS\tLINKS")
	for _, entry := range entries {
		var links []string
		for _, link := range entry.Links {
			links = append(links, fmt.Sprintf("%s=%s:%d:%s", link.Interface, link.Switch, link.SwitchPort, link.SwitchInterface))
		}
		fmt.Fprintf(table, "%s\t%d\t%s\n", entry.Name, entry.Endpoints, cmp.Or(strings.Join(links, " "), "-"))
	}
	return table.Flush()
}
