package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/labels"
	"github.com/tinyfib/tinyfib/topology"
)

const sourceHelp = `SOURCE is a file (a fabric file, GraphML, GML, SNDlib, REPETITA, Graphviz or containerlab) or
a generator: fattree:k=4[,hosts=N], leafspine:spines=S,leaves=L,hosts=N, vl2:da=A,di=I,t=T,
bcube:n=N,l=L, dcell:n=N,l=L or random:switches=N,links=M.`

// sourceFlags change a fabric as it is read.
type sourceFlags struct {
	set             *pflag.FlagSet
	tableSize       int
	demands         string
	capacity, scale float64
}

func (s *sourceFlags) register(set *pflag.FlagSet) {
	s.set = set
	set.IntVar(&s.tableSize, "table-size", 0, "rules that every switch can hold (default: as in the source, else no limit)")
	set.StringVar(&s.demands, "demands", "", "`all` pairs, or a file of demands (default: the source's own, else all)")
	set.Float64Var(&s.capacity, "capacity", 0, "capacity of every link between switches, in the demands' unit; demands must fit it")
	set.Float64Var(&s.scale, "scale", 1, "multiply the demands")
}

func (s *sourceFlags) load(source string) (*fabric.Fabric, error) {
	positive := func(x float64) bool { return x > 0 && !math.IsInf(x, 0) }
	switch {
	case s.set.Changed("table-size") && s.tableSize < 1:
		return nil, badInput(errors.New("--table-size must be at least 1; leave it out for no limit"))
	case s.set.Changed("capacity") && !positive(s.capacity), !positive(s.scale):
		return nil, badInput(errors.New("--capacity and --scale must be numbers above 0"))
	}
	f, warnings, err := topology.Load(source)
	if warnAll(warnings); err != nil {
		return nil, badInput(err)
	}
	if s.demands == "all" {
		f.Demands = nil
	} else if s.demands != "" {
		f.Demands, warnings, err = topology.LoadDemands(s.demands, f)
		if warnAll(warnings); err != nil {
			return nil, badInput(err)
		}
	}
	for i, node := range f.Nodes {
		if node.Role == fabric.Switch && s.tableSize > 0 {
			f.Nodes[i].TableSize = s.tableSize
		}
	}
	if s.capacity > 0 {
		for i, link := range f.Links {
			if f.Nodes[link.A.Node].Role == fabric.Switch && f.Nodes[link.B.Node].Role == fabric.Switch {
				f.Links[i].Capacity = s.capacity
			}
		}
		if err := plan.ListDemands(f); err != nil {
			return nil, badInput(err)
		}
	}
	for i := range f.Demands {
		if f.Demands[i].Load *= s.scale; math.IsInf(f.Demands[i].Load, 0) {
			return nil, badInput(errors.New("--scale makes a demand infinite"))
		}
	}
	return f, nil
}

// planFlags are the flags of every command that plans a fabric.
type planFlags struct {
	sourceFlags
	scheme, method, paths string
	spread                bool
	seed                  uint64
}

func (p *planFlags) register(set *pflag.FlagSet) {
	p.sourceFlags.register(set)
	set.StringVar(&p.scheme, "scheme", plan.Scheme, "how switches forward: labels")
	set.StringVar(&p.method, "method", string(labels.Best), "how labels are assigned: best, greedy, or exact (needs cbc)")
	set.StringVar(&p.paths, "paths", "all", pathsHelp)
	set.BoolVar(&p.spread, "spread", false, "spread each pair's connections over its paths, by 5-tuple")
	set.Uint64Var(&p.seed, "seed", 1, "seed of the search for labels")
}

const pathsHelp = "equal-cost paths to use between two switches: `all`, or at most N"

// parsePaths returns 0 for all.
func parsePaths(text string) (uint32, error) {
	if text == "all" {
		return 0, nil
	}
	paths, err := strconv.ParseUint(text, 10, 31)
	if err != nil || paths == 0 {
		return 0, badInput(fmt.Errorf("--paths is all or a number from 1, not %q", text))
	}
	return uint32(paths), nil
}

// load checks the flags before it reads the source.
func (p *planFlags) load(source string) (*fabric.Fabric, *api.PlanOptions, error) {
	paths, err := parsePaths(p.paths)
	if err != nil {
		return nil, nil, err
	}
	options := &api.PlanOptions{Scheme: p.scheme, Method: p.method, Paths: paths, Spread: p.spread, Seed: p.seed, WithinCapacity: p.set.Changed("capacity")}
	if err := plan.CheckOptions(options); err != nil {
		return nil, nil, badInput(err)
	}
	f, err := p.sourceFlags.load(source)
	return f, options, err
}

// compile plans a source, showing progress on a terminal.
func (p *planFlags) compile(ctx context.Context, source string) (*plan.Plan, error) {
	f, options, err := p.load(source)
	if err != nil {
		return nil, err
	}
	meter := startMeter()
	compiled, err := plan.Compile(ctx, f, plan.Options{PlanOptions: options, Progress: meter.show})
	meter.stop()
	if err != nil {
		return nil, err
	}
	warnAll(compiled.Warnings())
	return compiled, nil
}
