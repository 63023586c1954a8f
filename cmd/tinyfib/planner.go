package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/planner"
)

const defaultState = "/var/lib/tinyfib/planner.db"

// registerStore adds the flags that say where the state is.
func registerStore(cmd *cobra.Command, config *planner.Config, state string) {
	flags := cmd.Flags()
	flags.StringVar(&config.State, "state", state, "the state file")
	flags.StringSliceVar(&config.Etcd.Endpoints, "etcd", nil, "the state is in etcd at these URLs, separated by commas, in place of a file")
	flags.StringVar(&config.Etcd.Prefix, "etcd-prefix", store.DefaultPrefix, "where in etcd this fabric's keys are")
	flags.StringVar(&config.Etcd.CA, "etcd-ca", "", "the PEM file of the authority that vouches for etcd (default: the system's)")
	flags.StringVar(&config.Etcd.Cert, "etcd-cert", "", "the PEM file of the certificate to show to etcd")
	flags.StringVar(&config.Etcd.Key, "etcd-key", "", "the PEM file of that certificate's key")
	flags.BoolVar(&config.Etcd.KeepHistory, "etcd-keep-history", false, "do not compact etcd's history, as something else does")
	cmd.MarkFlagsMutuallyExclusive("state", "etcd")
	// An empty variable in a script must not have a planner of a group run alone on a file.
	cmd.PreRunE = func(*cobra.Command, []string) error {
		for _, name := range []string{"etcd", "etcd-prefix", "etcd-ca", "etcd-cert", "etcd-key", "etcd-keep-history", "lease"} {
			if flags.Changed(name) && len(config.Etcd.Endpoints) == 0 {
				return errors.New("--" + name + " needs the URLs of etcd in --etcd")
			}
		}
		return nil
	}
}

func registerMetrics(cmd *cobra.Command, local, insecure *[]string) {
	cmd.Flags().StringArrayVar(local, "metrics-listen", nil, "serve /metrics, /healthz and /readyz on unix:PATH, or HOST:PORT on loopback; may be repeated")
	cmd.Flags().StringArrayVar(insecure, "insecure-metrics-listen", nil, "the same on any HOST:PORT, in plain text and to whoever reaches it")
}

func plannerCommand() *cobra.Command {
	var config planner.Config
	cmd := &cobra.Command{
		Use:   "planner",
		Short: "Run the planner, which holds the fabric and feeds the agents",
		Long: `Run the planner, which holds the fabric and feeds the agents. Several planners with the same --etcd
elect a leader, and the others stand by.`,
		Example: `  tinyfib planner --certs planner-p1 --listen 192.0.2.1:6670 --listen ` + string(rpc.DefaultAddress) + `
  tinyfib planner --certs planner-p2 --listen 192.0.2.2:6670 --etcd http://127.0.0.1:2379`,
		Args: cobra.NoArgs,
	}
	registerStore(cmd, &config, defaultState)
	registerCerts(cmd, &config.Certs)
	cmd.Flags().StringVar(&config.Signer, "signer", "", "let hosts join with a token, and certify them with this folder from \"tinyfib certs issue signer\"")
	cmd.Flags().DurationVar(&config.Etcd.Lease, "lease", store.DefaultLease, "with --etcd: how long after the leader's last sign of life another takes over")
	cmd.Flags().StringArrayVar(&config.Listen, "listen", []string{string(rpc.DefaultAddress)}, "serve the API on unix:PATH or HOST:PORT, which off loopback needs --certs; may be repeated")
	cmd.Flags().StringArrayVar(&config.InsecureAgentListen, "insecure-agent-listen", nil, "serve agents on HOST:PORT, in plain text and unauthenticated: for a trusted management network only")
	registerMetrics(cmd, &config.MetricsListen, &config.InsecureMetricsListen)
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		abortOnCrash()
		if err := config.Validate(); err != nil {
			return badInput(err)
		}
		return planner.Run(ctx, config)
	})
	return cmd
}
