package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

func benchFailoverCommand() *cobra.Command {
	var opt bench.FailoverOptions
	cmd := &cobra.Command{
		Use:   "failover [SOURCE]",
		Short: "Measure in a lab how long traffic stops when a cable is cut or a switch dies",
		Long: `Measure in a lab how long traffic stops when a cable is cut or a switch dies. Each stream sends a
datagram every millisecond, and the figure is the longest gap in any of them. It needs root.`,
		Example: "  sudo tinyfib bench failover\n  sudo tinyfib bench failover --scheme labels --datapath xdp --trials 20",
		Args:    cobra.MaximumNArgs(1),
	}
	all := []string{"labels", "wildcard", "portstack", "perhop"}
	schemes := cmd.Flags().StringSlice("scheme", all, "the schemes to try")
	cmd.Flags().StringVar((*string)(&opt.Datapath), "datapath", string(agent.EBPF), datapathHelp)
	cmd.Flags().BoolVar(&opt.NICs, "nics", false, "use a lab with --nics, and change another link 0.1 s before each fault")
	cmd.Flags().IntVar(&opt.Trials, "trials", 8, "how often each fault is made")
	cmd.Flags().IntVar(&opt.Streams, "streams", 8, "how many endpoints send")
	return benchmark(cmd, func(ctx context.Context, sources []string, rig rig) (rows []bench.Outage, err error) {
		if opt.Trials < 1 || opt.Streams < 1 {
			return nil, badInput(errors.New("--trials and --streams must be at least 1"))
		}
		if slices.ContainsFunc(*schemes, func(scheme string) bool { return !slices.Contains(all, scheme) }) {
			return nil, badInput(fmt.Errorf("--scheme takes one or more of %s", strings.Join(all, ", ")))
		}
		if err := opt.Datapath.Validate(); err != nil {
			return nil, badInput(err)
		}
		opt.Fabric, err = loadSourceOr("fattree:k=4", sources)
		if err != nil {
			return nil, err
		}
		hasSegments := slices.ContainsFunc(opt.Fabric.Nodes, func(n fabric.Node) bool { return !n.HasAgent() })
		if hasSegments && !cmd.Flags().Changed("scheme") {
			*schemes = []string{string(plan.Labels)}
		}
		opt.Program = rig.program
		for _, scheme := range *schemes {
			opt.Scheme, opt.Progress = plan.Scheme(scheme), func(done float64) { rig.show(scheme, done) }
			outages, err := bench.Failover(ctx, opt)
			if err != nil {
				return nil, err
			}
			rows = append(rows, outages...)
		}
		return rows, nil
	}, "SCHEME\tDATAPATH\tFAULT\tPLANNER\tTRIALS\tMEDIAN MS\tMAX MS\tSTUCK", func(w io.Writer, o bench.Outage) {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%d\t%.1f\t%.1f\t%d\n", o.Scheme, o.Datapath, o.Fault, map[bool]string{true: "up", false: "down"}[o.Planner], o.Trials, o.MedianMillis, o.MaxMillis, o.Stuck)
	})
}
