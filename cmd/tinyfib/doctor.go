package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/doctor"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/topology"
)

// diagnosis is the JSON of `tinyfib doctor`.
type diagnosis struct {
	Healthy  bool             `json:"healthy"`
	Findings []doctor.Finding `json:"findings"`
}

func doctorCommand() *cobra.Command {
	var node doctor.Node
	var file string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor [CABLE...]",
		Short: "Check that this machine can run an agent, and say how to fix what it lacks",
		Long: `Check the kernel, Open vSwitch, offloads and MTUs for an agent with the same flags, and say how to
fix each fault. It changes nothing. The exit status is 1 if something must be fixed.

Name the interfaces that are cables of the fabric, or take this node's from a fabric file.`,
		Example: "  sudo tinyfib doctor eth1 eth2 --guest vnet0\n  sudo tinyfib doctor --fabric fabric.yaml --node h1 --planner 192.0.2.1:6670 --certs /etc/tinyfib/agent",
	}
	hostname, _ := os.Hostname() // without one, it asks for --node
	flags := cmd.Flags()
	flags.StringVar(&file, "fabric", "", "check the interfaces that this fabric file gives the node")
	flags.StringVar(&node.Node, "node", hostname, "this node's name in the fabric file")
	flags.StringArrayVar(&node.Guests, "guest", nil, "check a guest's port; may be repeated")
	flags.BoolVar(&node.Tagged, "tagged", false, "frames carry a VLAN tag on the cables, as under the scheme portstack")
	flags.StringVar((*string)(&node.Datapath), "datapath", string(agent.EBPF), datapathHelp)
	flags.StringVar(&node.Bridge.Name, "bridge", "tinyfib", "the agent's Open vSwitch bridge")
	flags.StringVar(&node.Bridge.RunDir, "ovs-rundir", "", "the folder with Open vSwitch's sockets (default: the system's)")
	flags.BoolVar(&node.Userspace, "ovs-userspace", false, "a missing bridge is to be on the userspace datapath")
	flags.StringVar(&node.PinDir, "pin-dir", cmp.Or(os.Getenv("TINYFIB_PIN_DIR"), "/sys/fs/bpf/tinyfib"), "where the agent pins its programs; lab exec presets it")
	flags.StringVar(&node.Planner, "planner", os.Getenv(plannerVariable), "check that this planner answers (default: $"+plannerVariable+")")
	registerCerts(cmd, &node.Certs)
	flags.BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, cables []string) error {
		node.Cables = cables
		if err := cmp.Or(addPorts(&node, file), node.Validate()); err != nil {
			return badInput(err)
		}
		findings := doctor.Examine(ctx, node)
		faults := len(slices.DeleteFunc(slices.Clone(findings), func(f doctor.Finding) bool { return f.State != doctor.Mend }))
		err := printFindings(diagnosis{faults == 0, findings}, asJSON)
		if faults > 0 {
			err = fmt.Errorf("%d of %d findings must be fixed", faults, len(findings))
		}
		return incomplete(err)
	})
	return cmd
}

// addPorts adds the interfaces that a fabric file, if there is one, gives the node.
func addPorts(node *doctor.Node, file string) error {
	if file == "" {
		return nil
	}
	f, warnings, err := topology.Load(file)
	warnAll(warnings)
	if err != nil {
		return err
	}
	id := fabric.NodeID(slices.IndexFunc(f.Nodes, func(n fabric.Node) bool { return n.Name == node.Node }))
	if id < 0 {
		return fmt.Errorf("%s has no node %q: say with --node which one this machine is", file, node.Node)
	}
	node.Underlays = map[string]fabric.Tunnel{}
	for _, link := range f.Links {
		for _, ends := range [][2]fabric.End{{link.A, link.B}, {link.B, link.A}} {
			switch near, far := ends[0], f.Nodes[ends[1].Node]; {
			case near.Node != id:
			case far.Kind == fabric.VXLAN:
				node.Underlays[near.Interface] = far.EffectiveTunnel()
			case !slices.Contains(node.Cables, near.Interface):
				node.Cables = append(node.Cables, near.Interface)
			}
		}
	}
	for _, endpoint := range f.Endpoints {
		if endpoint.Node == id {
			node.Endpoints = append(node.Endpoints, endpoint)
			node.Guests = slices.DeleteFunc(node.Guests, func(name string) bool { return name == endpoint.Interface })
		}
	}
	return nil
}

func printFindings(d diagnosis, asJSON bool) error {
	if asJSON {
		return printJSON(d)
	}
	table := newTable()
	for _, finding := range d.Findings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", finding.State, finding.Check, finding.Detail)
		if finding.Remedy != "" {
			fmt.Fprintf(table, "\t\t-> %s\n", finding.Remedy)
		}
	}
	return table.Flush()
}
