package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/topology"
)

func benchCommand() *cobra.Command {
	return group("bench", "Measure tinyfib beside its peers", benchDatapathCommand(), benchLabelsCommand(), benchCompressCommand(), benchSplitCommand(), benchEnergyCommand(), benchScaleCommand(), benchTestbedCommand(), benchWildcardCommand(), benchPortstackCommand(), benchFailoverCommand(), benchControlCommand())
}

// benchmark completes a command that measures some rows, and prints them as a table or as JSON.
func benchmark[Row any](cmd *cobra.Command, measure func(context.Context, []string, *meter) ([]Row, error), header string, line func(io.Writer, Row)) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		progress := startMeter()
		rows, err := measure(ctx, args, progress)
		if progress.stop(); err != nil {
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

func benchLabelsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "labels SOURCE...",
		Short:   "Compare the default label assignment with the greedy one and the integer program",
		Example: "  tinyfib bench labels fattree:k=4 fattree:k=8\n  tinyfib bench labels --paths 1 Geant2012.graphml",
		Args:    cobra.MinimumNArgs(1),
	}
	pathsFlag := cmd.Flags().String("paths", "all", pathsHelp)
	return benchmark(cmd, func(ctx context.Context, sources []string, progress *meter) (rows []bench.Labelling, err error) {
		paths, err := parsePaths(*pathsFlag)
		if err != nil {
			return nil, err
		}
		for _, source := range sources {
			f, _, err := topology.Load(source)
			if err != nil {
				return nil, badInput(err)
			}
			results, err := bench.Labels(ctx, filepath.Base(source), f, paths, progress.show)
			if err != nil {
				return nil, err
			}
			rows = append(rows, results...)
		}
		return rows, nil
	}, "SOURCE\tSWITCHES\tPORTS\tMETHOD\tSECONDS\tRULES: MAX, MEAN", func(w io.Writer, l bench.Labelling) {
		fmt.Fprintf(w, "%s\t%d\t%d\t%s\t%.2f\t", l.Source, l.Switches, l.Ports, l.Method, l.Seconds)
		if l.Refused != "" {
			fmt.Fprintln(w, l.Refused)
		} else {
			fmt.Fprintf(w, "%d, %.1f\n", l.MaxRules, l.MeanRules)
		}
	})
}

func benchScaleCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "scale [SOURCE...]", Short: "Measure the time and memory of planning; by default, of fat trees from k=8 to k=64"}
	return benchmark(cmd, func(ctx context.Context, sources []string, progress *meter) (rows []bench.Planning, err error) {
		if len(sources) == 0 {
			for _, k := range []int{8, 16, 24, 32, 48, 64} {
				sources = append(sources, fmt.Sprint("fattree:k=", k))
			}
		}
		program, err := os.Executable()
		if err != nil {
			return nil, err
		}
		for i, source := range sources {
			progress.show(source, float64(i)/float64(len(sources)))
			row, err := bench.Plan(ctx, program, source)
			if err != nil {
				return nil, err
			}
			rows = append(rows, row)
		}
		return rows, nil
	}, "SOURCE\tSWITCHES\tHOSTS\tMAX RULES\tSECONDS\tPEAK MIB", func(w io.Writer, p bench.Planning) {
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%.2f\t%.0f\n", p.Source, p.Switches, p.Hosts, p.MaxRules, p.Seconds, p.PeakMiB)
	})
}
