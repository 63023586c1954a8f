package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/simulate"
)

func simulateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "simulate SOURCE --rate R",
		Short: "Offer random flows or multicast groups to small tables, and count what is rejected",
		Long: `Offer Poisson arrivals to the placement code of the portstack scheme, or to a baseline. perhop puts
an entry on every switch, maxhop fills every stack, and jumpflow is the paper's placement. These
three use one width for all switches and one shortest route for a pair; portstack does neither.
A seed gives every scheme the same arrivals. Rejections are a result, so the exit status is 0.

` + sourceHelp,
		Example: `  tinyfib simulate random:switches=512,links=1181 --table-size 2000 --scheme maxhop --rate 8000
  tinyfib simulate fattree:k=8 --table-size 200 --rate 20 --members 16`,
		Args: cobra.ExactArgs(1),
	}
	config, flags := simulate.Defaults(), cmd.Flags()
	source := sourceFlags{set: flags, scale: 1}
	flags.IntVar(&source.tableSize, "table-size", 0, "entries that every switch can hold (default: as in the source, else no limit)")
	flags.StringVar((*string)(&config.Scheme), "scheme", string(config.Scheme), "perhop, maxhop, jumpflow or portstack")
	flags.Float64Var(&config.Rate, "rate", 0, "mean number of new flows or groups in a slot")
	flags.IntVar(&config.Members, "members", 0, "simulate multicast groups with this many receivers")
	registerTrafficFlags(flags, &config)
	asJSON := flags.Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		if !flags.Changed("rate") {
			return badInput(errors.New("give --rate, the mean number of arrivals in a slot"))
		}
		f, err := source.load(ctx, args[0])
		if err != nil {
			return err
		}
		if err := config.Check(f); err != nil {
			return badInput(err)
		}
		progress := startMeter()
		result, err := simulate.Run(ctx, f, config, func(done float64) { progress.show("simulating", done) })
		progress.stop()
		if errors.Is(err, simulate.ErrTooManyEntries) {
			return badInput(err)
		} else if err != nil {
			return err
		}
		if result.Unreachable > 0 {
			warn(fmt.Sprintf("no cables lead to the destination of %d of the rejected flows", result.Unreachable))
		}
		if *asJSON {
			return printJSON(result)
		}
		return printSimulation(result, config)
	})
	return cmd
}

// registerTrafficFlags adds the flags that one run and a sweep have in common.
func registerTrafficFlags(flags *pflag.FlagSet, c *simulate.Config) {
	flags.IntVar(&c.Slots, "slots", c.Slots, "length of a run")
	flags.IntVar(&c.MinDuration, "min-duration", c.MinDuration, "fewest slots that a flow lasts")
	flags.IntVar(&c.MaxDuration, "max-duration", c.MaxDuration, "most slots that a flow lasts")
	flags.StringVar((*string)(&c.Traffic), "traffic", string(c.Traffic), "uniform, or skewed towards a few nodes")
	flags.StringVar((*string)(&c.FirstContact), "first-contact", string(c.FirstContact),
		"what loads the first stack: the ingress switch as in the paper, or the host as in a running fabric")
	flags.Uint64Var(&c.Seed, "seed", c.Seed, "seed of the arrivals and of the choice among equal routes")
}

func printSimulation(r simulate.Result, c simulate.Config) error {
	unit := "flow"
	if c.Members > 0 {
		unit = "group"
	}
	table := newTable()
	fmt.Fprintf(table, "scheme\t%s\n", r.Scheme)
	fmt.Fprintf(table, "%ss\t%d in %d slots\n", unit, r.Flows, c.Slots)
	fmt.Fprintf(table, "rejected\t%d (%.2f%%)\n", r.Rejected, r.RejectedPercent())
	fmt.Fprintf(table, "first rejection\t%s\n", firstRejectionText(r))
	fmt.Fprintf(table, "control messages\t%d (%.2f per accepted %s)\n", r.ControlMessages, r.MessagesPerFlow(), unit)
	return table.Flush()
}

func firstRejectionText(r simulate.Result) string {
	if r.FirstRejectionSlot == nil {
		return "none"
	}
	return fmt.Sprint("slot ", *r.FirstRejectionSlot)
}
