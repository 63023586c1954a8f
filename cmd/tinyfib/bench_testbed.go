package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
)

func benchTestbedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "testbed",
		Short: "Compress live tables under traffic, and count what is lost",
		Long: `Repeat MINNIE's testbed in a lab: on a k=4 fat tree with small tables, all pairs start to talk, one
after another, and never stop. It counts lost and doubled datagrams, and times each pair's first round
trip. It needs root.`,
		Example: "  sudo tinyfib bench testbed\n  sudo tinyfib bench testbed --datapath ebpf --table-size 15",
		Args:    cobra.NoArgs,
	}
	sizes := cmd.Flags().IntSlice("table-size", []int{15, 20, 30}, "the table sizes to try")
	datapaths := cmd.Flags().StringSlice("datapath", []string{string(agent.EBPF), string(agent.XDP), string(agent.OVS)}, "the datapaths to try")
	return benchmark(cmd, func(ctx context.Context, _ []string, rig rig) (runs []bench.TestbedRun, err error) {
		if slices.ContainsFunc(*sizes, func(size int) bool { return size < 1 }) {
			return nil, badInput(errors.New("--table-size must be at least 1"))
		}
		for _, datapath := range *datapaths {
			if err := agent.Datapath(datapath).Validate(); err != nil {
				return nil, badInput(err)
			}
		}
		// Userspace Open vSwitch can carry this rate on a small machine.
		opt := bench.TestbedOptions{Source: "fattree:k=4", Interval: time.Millisecond, Program: rig.program}
		for _, datapath := range *datapaths {
			opt.Datapath = agent.Datapath(datapath)
			for _, opt.TableSize = range *sizes {
				opt.Progress = func(done float64) { rig.show(fmt.Sprintf("%s, %d rules", datapath, opt.TableSize), done) }
				run, err := bench.Testbed(ctx, opt)
				if err != nil {
					return nil, err
				}
				runs = append(runs, run)
			}
		}
		return runs, nil
	}, "DATAPATH\tLIMIT\tMOST RULES\tFLOWS\tCOMPRESSIONS\tSENT\tLOST\tDOUBLED\tFIRST ROUND TRIP, MS: MEDIAN, 95%", func(w io.Writer, r bench.TestbedRun) {
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%.1f, %.1f\n",
			r.Datapath, r.TableSize, r.MaxRules, r.Flows, r.Compressions, r.Sent, r.Lost, r.Duplicated, r.FirstMedianMillis, r.First95Millis)
	})
}
