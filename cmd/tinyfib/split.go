package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/hsoft"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/ruleshape"
	"github.com/tinyfib/tinyfib/subtable"
)

// splitting is what `tinyfib split` reports.
type splitting struct {
	Format      ruleshape.Format `json:"format"`
	Rules       int              `json:"rules"`
	Ranges      int              `json:"rules_with_port_ranges"`
	Shapes      int              `json:"shapes"`
	Tables      int              `json:"tables"`
	Before      int              `json:"bits_before"`
	After       int              `json:"bits_after"`
	Floor       int              `json:"bits_floor"`
	Saving      float64          `json:"saving"`
	PaperSaving float64          `json:"saving_1227"`
	Widths      map[string]int   `json:"field_widths"`
	Subtables   []splitTable     `json:"subtables"`
}

type splitTable struct {
	Fields  []string `json:"fields"`
	Width   int      `json:"width"`
	Entries int      `json:"entries"`
}

func splitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "split FILE",
		Short: "Split a wide flow table into narrow sub-tables",
		Long: `Split a wide flow table into a few sub-tables that store only the fields that their rules need,
and show each one's fields, width and entries.

FILE is the output of ovs-ofctl dump-flows or ovs-appctl bridge/dump-flows, or a rule set or trace
of ClassBench or ClassBench-ng.`,
		Example: `  tinyfib split acl1_10k --tables 4
  ovs-ofctl dump-flows br-int | tinyfib split /dev/stdin`,
		Args: cobra.ExactArgs(1),
	}
	tables := cmd.Flags().Int("tables", 10, "the most sub-tables to use")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		if *tables < 1 {
			return badInput(fmt.Errorf("--tables is %d: give 1 or more", *tables))
		}
		rules, err := readShapes(ctx, args[0])
		if err != nil {
			return err
		}
		layout, err := interruptible(ctx, func() (subtable.Layout, error) {
			return subtable.SplitThoroughly(rules.Widths, rules.Entries, *tables), nil
		})
		if err != nil {
			return err
		}
		result := newSplitting(rules, layout)
		if *asJSON {
			return printJSON(result)
		}
		return result.print()
	})
	return cmd
}

func readShapes(ctx context.Context, path string) (*ruleshape.Rules, error) {
	file, err := readText(ctx, path)
	if err != nil {
		return nil, err
	}
	rules, err := ruleshape.Read(file)
	warnAll(file.Warnings)
	return rules, badInput(err)
}

func newSplitting(rules *ruleshape.Rules, layout subtable.Layout) splitting {
	s := splitting{
		Format: rules.Format, Rules: len(rules.Shapes), Ranges: rules.Ranges, Shapes: len(rules.Entries), Tables: len(layout),
		Before: rules.BitsBefore(), Floor: rules.BitsFloor(), Widths: map[string]int{}, Subtables: make([]splitTable, len(layout)),
	}
	for shape, count := range rules.Entries {
		s.Subtables[layout.Place(rules.Widths, shape)].Entries += count
	}
	for i, fields := range layout {
		table := &s.Subtables[i]
		table.Fields = []string{}
		table.Width = fields.Width(rules.Widths)
		for f := range fields.All() {
			table.Fields = append(table.Fields, rules.Names[f])
			s.Widths[rules.Names[f]] = rules.Widths[f]
		}
		s.After += table.Width * table.Entries
	}
	s.Saving, s.PaperSaving = s.saved(s.After), hsoft.Saving(s.After, s.Rules)
	return s
}

func (s splitting) saved(bits int) float64 { return float64(s.Before-bits) / float64(max(s.Before, 1)) }

func (s splitting) print() error {
	fmt.Printf("rules: %d, shapes: %d, fields: %d, sub-tables: %d\n", s.Rules, s.Shapes, len(s.Widths), s.Tables)
	if s.Rules == 0 {
		return nil
	}
	table := newTable()
	fmt.Fprintln(table, "\nTABLE\tENTRIES\tWIDTH\tBITS\tFIELDS")
	for i, t := range s.Subtables {
		fmt.Fprintf(table, "%d\t%d\t%d\t%d\t%s\n", i+1, t.Entries, t.Width, t.Entries*t.Width, cmp.Or(strings.Join(t.Fields, " "), "(none)"))
	}
	fmt.Fprintf(table, "\nbits before:\t%d\tin one table, %d wide\n", s.Before, s.Before/s.Rules)
	fmt.Fprintf(table, "bits after:\t%d\t%.1f%% saved, or %.1f%% against entries of %d bits\n", s.After, 100*s.Saving, 100*s.PaperSaving, hsoft.EntryWidth)
	fmt.Fprintf(table, "bits at least:\t%d\t%.1f%% saved, with a sub-table for each shape\n", s.Floor, 100*s.saved(s.Floor))
	if s.Ranges > 0 {
		fmt.Fprintf(table, "\nrules with a range of ports: %d; each counts once, though a TCAM may need several entries for it\n", s.Ranges)
	}
	return table.Flush()
}
