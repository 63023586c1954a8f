package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
)

func benchControlCommand() *cobra.Command {
	var opt bench.ControlOptions
	cmd := &cobra.Command{
		Use:   "control [SOURCE]",
		Short: "Measure how fast a new endpoint reaches thousands of simulated agents",
		Long: `Measure how fast a new endpoint reaches thousands of simulated agents, and the planner's memory. The
planner is a real one, with its state in the temporary folder. The default fabric has 2,000 hosts.`,
		Example: "  tinyfib bench control\n  tinyfib bench control fattree:k=8 --endpoints 5000 --networks 20,128",
		Args:    cobra.MaximumNArgs(1),
	}
	cmd.Flags().IntVar(&opt.Endpoints, "endpoints", 100_000, "how many the fabric starts with")
	cmd.Flags().IntSliceVar(&opt.Networks, "networks", []int{20, 100, 500}, "the sizes, in hosts, of the networks to add to; all others have the first size")
	cmd.Flags().IntVar(&opt.Adds, "adds", 20, "how many endpoints are added to each")
	return benchmark(cmd, func(ctx context.Context, sources []string, rig rig) (_ []bench.Spreading, err error) {
		opt.Fabric, err = loadSourceOr("fattree:k=20", sources)
		if err != nil {
			return nil, err
		}
		if err := opt.Check(); err != nil {
			return nil, badInput(err)
		}
		opt.Program, opt.Progress = rig.program, rig.show
		return bench.Control(ctx, opt)
	}, "AGENTS\tENDPOINTS\tAFFECTED\tMEDIAN MS\tMAX MS\tSTART SECONDS\tRULES SENT\tPLANNER PEAK MIB", func(w io.Writer, s bench.Spreading) {
		fmt.Fprintf(w, "%d\t%d\t%d\t%.1f\t%.1f\t%.1f\t%d\t%.0f\n", s.Agents, s.Endpoints, s.Affected, s.MedianMillis, s.MaxMillis, s.StartSeconds, s.Rules, s.PeakMiB)
	})
}
