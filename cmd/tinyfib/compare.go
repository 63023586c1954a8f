package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/view/web"
)

func compareCommand() *cobra.Command {
	var flags planFlags
	var report reportFlag
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "compare SOURCE",
		Short:   "Plan a network by all four schemes, side by side",
		Long:    "Plan a network by all four schemes, side by side. The exit status is 1 if none fits.\n\n" + sourceHelp,
		Example: "  tinyfib compare fattree:k=8 --table-size 64\n  tinyfib compare Geant2012.graphml --report schemes.html",
		Args:    cobra.ExactArgs(1),
	}
	flags.registerAllSchemes(cmd.Flags())
	report.register(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		if err := checkOutputs(cmd.Flags(), []string{args[0], flags.demands}, "report"); err != nil {
			return err
		}
		f, options, err := flags.load(ctx, args[0])
		if err != nil {
			return err
		}
		meter := startMeter()
		trials, best, err := plan.Compare(ctx, f, plan.Options{PlanOptions: options, Progress: meter.show})
		meter.stop()
		if err != nil {
			return err
		}
		if err := report.write(web.Report{Source: args[0], Fabric: f, Plan: best, Trials: trials}); err != nil {
			return err
		}
		result := comparison{Schemes: trials}
		var shortfall error
		if best != nil && best.Summary.Shortfall() == nil {
			result.Best = best.Summary.Scheme
		} else {
			shortfall = errors.New("no scheme fits")
		}
		if asJSON {
			return incomplete(errors.Join(shortfall, printJSON(result)))
		}
		return incomplete(errors.Join(shortfall, result.print()))
	})
	return cmd
}

type comparison struct {
	Schemes []plan.Trial `json:"schemes"`
	// Best is what --scheme auto would take.
	Best plan.Scheme `json:"best,omitempty"`
}

func (c comparison) print() error {
	table := newTable()
	fmt.Fprintln(table, "SCHEME\tROUTED\tMAX RULES\tMEAN RULES\tSTRETCH: MEAN, MAX\tPEAK LOAD\tSECONDS\tASKS OF THE SWITCHES")
	for _, t := range c.Schemes {
		figures := "-\t-\t-\t-\t-"
		if t.Switches > 0 {
			load := "-"
			if t.PeakLoad > 0 {
				load = fmt.Sprintf("%.6g", t.PeakLoad)
			}
			figures = fmt.Sprintf("%d/%d\t%d\t%.1f\t%.3f, %.2f\t%s", t.Routed, t.Demands, t.MaxRules, t.MeanRules, t.MeanStretch, t.MaxStretch, load)
		}
		fmt.Fprintf(table, "%s\t%s\t%.2f\t%s\n", t.Scheme, figures, t.Seconds, t.Needs)
	}
	fmt.Fprintln(table)
	for _, t := range c.Schemes {
		if !t.Fits {
			fmt.Fprintf(table, "%s does not fit: %s\n", t.Scheme, t.Problem)
		}
	}
	if c.Best != "" {
		fmt.Fprintf(table, "%s fits with the fewest rules\n", c.Best)
	}
	return table.Flush()
}
