package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/bench"
)

func benchControlCommand() *cobra.Command {
	opt := bench.ControlOptions{Source: "fattree:k=20"}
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
	return benchmark(cmd, func(ctx context.Context, sources []string, progress *meter) (_ []bench.Spreading, err error) {
		if opt.Adds < 1 || len(opt.Networks) == 0 || opt.Endpoints > 1_000_000 {
			return nil, badInput(errors.New("give --adds of 1 or more, a size in --networks, and up to a million --endpoints"))
		}
		if len(sources) > 0 {
			opt.Source = sources[0]
		}
		if opt.Program, err = os.Executable(); err != nil {
			return nil, err
		}
		opt.Progress = progress.show
		return bench.Control(ctx, opt)
	}, "AGENTS\tENDPOINTS\tAFFECTED\tMEDIAN MS\tMAX MS\tSTART SECONDS\tRULES SENT\tPLANNER PEAK MIB", func(w io.Writer, s bench.Spreading) {
		fmt.Fprintf(w, "%d\t%d\t%d\t%.1f\t%.1f\t%.1f\t%d\t%.0f\n", s.Agents, s.Endpoints, s.Affected, s.MedianMillis, s.MaxMillis, s.StartSeconds, s.Rules, s.PeakMiB)
	})
}
