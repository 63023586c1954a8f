package main

import (
	"context"
	"fmt"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

// partFlags are those of the commands that change one host or network.
type partFlags struct {
	rolloutFlags
	asJSON bool
}

func (p *partFlags) register(cmd *cobra.Command) {
	p.rolloutFlags.register(cmd)
	cmd.Flags().BoolVar(&p.asJSON, "json", false, "print one JSON object")
}

// partResult is the JSON of such a change.
type partResult struct {
	Generation  uint64   `json:"generation"`
	DryRun      bool     `json:"dry_run"`
	Differences []string `json:"differences"`
}

// changePart sends a request by a method of [api.FabricsClient], and prints the outcome.
func changePart[Request any](ctx context.Context, flags *partFlags, request *Request,
	send func(api.FabricsClient, context.Context, *connect.Request[Request]) (*connect.Response[api.ApplyResponse], error),
) error {
	client, err := flags.dial()
	if err != nil {
		return err
	}
	response, err := send(client, ctx, connect.NewRequest(request))
	if err != nil {
		return explainOldPlanner(err)
	}
	applied := response.Msg
	warnAll(applied.GetWarnings())
	if !flags.asJSON {
		return flags.report(ctx, client, applied)
	}
	if flags.wait > 0 && !flags.dryRun {
		if err := pollUntilSettled(ctx, client, flags.wait); err != nil {
			return err
		}
	}
	return printJSON(partResult{Generation: applied.GetGeneration(), DryRun: flags.dryRun, Differences: append([]string{}, applied.GetDifferences()...)})
}

// removeCommand makes `host remove` or `network remove`.
func removeCommand(part, example string,
	send func(api.FabricsClient, context.Context, *connect.Request[api.DeletePartRequest]) (*connect.Response[api.ApplyResponse], error),
) *cobra.Command {
	var flags partFlags
	var force bool
	cmd := &cobra.Command{
		Use:     "remove NAME",
		Aliases: []string{"delete"},
		Short:   fmt.Sprintf("Remove a %s that has no endpoints", part),
		Long:    fmt.Sprintf("Remove a %s that has no endpoints. One that a fabric file lists comes back with the next apply of that file.", part),
		Example: fmt.Sprintf("  tinyfib %s remove %s", part, example),
		Args:    cobra.ExactArgs(1),
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&force, "force", false, "delete its endpoints too")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		return changePart(ctx, &flags, &api.DeletePartRequest{Name: args[0], Force: force, DryRun: flags.dryRun}, send)
	})
	return cmd
}

// getFabric asks for the running fabric as a file.
func getFabric(ctx context.Context, client *rpc.Client, allEndpoints bool) (*api.GetFabricResponse, error) {
	response, err := client.GetFabric(ctx, connect.NewRequest(&api.GetFabricRequest{AllEndpoints: allEndpoints}))
	if err != nil {
		return nil, explainOldPlanner(err)
	}
	warnAll(response.Msg.GetWarnings())
	return response.Msg, nil
}

// readFabric returns the running fabric.
func readFabric(ctx context.Context, client *rpc.Client, allEndpoints bool) (*fabric.Fabric, error) {
	running, err := getFabric(ctx, client, allEndpoints)
	if err != nil {
		return nil, err
	}
	f, _, err := topology.Parse("the running fabric", []byte(running.GetFabric()))
	return f, err
}

// listCommand makes `host list` or `network list`, which print what they make of the running fabric.
func listCommand(part, short string, show func(f *fabric.Fabric, asJSON bool) error) *cobra.Command {
	var target clientFlags
	cmd := &cobra.Command{Use: "list", Short: short, Example: fmt.Sprintf("  tinyfib %s list --json", part), Args: cobra.NoArgs}
	target.register(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		client, err := target.dial()
		if err != nil {
			return err
		}
		f, err := readFabric(ctx, client, true)
		if err != nil {
			return err
		}
		return show(f, *asJSON)
	})
	return cmd
}
