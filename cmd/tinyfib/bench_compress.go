package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
)

func benchCompressCommand() *cobra.Command {
	var opt bench.CompressOptions
	cmd := &cobra.Command{
		Use:   "compress",
		Short: "Compare the compression methods on random tables",
		Long: `Compare the compression methods on small random tables of density 0.5, and with the optimum
where the solver proves it. Then time the whole command, from file to file, on large tables.`,
		Example: "  tinyfib bench compress\n  tinyfib bench compress --tables 3 --time-limit 0 --rules 10000",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().IntVar(&opt.Tables, "tables", 10, "small tables of each shape")
	cmd.Flags().DurationVar(&opt.TimeLimit, "time-limit", 5*time.Second, "the solver's time for each small table; 0 leaves it out")
	cmd.Flags().IntVar(&opt.Rules, "rules", 1_000_000, "rules in each large table; 0 leaves them out")
	cmd.Flags().Uint64Var(&opt.Seed, "seed", 1, "seed of the tables and of the search")
	return benchmark(cmd, func(ctx context.Context, _ []string, rig rig) ([]bench.Compression, error) {
		if opt.Tables < 1 || opt.TimeLimit < 0 || opt.Rules < 0 || opt.Rules > 2_000_000 {
			return nil, badInput(errors.New("--tables is at least 1, --time-limit at least 0, and --rules from 0 to 2000000"))
		}
		opt.Program, opt.Progress = rig.program, rig.show
		return bench.Compress(ctx, opt)
	}, "TABLE\tRULES\tMETHOD\tSAVED\tSECONDS\tABOVE THE OPTIMUM", func(w io.Writer, c bench.Compression) {
		fmt.Fprintf(w, "%s\t%d\t%s\t%.1f%%\t%.3g\t", c.Table, c.Rules, c.Method, 100*c.Saving, c.Seconds)
		if c.Solved == 0 {
			fmt.Fprintln(w, "-")
		} else {
			fmt.Fprintf(w, "%.1f%% on %d of %d\n", 100*c.Gap, c.Solved, c.Tables)
		}
	})
}
