package main

import (
	"context"
	"fmt"
	"io"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/topology"
)

func benchLabelsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "labels SOURCE...",
		Short:   "Compare the default label assignment with the greedy one and the integer program",
		Example: "  tinyfib bench labels fattree:k=4 fattree:k=8\n  tinyfib bench labels --paths 1 Geant2012.graphml",
		Args:    cobra.MinimumNArgs(1),
	}
	pathsFlag := cmd.Flags().String("paths", "all", pathsHelp)
	return benchmark(cmd, func(ctx context.Context, sources []string, rig rig) (rows []bench.Labelling, err error) {
		paths, err := parsePaths(*pathsFlag)
		if err != nil {
			return nil, err
		}
		for _, source := range sources {
			f, _, err := topology.Load(source)
			if err != nil {
				return nil, badInput(err)
			}
			results, err := bench.Labels(ctx, filepath.Base(source), f, paths, rig.show)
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
