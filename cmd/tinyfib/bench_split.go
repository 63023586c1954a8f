package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
)

func benchSplitCommand() *cobra.Command {
	var opt bench.SplitOptions
	cmd := &cobra.Command{
		Use:   "split FILE...",
		Short: "Compare table splitting with H-SOFT and with the optimum",
		Long: `Compare the storage that tinyfib saves with the H-SOFT algorithm and with the optimum: on each file
as it is, and through a run of updates to 3,000 entries drawn from it. Paired columns give tinyfib
first. An optimum that is not proved in time is shown as a bound, with ≤.`,
		Example: "  tinyfib bench split --tables 3,10 br-int.txt fw1_10k",
		Args:    cobra.MinimumNArgs(1),
	}
	tables := cmd.Flags().IntSlice("tables", []int{3, 10}, "the numbers of sub-tables to try")
	cmd.Flags().IntVar(&opt.Updates, "updates", 40_000, "entries to add or delete; 0 leaves that run out")
	cmd.Flags().IntVar(&opt.Threshold, "threshold", 200, "updates after which sub-tables are split and merged")
	cmd.Flags().DurationVar(&opt.TimeLimit, "time-limit", 20*time.Second, "time for each bound, and as much again for its solver")
	cmd.Flags().Uint64Var(&opt.Seed, "seed", 1, "seed of the updates")
	return benchmark(cmd, func(ctx context.Context, paths []string, rig rig) (rows []bench.Splitting, err error) {
		if slices.ContainsFunc(*tables, func(k int) bool { return k < 1 || k > 255 }) || opt.Updates < 0 || opt.Updates > 1_000_000 || opt.Threshold < 1 || opt.TimeLimit < 0 {
			return nil, badInput(errors.New("--tables is from 1 to 255, --updates from 0 to 1000000, --threshold at least 1, and --time-limit at least 0"))
		}
		for i, path := range paths {
			rules, err := readShapes(ctx, path)
			if err != nil {
				return nil, err
			}
			if len(rules.Shapes) == 0 {
				return nil, badInput(fmt.Errorf("%s has no rules to measure", path))
			}
			for j, k := range *tables {
				rig.show(path, float64(i*len(*tables)+j)/float64(len(paths)*len(*tables)))
				results, err := bench.Split(ctx, filepath.Base(path), rules, k, opt)
				if err != nil {
					return nil, err
				}
				rows = append(rows, results...)
			}
		}
		return rows, nil
	}, "FILE\tRULES\tSHAPES\tTABLES\tUPDATES\tOPTIMUM\tSAVED\tMEAN OF THE RUN\tOF 1,227 BITS\tSECONDS", func(w io.Writer, s bench.Splitting) {
		pair := func(ours, paper float64) string { return fmt.Sprintf("%.2f%%, %.2f%%", 100*ours, 100*paper) }
		mark, mean := "≤", "-"
		if s.Exact {
			mark = ""
		}
		if s.Updates > 0 {
			mean = pair(s.Ours.MeanSaving, s.Paper.MeanSaving)
		}
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d\t%s%.2f%%\t%s\t%s\t%s\t%.3f, %.3f\n", s.File, s.Rules, s.Shapes, s.Tables, s.Updates, mark, 100*s.Limit,
			pair(s.Ours.Saving, s.Paper.Saving), mean, pair(s.Ours.PaperSaving, s.Paper.PaperSaving), s.Ours.Seconds, s.Paper.Seconds)
	})
}
