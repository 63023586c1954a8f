package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// defaultLLDPWait is a little over the 30 seconds that most switches leave between their LLDP frames.
const defaultLLDPWait = 35 * time.Second

func discoverCommand() *cobra.Command {
	var target clientFlags
	var request api.DiscoverRequest
	var out string
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "discover",
		Short: "Write the cabling that agents hear as a fabric file",
		Long: `Write the cabling that agents hear by LLDP as a fabric file. They send and listen only on the interfaces that
--interface names, or else on the running fabric's cables, and change nothing there. A neighbour without an agent
becomes a plain switch. With a fabric in force, the rest of its file is kept, and the difference is shown.`,
		Example: "  tinyfib discover --interface 'eth[1-4]' --interface 'leaf*:swp*' --out fabric.yaml\n  tinyfib discover --wait 0",
		Args:    cobra.NoArgs,
	}
	target.register(cmd)
	registerOut(cmd, &out)
	cmd.Flags().StringSliceVarP(&request.Interfaces, "interface", "i", nil, "INTERFACE or NODE:INTERFACE, with wildcards; may be repeated (default: the fabric's cables)")
	cmd.Flags().StringSliceVar(&request.Hosts, "host", nil, "a new node that is a host, with wildcards; may be repeated (default: a guess)")
	cmd.Flags().StringSliceVar(&request.Switches, "switch", nil, "a new node that is a switch, likewise")
	cmd.Flags().DurationVar(&wait, "wait", defaultLLDPWait, "listen again for this long if 2 seconds leave a cable in doubt; 0 does not")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		if wait != 0 && (wait < time.Second || wait > rpc.LongestSurvey) {
			return badInput(fmt.Errorf("--wait is 0, or from 1s to %s", rpc.LongestSurvey))
		}
		client, err := target.dial()
		if err != nil {
			return err
		}
		response, err := client.Discover(ctx, connect.NewRequest(&request))
		if err == nil && wait > 0 && len(response.Msg.GetUnsettled()) > 0 {
			fmt.Fprintf(os.Stderr, "listening for %s more, as a switch may yet speak on %s\n", wait, wording.SomeOf(response.Msg.GetUnsettled()))
			request.ListenMs = milliseconds(wait)
			response, err = client.Discover(ctx, connect.NewRequest(&request))
		}
		if err != nil {
			return explainOldPlanner(err)
		}
		return writeDiscovered(response.Msg, out)
	})
	return cmd
}

func writeDiscovered(found *api.DiscoverResponse, out string) error {
	warnAll(found.GetWarnings())
	for _, guess := range found.GetGuesses() {
		fmt.Fprintln(os.Stderr, "guessed:", guess)
	}
	if found.GetFabric() == "" {
		return errors.New("no agent has heard a cable: `tinyfib status` shows which agents are connected")
	}
	if found.GetGeneration() == 0 {
		return writeOut(out, []byte(found.GetFabric()))
	}
	for _, difference := range found.GetDifferences() {
		fmt.Fprintln(os.Stderr, difference)
	}
	if len(found.GetDifferences()) == 0 {
		fmt.Fprintln(os.Stderr, "no difference from the running fabric")
	}
	return writeOut(out, []byte(keepOptionsNote+found.GetFabric()))
}
