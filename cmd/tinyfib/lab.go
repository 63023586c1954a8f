package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
)

func labCommand() *cobra.Command {
	name := new(lab.Name)
	cmd := group("lab", "Run a whole fabric on this machine, in network namespaces",
		labUpCommand(name), labShowCommand(name), labExecCommand(name), labPingAllCommand(name), labMigrateCommand(name), labRestartCommand(name), labDownCommand(name),
		labWiresCommand(name))
	cmd.Example = "  sudo tinyfib lab up fattree:k=4\n  sudo tinyfib lab pingall\n  sudo tinyfib lab down"
	cmd.PersistentFlags().StringVar((*string)(name), "name", string(lab.DefaultName), "which lab; several can run at once")
	cmd.PersistentPreRunE = func(*cobra.Command, []string) error { return name.Validate() }
	return cmd
}

// inLab is the action of a command that works on a running lab.
func inLab(name *lab.Name, work func(ctx context.Context, l *lab.Lab, args []string) error) func(*cobra.Command, []string) error {
	return action(func(ctx context.Context, args []string) error {
		l, err := lab.Open(*name)
		if err != nil {
			return err
		}
		return work(ctx, l, args)
	})
}

func labUpCommand(name *lab.Name) *cobra.Command {
	var flags planFlags
	opt := lab.Options{Warn: warn}
	cmd := &cobra.Command{
		Use:     "up SOURCE",
		Short:   "Build a lab, and wait until every node has its rules",
		Long:    "Build a lab, wait until every node has its rules, and leave it running. It needs root.\n\n" + sourceHelp,
		Example: "  sudo tinyfib lab up fattree:k=4\n  sudo tinyfib lab up Abilene.graphml --datapath xdp --name abilene",
		Args:    cobra.ExactArgs(1),
	}
	flags.registerLive(cmd.Flags())
	cmd.Flags().StringVar((*string)(&opt.Datapath), "datapath", string(agent.EBPF), datapathHelp)
	cmd.Flags().BoolVar(&opt.OVSKernel, "ovs-kernel", false, "use Open vSwitch's kernel datapath, which needs the module openvswitch")
	cmd.Flags().BoolVar(&opt.NICs, "nics", false, "make cables behave like NICs and guests' ports like taps: slower than veth pairs, but it hides less")
	cmd.Flags().IntVar(&opt.MTU, "mtu", 1500, "the MTU of every cable and guest")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		began := time.Now()
		if opt.MTU < 1280 || opt.MTU > 9216 {
			return badInput(errors.New("--mtu must be from 1280 to 9216"))
		}
		if err := opt.Datapath.Validate(); err != nil {
			return badInput(err)
		}
		f, options, err := flags.load(ctx, args[0])
		if err != nil {
			return err
		}
		opt.Name, opt.Plan = *name, options
		opt.Program, err = os.Executable()
		if err != nil {
			return err
		}
		l, err := lab.Up(ctx, f, opt)
		if err != nil {
			return err
		}
		fmt.Printf("lab %q is up after %.1f s: %d nodes, %d cables, %d endpoints, datapath %s\n",
			l.Name, time.Since(began).Seconds(), len(l.Nodes), len(l.Links), len(l.Endpoints), l.Datapath)
		return nil
	})
	return cmd
}

func labShowCommand(name *lab.Name) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "List a lab's nodes, endpoints and cables",
		Example: "  tinyfib lab show\n  tinyfib lab show --name abilene --json",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = inLab(name, func(_ context.Context, l *lab.Lab, _ []string) error {
		if asJSON {
			return printJSON(l)
		}
		fmt.Printf("lab %q: planner at %s, process %d; fabric in %s\n", l.Name, l.Planner, l.PlannerPID, l.FabricFile)
		table := newTable()
		fmt.Fprintln(table, "\nNODE\tROLE\tDATAPATH\tAGENT\tLOGS")
		for _, node := range l.Nodes {
			if !node.HasAgent() {
				fmt.Fprintf(table, "%s\t%s\t%s\t-\t-\n", node.Name, node.Role, node.Kind)
				continue
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%s\n", node.Name, node.Role, node.Datapath, node.AgentPID, node.Dir)
		}
		fmt.Fprintln(table, "\nENDPOINT\tHOST\tNETWORK\tMAC\tIPV4\tIPV6")
		for _, e := range l.Endpoints {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", e.Name, e.Host, e.Network, e.MAC, cmp.Or(e.IPv4, "-"), cmp.Or(e.IPv6, "-"))
		}
		fmt.Fprintln(table, "\nCABLE FROM\tTO")
		for _, link := range l.Links {
			fmt.Fprintf(table, "%s:%s\t%s:%s\n", link.A, link.AIf, link.B, link.BIf)
		}
		return table.Flush()
	})
	return cmd
}

func labExecCommand(name *lab.Name) *cobra.Command {
	return &cobra.Command{
		Use:     "exec NAME -- COMMAND...",
		Short:   "Run a command in an endpoint, a node, or the planner's namespace",
		Example: "  sudo tinyfib lab exec vm1 -- ip neigh\n  sudo tinyfib lab exec edge1 -- ovs-ofctl -O OpenFlow15 dump-flows tinyfib",
		Args:    cobra.MinimumNArgs(2),
		RunE: inLab(name, func(ctx context.Context, l *lab.Lab, args []string) error {
			cmd, err := l.Command(ctx, args[0], args[1:]...)
			if err != nil {
				return badInput(err)
			}
			if err := lab.Possible(); err != nil {
				return err
			}
			return syscall.Exec(cmd.Path, cmd.Args, cmd.Environ())
		}),
	}
}

func labPingAllCommand(name *lab.Name) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "pingall",
		Short:   "Check every pair of endpoints with ping, UDP and TCP, over IPv4 and IPv6",
		Example: "  sudo tinyfib lab pingall\n  sudo tinyfib lab pingall --wait 20s    # on a busy machine",
		Args:    cobra.NoArgs,
	}
	wait := cmd.Flags().Duration("wait", 3*time.Second, "how long each probe waits for its answer")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = inLab(name, func(ctx context.Context, l *lab.Lab, _ []string) error {
		if *wait < 3*time.Second || *wait > 10*time.Minute {
			return badInput(errors.New("--wait must be from 3s to 10m"))
		}
		result, err := l.PingAll(ctx, *wait)
		if err != nil {
			return err
		}
		if asJSON {
			err = printJSON(result)
		} else {
			for _, failed := range result.Failures {
				fmt.Printf("%s to %s at %s: %s failed: %s\n", failed.Src, failed.Dst, failed.Address, failed.Probe, failed.Error)
			}
			fmt.Printf("IPv4: %d of %d pairs passed ping, UDP and TCP\n", result.IPv4.Passed, result.IPv4.Tried)
			fmt.Printf("IPv6: %d of %d pairs passed ping, UDP and TCP\n", result.IPv6.Passed, result.IPv6.Tried)
		}
		if len(result.Failures) > 0 {
			first := result.Failures[0]
			err = fmt.Errorf("%d checks failed: start with `tinyfib trace %s %s --lab %s`", len(result.Failures), first.Src, first.Dst, l.Name)
		}
		return incomplete(err)
	})
	return cmd
}

func labMigrateCommand(name *lab.Name) *cobra.Command {
	return &cobra.Command{
		Use:     "migrate ENDPOINT HOST",
		Short:   "Move a running guest to another host",
		Example: "  sudo tinyfib lab migrate vm1 h9",
		Args:    cobra.ExactArgs(2),
		RunE: inLab(name, func(ctx context.Context, l *lab.Lab, args []string) error {
			err := l.Migrate(ctx, args[0], args[1], warn)
			if errors.Is(err, lab.ErrName) {
				return badInput(err)
			}
			return err
		}),
	}
}

func labRestartCommand(name *lab.Name) *cobra.Command {
	var datapath agent.Datapath
	cmd := &cobra.Command{
		Use:     "restart NODE|planner",
		Short:   "Restart a node's agent or the planner, or start one that has died",
		Example: "  sudo tinyfib lab restart planner\n  sudo tinyfib lab restart h1 --datapath ovs    # detaches eBPF from h1",
		Args:    cobra.ExactArgs(1),
	}
	cmd.Flags().StringVar((*string)(&datapath), "datapath", "", "change the node to the lab's own datapath or to ovs")
	cmd.RunE = inLab(name, func(ctx context.Context, l *lab.Lab, args []string) error {
		node := l.Node(args[0])
		switch {
		case node == nil && args[0] != "planner":
			return badInput(fmt.Errorf("lab %q has no node %q: `tinyfib lab show` lists them", l.Name, args[0]))
		case node != nil && !node.HasAgent():
			return badInput(fmt.Errorf("%s is a %s switch, and has no agent to restart", node.Name, node.Kind))
		case datapath == "":
		case node == nil || datapath != agent.OVS && datapath != l.Datapath:
			return badInput(fmt.Errorf("--datapath needs a node, and is ovs or %s, for which this lab's interfaces were set up", l.Datapath))
		default:
			node.Datapath = datapath
		}
		program, err := os.Executable()
		if err != nil {
			return err
		}
		return l.Restart(ctx, program, args[0], warn)
	})
	return cmd
}

func labDownCommand(name *lab.Name) *cobra.Command {
	return &cobra.Command{
		Use:     "down",
		Short:   "Remove a lab, or what is left of one, and end every process in it",
		Example: "  sudo tinyfib lab down\n  sudo tinyfib lab down --name abilene",
		Args:    cobra.NoArgs,
		RunE: action(func(context.Context, []string) error {
			if !name.Exists() {
				warn(fmt.Sprintf("there is no lab %q", *name))
			}
			return lab.Down(*name)
		}),
	}
}

// labWiresCommand is started by `lab up --nics`.
func labWiresCommand(name *lab.Name) *cobra.Command {
	return &cobra.Command{
		Use:     "wires",
		Short:   "Carry the frames of a lab with --nics",
		Example: "  tinyfib lab wires --name abilene",
		Hidden:  true,
		Args:    cobra.NoArgs,
		RunE:    action(func(ctx context.Context, _ []string) error { return name.Wires().Serve(ctx) }),
	}
}
