package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/view/web"
)

func planCommand() *cobra.Command {
	var flags planFlags
	var files plan.Files
	var report reportFlag
	var asJSON, tables bool
	cmd := &cobra.Command{
		Use:   "plan SOURCE",
		Short: "Compute and verify every switch's table",
		Long:  "Compute and verify every switch's table, without touching any machine.\n\n" + sourceHelp,
		Example: `  tinyfib plan fattree:k=16 --table-size 18
  tinyfib plan Geant2012.graphml --paths 1 --out tables --routes routes.csv
  tinyfib plan fattree:k=8 --table-size 16 --report plan.html`,
		Args: cobra.ExactArgs(1),
	}
	flags.register(cmd.Flags())
	cmd.Flags().StringVar(&files.Dir, "out", "", "write each switch's flows, and links.csv, to this folder")
	cmd.Flags().BoolVar(&files.Level0, "level0", false, "with --out, write the hosts' flows too")
	cmd.Flags().StringVar(&files.Routes, "routes", "", "write each demand's label and path to this CSV file")
	report.register(cmd)
	cmd.Flags().StringVar(&flags.period, "period", "", "energy: the period of the schedule to write tables for (default: the one with the most links awake)")
	lpFile := cmd.Flags().String("lp", "", "energy: also write the integer program to this file, for another solver")
	cmd.Flags().BoolVar(&tables, "tables", false, "list each switch's rules beside what per-hop rules would need")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.MarkFlagsMutuallyExclusive("tables", "json")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		if files.Level0 && files.Dir == "" {
			return badInput(errors.New("--level0 needs --out"))
		}
		if (flags.period != "" || *lpFile != "") && !flags.energy.on {
			return badInput(errors.New("--period and --lp need --energy"))
		}
		if err := checkOutputs(cmd.Flags(), []string{args[0], flags.demands}, "report", "routes", "lp"); err != nil {
			return err
		}
		var program bytes.Buffer
		if *lpFile != "" {
			if !strings.HasPrefix(flags.energy.options.Method, "ilp-") {
				return badInput(errors.New("--lp needs --energy-method ilp-default or ilp-multi"))
			}
			flags.lp = &program
		}
		f, options, err := flags.load(ctx, args[0])
		if err != nil {
			return err
		}
		p, err := flags.compile(ctx, f, options)
		// Another solver may succeed where this one has not.
		if program.Len() > 0 {
			if err := userfile.Write(*lpFile, program.Bytes()); err != nil {
				return badInput(err)
			}
		}
		page := web.Report{Source: args[0], Fabric: f, Plan: p, Problem: err}
		if report != "" && (err == nil || errors.Is(err, plan.ErrImpossible)) {
			failure := addRivals(ctx, &page, options)
			if failure == nil && p == nil {
				failure = report.write(page)
			}
			if failure != nil {
				return failure
			}
		}
		if unfit, ok := errors.AsType[*plan.UnfitError](err); ok && asJSON {
			return incomplete(errors.Join(err, printJSON(struct {
				plan.UnfitSummary
				Error string `json:"error"`
			}{unfit.Summary, err.Error()})))
		}
		if err != nil {
			return err
		}
		var batch userfile.Batch
		defer batch.Discard()
		if err := report.add(&batch, page); err != nil {
			return err
		}
		// Tables that do not fit are of no use, but those that serve the reachable pairs are.
		if len(p.Summary.Overfull) > 0 {
			files = plan.Files{}
		}
		if err := p.Write(ctx, &batch, files); err != nil {
			return badInput(err)
		}
		shortfall := p.Summary.Shortfall()
		if asJSON {
			result := struct {
				plan.Summary
				Error string `json:"error,omitempty"`
			}{Summary: p.Summary}
			if shortfall != nil {
				result.Error = shortfall.Error()
			}
			err = printJSON(result)
			return incomplete(errors.Join(shortfall, err))
		}
		printSummary(p.Summary)
		if p.Summary.Energy != nil {
			err = printEnergy(p.Summary.Energy)
		}
		if tables {
			err = errors.Join(err, printTables(ctx, p))
		}
		return incomplete(errors.Join(shortfall, err))
	})
	return cmd
}

func printSummary(s plan.Summary) {
	fmt.Printf("%s, %s between them, %s, %s\n",
		wording.Counted(s.Switches, "switch"), wording.Counted(s.Links, "link"), wording.Counted(s.Hosts, "host"), wording.Counted(s.Endpoints, "endpoint"))
	scheme := string(s.Scheme)
	if s.Construction != "" {
		scheme += " (" + s.Construction + ")"
	}
	fmt.Printf("scheme %s: %d of %d demands routed and verified\n", scheme, s.Routed, s.Demands)
	if len(s.Plain) < s.Switches {
		fmt.Printf("rules per switch: at most %d, mean %.1f, %d in all\n", s.MaxRules, s.MeanRules, s.TotalRules)
	}
	for _, plain := range s.Plain {
		fmt.Printf("plain switch %s: %d MAC entries, table size %s\n", plain.Switch, plain.MACs, limitText(plain.TableSize))
	}
	if s.Scheme != plan.Labels {
		fmt.Printf("path stretch: at most %.2f, mean %.3f\n", s.MaxStretch, s.MeanStretch)
	}
	if s.Reason != "" {
		fmt.Println("why:", s.Reason)
	}
	if s.PeakUtilisation > 0 {
		fmt.Printf("busiest link: %.1f%% of its capacity\n", 100*s.PeakUtilisation)
	}
}

func printTables(ctx context.Context, p *plan.Plan) error {
	perHop, err := p.PerHopRules(ctx)
	if err != nil {
		return err
	}
	table := newTable()
	fmt.Fprintln(table, "\nSWITCH\tRULES\tTABLE SIZE\tPER-HOP RULES")
	for id, node := range p.Fabric.Nodes {
		if node.Role == fabric.Switch {
			fmt.Fprintf(table, "%s\t%d\t%s\t%d\n", node.Name, p.Summary.Rules[id], limitText(node.TableSize), perHop[id])
		}
	}
	return table.Flush()
}
