package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/simulate"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

func benchPortstackCommand() *cobra.Command {
	const paperSized = "random:switches=512,links=1181"
	cmd := &cobra.Command{
		Use:   "portstack [SOURCE...]",
		Short: "Sweep the arrival rate, and give the JumpFlow paper's five measures; by default, on a network of its size",
		Long: `Run ` + "`tinyfib simulate`" + ` for every scheme, at rising rates of flows and of multicast groups, on each
SOURCE or on ` + paperSized + `. The default rates follow from the size of the tables,
and one is added where maxhop rejects about half. jumpflow is the paper's method, and portstack
adds a width for each switch and other routes.`,
		Example: "  tinyfib bench portstack --out plots\n  tinyfib bench portstack --traffic skewed --rates 1000,4000 rf1239_real_hard.graph",
	}
	template, flags := bench.PortstackCase{Config: simulate.Defaults()}, cmd.Flags()
	source := sourceFlags{set: flags, scale: 1}
	flags.IntVar(&source.tableSize, "table-size", 2000, "entries that every switch can hold")
	flags.Float64SliceVar(&template.Rates, "rates", nil, "new flows in a slot, separated by commas")
	flags.Float64SliceVar(&template.GroupRates, "group-rates", nil, "new multicast groups in a slot, separated by commas")
	registerTrafficFlags(flags, &template.Config)
	out := flags.String("out", "", "write an SVG plot of each measure to this `folder`")
	return benchmark(cmd, func(ctx context.Context, sources []string, rig rig) (sweeps []bench.PortstackSweep, err error) {
		if source.tableSize < 1 {
			return nil, badInput(errors.New("--table-size must be at least 1"))
		}
		if len(sources) == 0 {
			sources = []string{paperSized}
		}
		cases, err := loadPortstackCases(ctx, template, &source, sources)
		if err != nil {
			return nil, err
		}
		for _, c := range cases {
			sweep, err := bench.Portstack(ctx, c, rig.show)
			if err != nil {
				return nil, err
			}
			sweeps = append(sweeps, sweep)
		}
		if *out != "" {
			err = writePortstackPlots(*out, sweeps)
		}
		return sweeps, err
	}, "Every scheme meets the same arrivals. VS PERHOP compares the column before it with per-hop rules.", printPortstackSweep)
}

// loadPortstackCases finds bad input before the first long run.
func loadPortstackCases(ctx context.Context, c bench.PortstackCase, flags *sourceFlags, sources []string) (cases []bench.PortstackCase, err error) {
	stems := map[string]string{}
	for _, source := range sources {
		c.Fabric, err = flags.load(ctx, source)
		if err != nil {
			return nil, err
		}
		c.Source = filepath.Base(source)
		if err := c.Check(); err != nil {
			return nil, badInput(fmt.Errorf("%s: %w", c.Source, err))
		}
		if other, taken := stems[plotStem(c.Source)]; taken {
			return nil, badInput(fmt.Errorf("the results of %s and %s would have one name: run them apart", other, source))
		}
		stems[plotStem(c.Source)], cases = source, append(cases, c)
	}
	return cases, nil
}

func plotStem(source string) string {
	return regexp.MustCompile(`[^A-Za-z0-9_]+`).ReplaceAllString(source, "-")
}

func writePortstackPlots(dir string, sweeps []bench.PortstackSweep) error {
	var files userfile.Batch
	defer files.Discard()
	for _, sweep := range sweeps {
		for _, chart := range sweep.Charts() {
			if err := files.Add(filepath.Join(dir, plotStem(sweep.Source)+"-"+chart.Name+".svg"), chart.WriteSVG); err != nil {
				return err
			}
		}
	}
	return files.Commit()
}

func printPortstackSweep(w io.Writer, s bench.PortstackSweep) {
	change := func(ratio float64) string {
		if math.IsNaN(ratio) {
			return "-"
		}
		return fmt.Sprintf("%+.1f%%", 100*(ratio-1))
	}
	rows := func(unit string, points []bench.PortstackPoint) {
		fmt.Fprintf(w, "\n%s A SLOT\tSCHEME\tFIRST REJECTION\tREJECTED\tACCEPTED\tVS PERHOP\tMESSAGES EACH\tVS PERHOP\n", unit)
		for _, p := range points {
			for _, r := range p.Results {
				fmt.Fprintf(w, "%g\t%s\t%s\t%.2f%%\t%d\t%s\t%.2f\t%s\n", p.Rate, r.Scheme, firstRejectionText(r), r.RejectedPercent(),
					r.Accepted(), change(p.AcceptedRatio(r.Scheme)), r.MessagesPerFlow(), change(p.MessageRatio(r.Scheme)))
			}
		}
	}
	fmt.Fprintf(w, "\n%s, with groups of %d receivers\n", s.Source, s.Members)
	rows("FLOWS", s.Unicast)
	rows("GROUPS", s.Multicast)
	fmt.Fprintln(w)
	for _, p := range s.Unicast {
		if baseline := p.Of(simulate.MaxHop); p.Rate == s.HalfRate && baseline.Rejected > 0 {
			share := func(scheme simulate.Scheme) float64 {
				return float64(p.Of(scheme).Rejected) / float64(baseline.Rejected)
			}
			fmt.Fprintf(w, "At %g flows a slot maxhop rejects %.1f%%; jumpflow rejects %.2f times as many, and portstack %.2f.\n",
				p.Rate, baseline.RejectedPercent(), share(simulate.JumpFlow), share(simulate.PortStack))
		}
	}
	fmt.Fprintf(w, "%.1f million placements a second, on one core and precomputed routes.\n", s.PlacementsPerSecond/1e6)
}
