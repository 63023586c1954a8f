package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/rpc"
	"github.com/tinyfib/tinyfib/planner"
)

func plannerCommand() *cobra.Command {
	var config planner.Config
	cmd := &cobra.Command{
		Use:     "planner",
		Short:   "Run the planner, which holds the fabric and feeds the agents",
		Example: "  tinyfib planner --insecure-agent-listen 192.0.2.1:6670",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().StringVar(&config.State, "state", "/var/lib/tinyfib/planner.db", "the state file")
	cmd.Flags().StringArrayVar(&config.Listen, "listen", []string{string(rpc.DefaultAddress)}, "serve the API on unix:PATH, or HOST:PORT on loopback; may be repeated")
	cmd.Flags().StringArrayVar(&config.InsecureAgentListen, "insecure-agent-listen", nil, "serve agents on HOST:PORT, in plain text and unauthenticated: for a trusted management network only")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		if err := config.Validate(); err != nil {
			return badInput(err)
		}
		return planner.Run(ctx, config)
	})
	return cmd
}
