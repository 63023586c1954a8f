package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/internal/outfile"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/internal/web"
)

// rivalDemands is the most for which `plan` tries the other schemes unasked. Past it they take far longer than labels do.
const rivalDemands = 70_000

// reportFlag is the path of the page, or empty.
type reportFlag string

func (r *reportFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar((*string)(r), "report", "", "draw the topology, tables, loads and schemes on one page, in this HTML `file`")
}

func (r reportFlag) addPlan(ctx context.Context, batch *outfile.Batch, source string, p *plan.Plan) (err error) {
	if r == "" {
		return nil
	}
	report := web.Report{Source: source, Fabric: p.Fabric, Plan: p, Trials: p.Trials}
	if report.Trials == nil && p.Summary.Demands <= rivalDemands {
		meter := startMeter()
		report.Trials, err = p.Rivals(ctx, meter.show)
		if meter.stop(); err != nil {
			return err
		}
	}
	return badInput(batch.Add(string(r), report.Write))
}

func (r reportFlag) write(report web.Report) error {
	if r == "" {
		return nil
	}
	var batch outfile.Batch
	defer batch.Discard()
	if err := batch.Add(string(r), report.Write); err != nil {
		return badInput(err)
	}
	return badInput(batch.Commit())
}
