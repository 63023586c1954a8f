package main

import (
	"context"
	"fmt"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

// rolloutFlags are those of the commands that replace the fabric.
type rolloutFlags struct {
	clientFlags
	dryRun bool
	wait   time.Duration
}

func (r *rolloutFlags) register(cmd *cobra.Command) {
	r.clientFlags.register(cmd)
	cmd.Flags().BoolVar(&r.dryRun, "dry-run", false, "show what would change, and change nothing")
	cmd.Flags().DurationVar(&r.wait, "wait", 0, "wait up to this long for every node to acknowledge")
}

func applyCommand() *cobra.Command {
	var flags planFlags
	var force, keepOptions bool
	var rollout rolloutFlags
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Have the planner roll a fabric out",
		Long: `Have the planner roll a fabric out, in place of the one that it holds. It makes the new paths before it
breaks the old. If the fabric cannot be planned whole, nothing changes. It refuses a file that would cut
guests off by leaving a section out, as one does that was cut short. FILE may be any source that plan takes.`,
		Example: "  tinyfib apply fabric.yaml --dry-run\n  tinyfib apply fabric.yaml --wait 30s",
		Args:    cobra.ExactArgs(1),
	}
	flags.registerLive(cmd.Flags())
	cmd.Flags().BoolVar(&keepOptions, "keep-options", false, "keep the scheme and the options that are in force")
	optionFlags := []string{"scheme", "method", "seed", "paths", "spread", "alpha", "beta", "compress", "threshold", "no-prefixes", "idle-timeout", "energy"}
	for _, option := range optionFlags {
		cmd.MarkFlagsMutuallyExclusive("keep-options", option)
	}
	rollout.register(cmd)
	cmd.Flags().BoolVar(&force, "force", false, "apply a file that cuts guests off by what it leaves out")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		f, options, err := flags.load(ctx, args[0])
		if err != nil {
			return err
		}
		request := &api.ApplyRequest{Fabric: string(topology.Format(f)), Options: options, DryRun: rollout.dryRun, Force: force}
		for _, omitted := range flags.omitted {
			request.Omitted = append(request.Omitted, string(omitted))
		}
		return rollout.run(ctx, func(client *rpc.Client) (*connect.Response[api.ApplyResponse], error) {
			if keepOptions {
				running, err := getFabric(ctx, client, false)
				if err != nil {
					return nil, err
				}
				request.Options = running.GetOptions()
			}
			return client.Apply(ctx, connect.NewRequest(request))
		})
	})
	return cmd
}

func rollbackCommand() *cobra.Command {
	var rollout rolloutFlags
	cmd := &cobra.Command{
		Use:   "rollback",
		Short: "Return to the fabric that held before the last apply",
		Long: `Return to the fabric and the options that held before the last apply. Endpoints that were added without
a file stay. A second rollback undoes the first.`,
		Example: "  tinyfib rollback --dry-run\n  tinyfib rollback --wait 30s",
		Args:    cobra.NoArgs,
	}
	rollout.register(cmd)
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		return rollout.run(ctx, func(client *rpc.Client) (*connect.Response[api.ApplyResponse], error) {
			return client.Rollback(ctx, connect.NewRequest(&api.RollbackRequest{DryRun: rollout.dryRun}))
		})
	})
	return cmd
}

func (r *rolloutFlags) run(ctx context.Context, ask func(*rpc.Client) (*connect.Response[api.ApplyResponse], error)) error {
	client, err := r.dial()
	if err != nil {
		return err
	}
	response, err := ask(client)
	if err != nil {
		return err
	}
	warnAll(response.Msg.GetWarnings())
	return r.report(ctx, client, response.Msg)
}

// report prints what has been applied, and waits for the nodes if it is to.
func (r *rolloutFlags) report(ctx context.Context, client api.PlannerClient, applied *api.ApplyResponse) error {
	if applied.GetReason() != "" {
		fmt.Println(applied.GetReason())
	}
	fmt.Printf("%s with at most %s, %s, %s\n", wording.Counted(int(applied.GetSwitches()), "switch"), wording.Counted(int(applied.GetMaxRules()), "rule"),
		wording.Counted(int(applied.GetHosts()), "host"), wording.Counted(int(applied.GetEndpoints()), "endpoint"))
	for _, difference := range applied.GetDifferences() {
		fmt.Println(difference)
	}
	if r.dryRun {
		for _, change := range applied.GetChanges() {
			fmt.Printf("%s: %d rules to add, %d to remove\n", change.GetNode(), change.GetAdded(), change.GetRemoved())
		}
		fmt.Printf("dry run: the rules of %d nodes would change\n", len(applied.GetChanges()))
		return nil
	}
	fmt.Printf("stored as generation %d\n", applied.GetGeneration())
	if r.wait <= 0 {
		return nil
	}
	return awaitSettled(ctx, client, r.wait)
}

// awaitSettled says so once every node has acknowledged.
func awaitSettled(ctx context.Context, client api.PlannerClient, wait time.Duration) error {
	if err := pollUntilSettled(ctx, client, wait); err != nil {
		return err
	}
	fmt.Println("every node has acknowledged")
	return nil
}

func pollUntilSettled(ctx context.Context, client api.PlannerClient, wait time.Duration) error {
	for deadline := time.Now().Add(wait); ; time.Sleep(50 * time.Millisecond) {
		status, err := client.Status(ctx, connect.NewRequest(&api.StatusRequest{}))
		if err != nil {
			return err
		}
		if status.Msg.GetSettled() {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("not every node has acknowledged after %s, though the rollout goes on: `tinyfib status` shows which", wait)
		}
	}
}
