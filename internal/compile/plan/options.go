package plan

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/compile/perflow"
	"github.com/tinyfib/tinyfib/labels"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/wildcard"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Scheme is how switches forward.
type Scheme string

// The schemes.
const (
	Labels    Scheme = "labels"
	Wildcard  Scheme = "wildcard"
	PortStack Scheme = "portstack"
	PerHop    Scheme = "perhop"
	// Auto stands for whichever of them fits with the fewest rules.
	Auto Scheme = "auto"
)

// DefaultIdleTimeout is how long an unused flow keeps its rules. Less than the shortest would be within
// the time that Open vSwitch takes to count a frame.
const (
	DefaultIdleTimeout  = 30 * time.Second
	shortestIdleTimeout = 2 * time.Second
)

var (
	compressWhen = map[string]wildcard.When{"": wildcard.AtThreshold, "threshold": wildcard.AtThreshold, "end": wildcard.AtEnd, "never": wildcard.Never}
	compressors  = []compress.Method{"", compress.Best, compress.Greedy, compress.Direction, compress.Default}
)

func schemeOf(options *api.PlanOptions) Scheme { return cmp.Or(Scheme(options.GetScheme()), Labels) }

// IdleTimeout returns the options' idle timeout, or the default.
func IdleTimeout(options *api.PlanOptions) time.Duration {
	return cmp.Or(time.Duration(options.GetIdleTimeoutMs())*time.Millisecond, DefaultIdleTimeout)
}

// DefaultWakeHold is how long links that load has woken stay awake.
const DefaultWakeHold = 5 * time.Minute

// WakeHold returns that of the options, or the default.
func WakeHold(options *api.PlanOptions) time.Duration {
	return cmp.Or(time.Duration(options.GetEnergy().GetWakeHoldMs())*time.Millisecond, DefaultWakeHold)
}

// CheckOptions reports a value that there is not, and an option that the scheme would ignore.
func CheckOptions(o *api.PlanOptions) error {
	if o == nil {
		return nil
	}
	scheme, method := schemeOf(o), compress.Method(o.GetMethod())
	if err := checkEnergy(o.GetEnergy(), scheme); err != nil {
		return err
	}
	_, knownWhen := compressWhen[o.GetCompress()]
	compressing := o.GetCompress() != "" || o.GetThreshold() != 0 || o.GetNoPrefixes()
	switch {
	case scheme == Auto && method != "" && method != compress.Best:
		return errors.New("--method needs one scheme")
	case scheme == Auto:
		for _, candidate := range candidates {
			if err := CheckOptions(optionsFor(candidate.scheme, o)); err != nil {
				return err
			}
		}
	case !slices.Contains([]Scheme{Labels, Wildcard, PortStack, PerHop}, scheme):
		return fmt.Errorf("there is no scheme %q: use labels, wildcard, portstack, perhop or auto", scheme)
	case slices.ContainsFunc([]float64{o.GetUnitLoad(), o.GetAlpha(), o.GetBeta()}, func(x float64) bool { return !(x >= 0) || math.IsInf(x, 0) }):
		return errors.New("--scale, --alpha and --beta must be finite and not negative")
	case scheme != Wildcard && compressing:
		return errors.New("--compress, --threshold and --no-prefixes need --scheme wildcard")
	case (scheme == Labels || scheme == PortStack) && (o.Alpha != nil || o.Beta != nil):
		return errors.New("--alpha and --beta need --scheme wildcard or perhop")
	case scheme == Labels && o.GetIdleTimeoutMs() != 0:
		return errors.New("labels have no flows to expire: --idle-timeout needs another scheme")
	case scheme == Labels:
		return labels.Method(o.GetMethod()).Validate()
	case o.GetSpread() || o.GetPaths() > 1:
		return fmt.Errorf("scheme %s gives each pair one path: --spread and --paths need --scheme labels", scheme)
	case scheme != Wildcard && method != "" && method != compress.Best:
		return fmt.Errorf("scheme %s has no other method than best", scheme)
	case !slices.Contains(compressors, method):
		return fmt.Errorf("tables cannot be compressed by method %q while routing: use best, greedy, direction or default", method)
	case !knownWhen:
		return fmt.Errorf("--compress is threshold, end or never, not %q", o.GetCompress())
	case IdleTimeout(o) < shortestIdleTimeout:
		return fmt.Errorf("--idle-timeout must be at least %s", shortestIdleTimeout)
	}
	return nil
}

func routerOptions(o *api.PlanOptions) perflow.Options {
	weight := func(given *float64) float64 {
		if given == nil {
			return 0
		}
		return cmp.Or(*given, wildcard.Off)
	}
	options := wildcard.Options{
		Alpha: weight(o.Alpha), Beta: weight(o.Beta), When: compressWhen[o.GetCompress()], Threshold: int(o.GetThreshold()),
		Method: compress.Method(o.GetMethod()), NoPrefixes: o.GetNoPrefixes(), SoftCapacity: !o.GetWithinCapacity() || o.GetEnergy() != nil, Seed: o.GetSeed(),
	}
	if schemeOf(o) == PerHop {
		options.When = wildcard.Never
	}
	all := perflow.Options{Wildcards: options, UnitLoad: cmp.Or(o.GetUnitLoad(), 1)}
	if schemeOf(o) == PortStack {
		all.Stacks = &portstack.Options{SoftCapacity: options.SoftCapacity, Seed: options.Seed}
	}
	return all
}
