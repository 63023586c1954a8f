package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
)

func benchScaleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "scale [SOURCE...]",
		Short:   "Measure the time and memory of planning; by default, of fat trees from k=8 to k=64",
		Example: "  tinyfib bench scale\n  tinyfib bench scale fattree:k=16 Kdl.graphml",
	}
	return benchmark(cmd, func(ctx context.Context, sources []string, rig rig) (rows []bench.Planning, err error) {
		if len(sources) == 0 {
			for _, k := range []int{8, 16, 24, 32, 48, 64} {
				sources = append(sources, fmt.Sprint("fattree:k=", k))
			}
		}
		for i, source := range sources {
			rig.show(source, float64(i)/float64(len(sources)))
			row, err := bench.Plan(ctx, rig.program, source)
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
