package main

import (
	"context"
	"fmt"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/topology"
)

func applyCommand() *cobra.Command {
	var flags planFlags
	var target clientFlags
	var dryRun bool
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Have the planner roll a fabric out",
		Long: `Have the planner roll a fabric out, in place of the one that it holds. If the fabric cannot be
planned whole, nothing changes. FILE may be any source that plan takes.`,
		Example: "  tinyfib apply fabric.yaml --dry-run\n  tinyfib apply fabric.yaml --wait 30s",
		Args:    cobra.ExactArgs(1),
	}
	flags.registerLive(cmd.Flags())
	target.register(cmd)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would change, and change nothing")
	cmd.Flags().DurationVar(&wait, "wait", 0, "wait up to this long for every node to acknowledge")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		f, options, err := flags.load(args[0])
		if err != nil {
			return err
		}
		client, err := target.dial()
		if err != nil {
			return err
		}
		response, err := client.Apply(ctx, connect.NewRequest(&api.ApplyRequest{Fabric: string(topology.Format(f)), Options: options, DryRun: dryRun}))
		if err != nil {
			return err
		}
		applied := response.Msg
		warnAll(applied.GetWarnings())
		if applied.GetReason() != "" {
			fmt.Println(applied.GetReason())
		}
		fmt.Printf("%d switches with at most %d rules, %d hosts, %d endpoints\n", applied.GetSwitches(), applied.GetMaxRules(), applied.GetHosts(), applied.GetEndpoints())
		if dryRun {
			for _, change := range applied.GetChanges() {
				fmt.Printf("%s: %d rules to add, %d to remove\n", change.GetNode(), change.GetAdded(), change.GetRemoved())
			}
			fmt.Printf("dry run: the rules of %d nodes would change\n", len(applied.GetChanges()))
			return nil
		}
		fmt.Printf("stored as generation %d\n", applied.GetGeneration())
		if wait <= 0 {
			return nil
		}
		return awaitSettled(ctx, client, wait)
	})
	return cmd
}

func awaitSettled(ctx context.Context, client api.PlannerClient, wait time.Duration) error {
	for deadline := time.Now().Add(wait); ; time.Sleep(50 * time.Millisecond) {
		status, err := client.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		if err != nil {
			return err
		}
		if status.Msg.GetSettled() {
			fmt.Println("every node has acknowledged")
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("not every node has acknowledged after %s, though the rollout goes on: `tinyfib status` shows which", wait)
		}
	}
}
