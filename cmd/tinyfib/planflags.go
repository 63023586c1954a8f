package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// planFlags are the flags of every command that plans a fabric.
type planFlags struct {
	sourceFlags
	options     api.PlanOptions
	paths       string
	alpha, beta float64
	idleTimeout time.Duration
	energy      energyFlags
	// period and lp are for the plan command.
	period string
	lp     io.Writer
}

func (p *planFlags) register(set *pflag.FlagSet) {
	p.registerAllSchemes(set)
	p.energy.register(set)
	set.StringVar(&p.options.Scheme, "scheme", string(plan.Labels), "how switches forward: labels, wildcard, portstack, perhop, or auto for the fewest rules")
	set.StringVar(&p.options.Method, "method", "best", "labels: best, greedy, or exact (needs cbc); wildcard: best, greedy, direction or default")
}

// registerAllSchemes adds the flags that make sense without a choice of scheme.
func (p *planFlags) registerAllSchemes(set *pflag.FlagSet) {
	p.sourceFlags.register(set)
	o := &p.options
	o.Scheme = string(plan.Auto)
	set.Uint64Var(&o.Seed, "seed", 1, "seed of the search")
	set.StringVar(&p.paths, "paths", "all", "labels: "+pathsHelp)
	set.BoolVar(&o.Spread, "spread", false, "labels: spread each pair's connections over its paths, by 5-tuple")
	set.Float64Var(&p.alpha, "alpha", 0.5, "wildcard, perhop: the weight of link load in routing")
	set.Float64Var(&p.beta, "beta", 0.5, "wildcard, perhop: the weight of table use in routing")
	set.StringVar(&o.Compress, "compress", "", "wildcard: compress tables at a threshold (the default), at the end, or never")
	set.Uint32Var(&o.Threshold, "threshold", 0, "wildcard: compress a table at this many rules (default: when it is full, or at 1000)")
	set.BoolVar(&o.NoPrefixes, "no-prefixes", false, "wildcard: match whole addresses only")
}

// registerLive adds the flags that only a running fabric has a use for.
func (p *planFlags) registerLive(set *pflag.FlagSet) {
	p.register(set)
	p.energy.registerLive(set)
	set.DurationVar(&p.idleTimeout, "idle-timeout", plan.DefaultIdleTimeout, "all but labels: free a flow's rules after this long without a frame")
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
func (p *planFlags) load(ctx context.Context, source string) (*fabric.Fabric, *api.PlanOptions, error) {
	options, err := p.parse()
	if err != nil {
		return nil, nil, err
	}
	f, err := p.sourceFlags.load(ctx, source)
	return f, options, err
}

func (p *planFlags) parse() (*api.PlanOptions, error) {
	paths, err := parsePaths(p.paths)
	if err != nil {
		return nil, err
	}
	options := &p.options
	options.Paths = paths
	options.WithinCapacity = p.set.Changed("capacity")
	options.UnitLoad = p.scale
	if p.set.Changed("alpha") || p.set.Changed("beta") {
		options.Alpha, options.Beta = &p.alpha, &p.beta
	}
	if p.set.Changed("idle-timeout") {
		options.IdleTimeoutMs = milliseconds(p.idleTimeout)
	}
	options.Energy, err = p.energy.parse()
	if err != nil {
		return nil, badInput(err)
	}
	if err := plan.CheckOptions(options); err != nil {
		return nil, badInput(err)
	}
	return options, nil
}

// compile plans what load has given, showing progress on a terminal.
func (p *planFlags) compile(ctx context.Context, f *fabric.Fabric, options *api.PlanOptions) (*plan.Plan, error) {
	meter := startMeter()
	compiled, err := plan.Compile(ctx, f, plan.Options{PlanOptions: options, Period: p.period, LP: p.lp, Progress: meter.show})
	meter.stop()
	if errors.Is(err, plan.ErrOptions) {
		return nil, badInput(err)
	}
	if err != nil {
		return nil, err
	}
	warnAll(compiled.Warnings)
	return compiled, nil
}
