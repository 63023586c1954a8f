package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
)

func benchAttachCommand() *cobra.Command {
	var opt bench.AttachOptions
	cmd := &cobra.Command{
		Use:   "attach",
		Short: "Measure the time from adding an endpoint to its first ping, beside OVN",
		Long: `Measure the time from adding an endpoint to its first ping, beside OVN where that is installed.
A new guest pings a peer on another host every millisecond. One command declares it, and
ovs-vsctl plugs its port in, either before the clock starts or after that command. It needs root.`,
		Example: "  sudo tinyfib bench attach\n  sudo tinyfib bench attach --datapath ovs --trials 50",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().StringVar((*string)(&opt.Datapath), "datapath", string(agent.EBPF), datapathHelp)
	cmd.Flags().IntVar(&opt.Trials, "trials", 20, "how many guests each system attaches in each order")
	measure := func(ctx context.Context, _ []string, rig rig) ([]bench.Attachment, error) {
		if opt.Trials < 1 || opt.Trials > bench.MaxAttachTrials {
			return nil, badInput(fmt.Errorf("--trials is from 1 to %d", bench.MaxAttachTrials))
		}
		if err := opt.Datapath.Validate(); err != nil {
			return nil, badInput(err)
		}
		opt.Program = rig.program
		opt.Progress = func(done float64) { rig.show("attach", done) }
		opt.Warn = warn
		return bench.Attach(ctx, opt)
	}
	return benchmark(cmd, measure, "SYSTEM\tORDER\tTRIALS\tMEDIAN MS\tMAX MS\tCOMMANDS MS\tTO TINYFIB", func(w io.Writer, a bench.Attachment) {
		fmt.Fprintf(w, "%s\t%s\t%d\t%.1f\t%.1f\t%.1f\t%.2f\n", a.System, a.Order, a.Trials, a.MedianMillis, a.MaxMillis, a.CommandMillis, a.Ratio)
	})
}
