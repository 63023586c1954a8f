package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/topology"
	"github.com/tinyfib/tinyfib/wildcard"
)

func benchWildcardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "wildcard [SOURCE...]",
		Short: "Measure wildcard routing; by default, on the networks of the MINNIE paper's Tables 2 and 3",
		Long: `Route each network's demands, or all pairs of its hosts, twice: with the paper's rule forms only,
and with prefixes too. One rule of each table is reserved, and is not counted. EVEN is the peak
load if all traffic were split evenly over the shortest paths. VS DIJKSTRA is how many times
faster a flow is routed, compression included, than by a plain search on a rebuilt graph.`,
		Example: "  tinyfib bench wildcard --quick\n  tinyfib bench wildcard --table-size 50 Geant2012.graphml",
	}
	quick := cmd.Flags().Bool("quick", false, "run only a few of the paper's networks")
	tableSize := cmd.Flags().Int("table-size", 1000, "rules that a switch of a SOURCE holds; 0 is no limit")
	seed := cmd.Flags().Uint64("seed", 1, "seed of the order in which flows arrive")
	return benchmark(cmd, func(ctx context.Context, sources []string, rig rig) (rows []bench.WildcardRouting, err error) {
		var cases []bench.WildcardCase
		switch {
		case *tableSize < 0:
			return nil, badInput(errors.New("--table-size is 0 or more"))
		case len(sources) > 0 && *quick:
			return nil, badInput(errors.New("--quick chooses among the paper's networks: give it or a SOURCE, not both"))
		case len(sources) == 0 && cmd.Flags().Changed("table-size"):
			return nil, badInput(errors.New("the paper's networks have their own table sizes: give --table-size a SOURCE"))
		case len(sources) == 0:
			cases = slices.DeleteFunc(bench.WildcardCases(), func(c bench.WildcardCase) bool { return *quick && !c.Quick })
		}
		for _, source := range sources {
			cases = append(cases, bench.WildcardCase{Source: source, TableSize: *tableSize})
		}
		for _, c := range cases {
			f, _, err := topology.Load(c.Source)
			if err != nil {
				return nil, badInput(err)
			}
			c.Source = filepath.Base(c.Source)
			for _, noPrefixes := range []bool{true, false} {
				row, err := bench.Wildcard(ctx, c, f, wildcard.Options{NoPrefixes: noPrefixes, Seed: *seed}, func(done float64) { rig.show(c.Source, done) })
				if err != nil {
					return nil, err
				}
				rows = append(rows, row)
			}
		}
		return rows, nil
	}, "TABLE\tSOURCE\tSIZE\tFORMS\tROUTED\tRULES: MAX, MEAN\tIN THE PAPER\tSTRETCH: MEAN, MAX\tPEAK LOAD\tEVEN\tCOMPRESSIONS\tSECONDS\tVS DIJKSTRA", printWildcardRouting)
}

func printWildcardRouting(w io.Writer, r bench.WildcardRouting) {
	figure := func(n int) string {
		if n == 0 {
			return "-"
		}
		return strconv.Itoa(n)
	}
	forms := "paper's"
	if r.Prefixes {
		forms = "prefixes"
	}
	fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%d/%d\t", figure(r.Table), r.Source, figure(r.TableSize), forms, r.Routed, r.Demands)
	paper := figure(r.PaperMax) + ", " + figure(r.PaperMean)
	if r.Skipped != "" {
		fmt.Fprintf(w, "-\t%s\t-\t-\t-\t-\t-\tskipped: %s\n", paper, r.Skipped)
		return
	}
	fmt.Fprintf(w, "%d, %.1f\t%s\t%.3f, %.2f\t%.0f\t%.0f\t%d\t%.2f\t%.1fx\n",
		r.MaxRules, r.MeanRules, paper, r.MeanStretch, r.MaxStretch, r.PeakLoad, r.EvenPeakLoad, r.Compressions, r.Seconds, r.Speedup)
}
