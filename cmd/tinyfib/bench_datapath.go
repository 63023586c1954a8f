package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/model/classbench"
)

const syntheticRules = 10_000

// datapathRun is the input and the results of `bench datapath`.
type datapathRun struct {
	opt   bench.DatapathOptions
	files []string
	sets  []bench.RuleSet

	bench.ChainResults
	Segments []bench.SegmentForwarder `json:"segments,omitempty"`
	Policy   []bench.PolicedForwarder `json:"policy,omitempty"`
	Programs []bench.ProgramCost      `json:"programs,omitempty"`
	Memory   []bench.PolicyMemory     `json:"memory,omitempty"`
	// Skipped says which peers this machine cannot run, and how to fix that.
	Skipped []string `json:"skipped,omitempty"`
}

// datapathPart is what --only can choose.
type datapathPart struct {
	name      string
	usesRules bool
	measure   func(*datapathRun, context.Context) error
	print     func(*datapathRun, io.Writer)
}

var datapathParts = []datapathPart{
	{"chains", false, (*datapathRun).measureChains, (*datapathRun).printChains},
	{"segments", false, (*datapathRun).measureSegments, (*datapathRun).printSegments},
	{"policy", true, (*datapathRun).measurePolicy, (*datapathRun).printPolicy},
	{"programs", true, (*datapathRun).measurePrograms, (*datapathRun).printPrograms},
}

func benchDatapathCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "datapath [CLASSBENCH_FILE...]",
		Short: "Compare TC and XDP forwarding and policy with OVS, AF_XDP, Linux bridges and nftables",
		Long: `Compare tinyfib's datapaths and schemes with Open vSwitch on AF_XDP ports, Linux bridges and a bare
redirect program, over equally long chains of namespaces, and with Linux bridges and OVN over a plain
switch and over VXLAN. Then compare them, and nftables, under a policy made of each ClassBench file, or
else of 10,000 synthetic rules. Last, time the eBPF programs alone under BPF_PROG_RUN, and weigh the
policies' maps. It needs root, and an otherwise idle machine.`,
		Example: "  sudo tinyfib bench datapath\n  sudo tinyfib bench datapath --only policy acl1_10k fw1_10k ipc1_10k",
	}
	var run datapathRun
	var names []string
	for _, part := range datapathParts {
		names = append(names, part.name)
	}
	only := cmd.Flags().StringSlice("only", names, "the parts to measure")
	cmd.Flags().IntVar(&run.opt.Switches, "switches", 3, "switches between the two hosts")
	cmd.Flags().IntVar(&run.opt.Flows, "flows", 10_000, "flows to draw from each policy's rules")
	cmd.Flags().IntVar(&run.opt.Rounds, "rounds", 5, "times to repeat each measurement")
	cmd.Flags().DurationVar(&run.opt.Duration, "duration", 400*time.Millisecond, "length of each measurement")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, files []string) error {
		if len(*only) == 0 || slices.ContainsFunc(*only, func(name string) bool { return !slices.Contains(names, name) }) {
			return badInput(fmt.Errorf("--only takes one or more of %s", strings.Join(names, ", ")))
		}
		run.files = files
		parts := slices.DeleteFunc(slices.Clone(datapathParts), func(part datapathPart) bool { return !slices.Contains(*only, part.name) })
		if err := run.prepare(parts); err != nil {
			return badInput(err)
		}
		if err := withRig(func(r rig) error { return run.measure(ctx, parts, r) }); err != nil {
			return err
		}
		warnAll(run.Skipped)
		if *asJSON {
			return printJSON(run)
		}
		table := newTable()
		for i, part := range parts {
			if i > 0 {
				fmt.Fprintln(table)
			}
			part.print(&run, table)
		}
		return table.Flush()
	})
	return cmd
}

// prepare checks all input before anything is measured.
func (r *datapathRun) prepare(parts []datapathPart) error {
	switch opt := r.opt; {
	case opt.Switches < 1 || opt.Switches > 32 || opt.Rounds < 1 || opt.Duration < 10*time.Millisecond || opt.Duration > time.Minute:
		return errors.New("--switches is from 1 to 32, --rounds at least 1, and --duration from 10ms to 1m")
	case opt.Flows < 1 || opt.Flows > 1_000_000:
		return errors.New("--flows is from 1 to 1000000")
	case !slices.ContainsFunc(parts, func(part datapathPart) bool { return part.usesRules }):
		if len(r.files) > 0 {
			return errors.New("no part that --only chooses reads ClassBench files: add policy to it, or leave the files out")
		}
		return nil
	case len(r.files) == 0:
		return r.addSet("synthetic", classbench.Synthetic(syntheticRules, 1))
	}
	for _, path := range r.files {
		file, err := userfile.Read(path)
		if err != nil {
			return err
		}
		rules, err := classbench.ReadRules(file)
		if err != nil {
			return err
		}
		if err := r.addSet(path, rules); err != nil {
			return err
		}
	}
	return nil
}

func (r *datapathRun) addSet(path string, rules []classbench.Rule) error {
	set, err := bench.NewRuleSet(filepath.Base(path), rules, r.opt.Flows)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	r.sets = append(r.sets, set)
	return nil
}

func (r *datapathRun) measure(ctx context.Context, parts []datapathPart, rig rig) (err error) {
	r.opt.Program, r.opt.Progress = rig.program, rig.show
	r.opt.Skip = func(why string) {
		if !slices.Contains(r.Skipped, why) {
			r.Skipped = append(r.Skipped, why)
		}
	}
	for i := 0; i < len(parts) && err == nil; i++ {
		err = parts[i].measure(r, ctx)
	}
	return err
}

func (r *datapathRun) measureChains(ctx context.Context) (err error) {
	r.ChainResults, err = bench.Chains(ctx, r.opt)
	return err
}

func (r *datapathRun) printChains(w io.Writer) {
	table := func(title string, rows []bench.Forwarder) {
		fmt.Fprintln(w, title+"\tTCP GBIT/S\tTC VS THIS\t60-BYTE KPPS\tPING µS\tPACED KPPS\tK PER CPU-S\tXDP VS THIS")
		for _, f := range rows {
			fmt.Fprintf(w, "%s\t%.2f\t%.2fx\t%.0f\t%.1f\t%.0f\t%.0f\t%.2fx\n", f.Name, f.TCPGbps, f.TCPRatio, f.SmallKpps, f.RTTMicros, f.PacedKpps, f.PerCPU, f.PerCPURatio)
		}
	}
	table("FORWARDER", slices.Concat(r.Labels, r.Schemes, r.AFXDP))
	fmt.Fprintln(w)
	table("ONE HOP", r.OneHop)
}

func (r *datapathRun) measureSegments(ctx context.Context) (err error) {
	r.Segments, err = bench.Segments(ctx, r.opt)
	return err
}

func (r *datapathRun) printSegments(w io.Writer) {
	fmt.Fprintln(w, "SWITCH\tHOSTS\tTCP GBIT/S\tTC VS THIS\t60-BYTE KPPS\tTC VS THIS\tPACED KPPS\tTC VS THIS\tPING µS")
	for _, f := range r.Segments {
		fmt.Fprintf(w, "%s\t%s\t%.2f\t%.2fx\t%.0f\t%.2fx\t%.0f\t%.2fx\t%.1f\n",
			f.Kind, f.Name, f.TCPGbps, f.TCPRatio, f.SmallKpps, f.SmallRatio, f.PacedKpps, f.PacedRatio, f.RTTMicros)
	}
}

func (r *datapathRun) measurePolicy(ctx context.Context) error {
	for _, set := range r.sets {
		rows, err := bench.Policed(ctx, set, r.opt)
		if err != nil {
			return err
		}
		r.Policy = append(r.Policy, rows...)
	}
	return nil
}

func (r *datapathRun) printPolicy(w io.Writer) {
	fmt.Fprintln(w, "POLICY\tRULES\tFLOWS\tFORWARDER\tKPPS WITHOUT\tWITH\tKEPT\tK PER CPU-S\tTC VS THIS\tXDP VS THIS")
	for _, f := range r.Policy {
		fmt.Fprintf(w, "%s\t%d\t%d\t%s\t%.0f\t%.1f\t%.0f%%\t%.1f\t%.2fx\t%.2fx\n", f.Set, f.Rules, f.AllowedFlows, f.Name, f.OpenKpps, f.Kpps, 100*f.Kept, f.PerCPU, f.TCRatio, f.XDPRatio)
	}
}

func (r *datapathRun) measurePrograms(ctx context.Context) (err error) {
	r.Programs, r.Memory, err = bench.Programs(ctx, r.sets, r.opt)
	return err
}

func (r *datapathRun) printPrograms(w io.Writer) {
	fmt.Fprintln(w, "PROGRAM\tHOOK\tRULES\tFLOWS\tNS\tBARE NS\tEMPTY NS\tTO BARE\tINSTRUCTIONS\tLOAD MS")
	for _, c := range r.Programs {
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%.0f\t%.0f\t%.0f\t%.2fx\t%d\t%.0f\n", c.Name, c.Hook, c.Rules, c.Flows, c.Nanoseconds, c.Bare, c.Empty, c.Ratio, c.Instructions, c.LoadMillis)
	}
	fmt.Fprintln(w, "\nPOLICY\tLAYOUT\tBYTES PER ENTRY\tMAP KIB")
	for _, m := range r.Memory {
		fmt.Fprintf(w, "%s\t%s\t%.1f\t%d\n", m.Set, m.Layout, m.EntryBytes, m.MapBytes>>10)
	}
}
