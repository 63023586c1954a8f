package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/topology"
)

func benchEnergyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "energy DIR",
		Short: "Compare the search for links to sleep with the EARC paper's heuristic, on SNDlib files",
		Long: `Count the arcs that stay awake for each SNDlib file in DIR, at 0.3 and 1 times its demands. The
paper's heuristic is run with the default, direction and greedy compressors where a table could
fill. No plan can go below BOUND. One rule of each table is reserved.

Every arc has the capacity that --capacity gives for the file's name, without its extension. Else
the file's own capacities hold, if every link has one and the demands fit. Else the rule is twice
the peak load of shortest paths with all links on, rounded up to two digits.`,
		Example: "  tinyfib bench energy sndlib --capacity atlanta=37000 --capacity germany50=380",
		Args:    cobra.ExactArgs(1),
	}
	var opt bench.EnergyOptions
	given := cmd.Flags().StringArray("capacity", nil, "`NAME=C`: the capacity of every arc of one network; may be repeated")
	sleep := cmd.Flags().String("sleep", "arcs", "what sleeps as one: arcs or links")
	cmd.Flags().IntVar(&opt.TableSize, "table-size", 750, "rules that a switch holds; 0 is no limit")
	cmd.Flags().Uint64Var(&opt.Seed, "seed", 1, "seed of the search")
	return benchmark(cmd, func(ctx context.Context, args []string, rig rig) (rows []bench.EnergySaving, err error) {
		opt.Links = *sleep == "links"
		if opt.TableSize < 0 || !opt.Links && *sleep != "arcs" {
			return nil, badInput(errors.New("--sleep is arcs or links, and --table-size is 0 or more"))
		}
		files, err := os.ReadDir(args[0])
		if err != nil {
			return nil, badInput(err)
		}
		files = slices.DeleteFunc(files, os.DirEntry.IsDir)
		capacities, err := parseCapacities(*given, files)
		if err != nil {
			return nil, badInput(err)
		}
		for _, file := range files {
			f, _, err := topology.Load(filepath.Join(args[0], file.Name()))
			if err == nil && len(f.Demands) == 0 {
				err = errors.New("it has no demands")
			}
			if err != nil {
				warn(fmt.Sprintf("skipped %s: %v", file.Name(), err))
				continue
			}
			name := networkName(file)
			opt.Capacity, opt.Progress = capacities[name], func(done float64) { rig.show(name, done) }
			results, err := bench.Energy(ctx, name, f, opt)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			rows = append(rows, results...)
		}
		if len(rows) == 0 {
			return nil, badInput(fmt.Errorf("%s holds no SNDlib file with demands", args[0]))
		}
		return rows, nil
	}, "NETWORK\tARCS\tCAPACITY\tSCALE\tPAPER: DEFAULT, DIRECTION, GREEDY\tSECONDS\tOURS\tSECONDS\tBOUND", printEnergySaving)
}

func networkName(file os.DirEntry) string {
	return strings.TrimSuffix(file.Name(), filepath.Ext(file.Name()))
}

func parseCapacities(given []string, files []os.DirEntry) (map[string]float64, error) {
	capacities := map[string]float64{}
	for _, text := range given {
		name, number, _ := strings.Cut(text, "=")
		capacity, err := strconv.ParseFloat(number, 64)
		if err != nil || !(capacity > 0) || math.IsInf(capacity, 0) {
			return nil, fmt.Errorf("--capacity is %q: write NAME=C, with a number above 0", text)
		}
		capacities[name] = capacity
	}
	for _, name := range slices.Sorted(maps.Keys(capacities)) {
		if !slices.ContainsFunc(files, func(file os.DirEntry) bool { return networkName(file) == name }) {
			return nil, fmt.Errorf("--capacity names %q, and the folder has no such file: give a file's name without its extension", name)
		}
	}
	return capacities, nil
}

func printEnergySaving(w io.Writer, s bench.EnergySaving) {
	awake := func(run bench.EnergyRun) string {
		if run.Refused != "" {
			return run.Refused
		}
		return strconv.Itoa(run.AwakeArcs)
	}
	var paper []string
	seconds := 0.0
	for _, run := range s.Paper {
		paper, seconds = append(paper, awake(run)), seconds+run.Seconds/float64(len(s.Paper))
	}
	fmt.Fprintf(w, "%s\t%d\t%s (%s)\t%g\t%s\t%.2f\t%s\t%.2f\t%d\n", s.Network, s.Arcs, strconv.FormatFloat(s.Capacity, 'f', -1, 64), s.Origin,
		s.Scale, strings.Join(paper, ", "), seconds, awake(s.Ours), s.Ours.Seconds, s.Bound)
}
