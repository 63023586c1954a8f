package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/energy"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// energyFlags let links sleep.
type energyFlags struct {
	// own holds the flags that mean nothing without --energy.
	own                           *pflag.FlagSet
	on                            bool
	sleep                         string
	options                       api.EnergyOptions
	maxDelay, timeLimit, wakeHold time.Duration
}

func (e *energyFlags) register(set *pflag.FlagSet) {
	set.BoolVar(&e.on, "energy", false, "put as many links to sleep as the demands, capacities and tables allow")
	e.own = pflag.NewFlagSet("energy", pflag.ContinueOnError)
	e.own.StringVar(&e.sleep, "sleep", "links", "energy: what sleeps, whole links, or single directions (arcs; for planning only)")
	e.own.Float64Var(&e.options.Ceiling, "ceiling", 1, "energy: the highest utilisation of a link")
	e.own.Float64Var(&e.options.MaxStretch, "max-stretch", 0, "energy: the longest path, as a multiple of the shortest")
	e.own.DurationVar(&e.maxDelay, "max-delay", 0, "energy: the longest one-way delay, such as 50ms")
	e.own.BoolVar(&e.options.Survive, "survive", false, "energy: stay connected through any one link failure")
	e.own.StringVar(&e.options.Method, "energy-method", "best", "energy: best, paper, or with cbc, ilp-default or ilp-multi")
	e.own.DurationVar(&e.timeLimit, "time-limit", time.Minute, "energy: the time that cbc gets")
	set.AddFlagSet(e.own)
}

func (e *energyFlags) registerLive(set *pflag.FlagSet) {
	e.own.Float64Var(&e.options.LoadUnit, "load-unit", 1, "energy: the bit/s in one unit of capacity, to hold measured loads against")
	e.own.DurationVar(&e.wakeHold, "wake-hold", plan.DefaultWakeHold, "energy: how long links stay awake after load or a new flow has woken them")
	set.AddFlagSet(e.own)
}

func milliseconds(d time.Duration) uint32 {
	return uint32(max(1, min(d.Milliseconds(), math.MaxUint32)))
}

// parse returns nil without --energy.
func (e *energyFlags) parse() (_ *api.EnergyOptions, err error) {
	if e.own != nil && !e.on {
		e.own.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				err = fmt.Errorf("--%s needs --energy", flag.Name)
			}
		})
	}
	switch o := &e.options; {
	case !e.on:
		return nil, err
	case e.sleep != "links" && e.sleep != "arcs":
		return nil, fmt.Errorf("--sleep is links or arcs, not %q", e.sleep)
	case o.Ceiling == 0 || e.timeLimit <= 0 || e.wakeHold < 0:
		return nil, errors.New("--ceiling and --time-limit must be above 0, and --wake-hold not negative")
	default:
		o.Arcs = e.sleep == "arcs"
		o.MaxDelayMs = e.maxDelay.Seconds() * 1e3
		o.TimeLimitMs = milliseconds(e.timeLimit)
		if e.own.Changed("wake-hold") {
			o.WakeHoldMs = milliseconds(e.wakeHold)
		}
		return o, nil
	}
}

func printEnergy(s *plan.EnergySummary) error {
	fmt.Printf("\n%d of %d arcs sleep (%.1f%%); %d stay awake, and at least %d must", len(s.Asleep), s.Arcs, 100*s.Saving, s.AwakeArcs, s.Bound)
	if s.Program != "" {
		fmt.Printf(" within the program %s\nThat bound holds only for the program's rule forms: --energy-method best may need fewer.", s.Program)
	}
	fmt.Println()
	table := newTable()
	fmt.Fprintln(table, "\tLINKS\tMEAN\tMEDIAN\t95%\tMAX")
	row := func(measure, links string, d energy.Distribution) {
		fmt.Fprintf(table, "%s\t%s\t%.3g\t%.3g\t%.3g\t%.3g\n", measure, links, d.Mean, d.Median, d.P95, d.Max)
	}
	row("stretch", "asleep", s.Routed.Stretch)
	row("", "all on", s.AllOn.Stretch)
	if s.Routed.DelayMillis.Max > 0 {
		row("delay, ms", "asleep", s.Routed.DelayMillis)
		row("", "all on", s.AllOn.DelayMillis)
	}
	row("utilisation", "asleep", s.Routed.Utilisation)
	row("", "all on", s.AllOn.Utilisation)
	if len(s.Periods) > 0 {
		fmt.Fprintf(table, "\nThose figures and the tables are of period %s.\nPERIOD\tSTART\tAWAKE ARCS\tSAVING\tARCS THAT CHANGE\tPEAK UTILISATION\n", s.Name)
	}
	for _, p := range s.Periods {
		fmt.Fprintf(table, "%s\t%s\t%d\t%.1f%%\t%d\t%.3g\n", p.Name, p.Start, p.AwakeArcs, 100*p.Saving, p.Changes, p.Routed.Utilisation.Max)
	}
	return table.Flush()
}

func energyCommand() *cobra.Command {
	command := func(use, short string, awake bool) *cobra.Command {
		var target clientFlags
		cmd := &cobra.Command{Use: use, Short: short, Example: "  tinyfib energy " + use + " --wait 1m", Args: cobra.NoArgs}
		target.register(cmd)
		wait := cmd.Flags().Duration("wait", 0, "wait up to this long for the change to be complete")
		cmd.RunE = action(func(ctx context.Context, _ []string) error {
			client, err := target.dial()
			if err != nil {
				return err
			}
			if _, err := client.SetPower(ctx, connect.NewRequest(&api.SetPowerRequest{Awake: awake})); err != nil {
				return err
			}
			if *wait <= 0 {
				fmt.Println("stored: `tinyfib status` shows the links as they follow")
				return nil
			}
			return awaitSettled(ctx, client, *wait)
		})
		return cmd
	}
	return group("energy", "Override which links of a running fabric sleep",
		command("wake", "Wake every link, until `energy sleep`", true),
		command("sleep", "Let links sleep again, as the plan and the schedule say", false))
}
