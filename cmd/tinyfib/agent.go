package main

import (
	"cmp"
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

const datapathHelp = "what forwards: ebpf (TC), xdp, or ovs (no eBPF)"

func agentCommand() *cobra.Command {
	var config agent.Config
	cmd := &cobra.Command{
		Use:   "agent",
		Short: "Run the agent of this host or switch",
		Long: `Run the agent of this host or switch. It installs the node's rules into Open vSwitch and the
eBPF fast path, and keeps them there. Forwarding goes on when it stops.`,
		Example: "  tinyfib agent --node h1 --planner 192.0.2.1:6670",
		Args:    cobra.NoArgs,
	}
	hostname, _ := os.Hostname() // without one, the agent asks for --node
	cmd.Flags().StringVar(&config.Node, "node", hostname, "this node's name in the fabric file")
	cmd.Flags().StringVar(&config.Planner, "planner", cmp.Or(os.Getenv(plannerVariable), string(rpc.DefaultAddress)), "the planner, as unix:PATH or HOST:PORT, or several with commas")
	registerCerts(cmd, &config.Certs)
	cmd.Flags().StringVar((*string)(&config.Datapath), "datapath", string(agent.EBPF), datapathHelp)
	cmd.PersistentFlags().StringVar(&config.Bridge.Name, "bridge", "tinyfib", "the Open vSwitch bridge, which is created if missing")
	cmd.PersistentFlags().StringVar(&config.Bridge.RunDir, "ovs-rundir", "", "the folder with Open vSwitch's sockets (default: the system's)")
	cmd.Flags().BoolVar(&config.Userspace, "ovs-userspace", false, "create the bridge on the userspace datapath")
	cmd.PersistentFlags().StringVar(&config.StateDir, "state-dir", "/var/lib/tinyfib", `where to keep the last rules, for a start without the planner; "" keeps none`)
	cmd.PersistentFlags().StringVar(&config.PinDir, "pin-dir", "/sys/fs/bpf/tinyfib", "where to pin programs and counters, on a BPF file system")
	cmd.Flags().Float64Var(&config.NewFlowRate, "new-flow-rate", agent.DefaultNewFlowRate, "all schemes but labels: flows that each endpoint may start in a second")
	cmd.Flags().DurationVar(&config.ProbeInterval, "probe-interval", agent.DefaultProbeInterval, "the time between probes of each cable")
	registerRemote(cmd, &config.Remote)
	registerMetrics(cmd, &config.MetricsListen, &config.InsecureMetricsListen)
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		abortOnCrash()
		if err := config.Validate(); err != nil {
			return badInput(err)
		}
		return agent.Run(ctx, config)
	})
	cmd.AddCommand(cleanupCommand(&config))
	return cmd
}
