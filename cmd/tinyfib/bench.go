package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/topology"
)

func benchCommand() *cobra.Command {
	cmd := group("bench", "Measure tinyfib beside its peers",
		benchDatapathCommand(), benchLabelsCommand(), benchCompressCommand(), benchSplitCommand(), benchEnergyCommand(), benchScaleCommand(),
		benchTestbedCommand(), benchWildcardCommand(), benchPortstackCommand(), benchFailoverCommand(), benchControlCommand(),
		benchAttachCommand())
	cmd.Example = "  tinyfib bench labels fattree:k=8\n  sudo tinyfib bench datapath --only chains"
	return cmd
}

// rig is what a benchmark is run with.
type rig struct {
	*meter
	// program is this one, for those that start it again.
	program string
}

func withRig(measure func(rig) error) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	progress := startMeter()
	defer progress.stop()
	return measure(rig{progress, program})
}

// loadSourceOr loads the one source that a benchmark was given, or else its usual one.
func loadSourceOr(usual string, given []string) (*fabric.Fabric, error) {
	f, _, err := topology.Load(append(given, usual)[0])
	return f, badInput(err)
}

// benchmark completes a command that measures some rows, and prints them as a table or as JSON.
func benchmark[Row any](cmd *cobra.Command, measure func(context.Context, []string, rig) ([]Row, error), header string, line func(io.Writer, Row)) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		var rows []Row
		err := withRig(func(r rig) (err error) {
			rows, err = measure(ctx, args, r)
			return err
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(map[string][]Row{"results": rows})
		}
		table := newTable()
		fmt.Fprintln(table, header)
		for _, row := range rows {
			line(table, row)
		}
		return table.Flush()
	})
	return cmd
}
