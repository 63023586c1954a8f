package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
)

// cleanupCommand shares the flags that say where the agent keeps things.
func cleanupCommand(config *agent.Config) *cobra.Command {
	return &cobra.Command{
		Use:   "cleanup",
		Short: "Remove all that the agent installed",
		Long: `Remove all that the agent installed: programs, filters, interfaces, flows, marks and its state, and
the ports and the bridge that it added. The node stops forwarding. Stop the agent first, leave
Open vSwitch running, and give the flags that the agent had.`,
		Example: "  tinyfib agent cleanup\n  tinyfib agent cleanup --bridge br-fabric",
		Args:    cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			if !fabric.ValidInterface(config.Bridge.Name) {
				return badInput(fmt.Errorf("%q cannot be a bridge's name: give --bridge the one that the agent had", config.Bridge.Name))
			}
			return agent.Cleanup(ctx, *config)
		}),
	}
}
