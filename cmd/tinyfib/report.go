package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/view/web"
)

// rivalNodes is the most for which `plan` tries the other schemes unasked. Past it, one of them may take far longer.
const rivalNodes = 300

// reportFlag is the path of the page, or empty.
type reportFlag string

func (r *reportFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar((*string)(r), "report", "", "draw the topology, tables, loads and schemes on one page, in this HTML `file`")
}

// addRivals fills in the schemes of a report that has one plan, or none.
func addRivals(ctx context.Context, report *web.Report, options *api.PlanOptions) (err error) {
	meter := startMeter()
	defer meter.stop()
	switch p := report.Plan; {
	case p != nil && p.Trials != nil:
		report.Trials = p.Trials
	case len(report.Fabric.Nodes) > rivalNodes:
	case p != nil:
		report.Trials, err = p.Rivals(ctx, meter.show)
	default:
		report.Trials, _, err = plan.Compare(ctx, report.Fabric, plan.Options{PlanOptions: options, Progress: meter.show})
	}
	return err
}

func (r reportFlag) add(batch *userfile.Batch, report web.Report) error {
	if r == "" {
		return nil
	}
	return badInput(batch.Add(string(r), report.Write))
}

func (r reportFlag) write(report web.Report) error {
	var batch userfile.Batch
	defer batch.Discard()
	if err := r.add(&batch, report); err != nil {
		return err
	}
	return badInput(batch.Commit())
}
