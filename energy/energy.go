// Package energy chooses links that may sleep while every demand keeps one path within the link
// capacities and the table sizes. It has the heuristic and the two integer programs of energy-aware
// routing with compression (EARC), and a local search of its own. See docs/energy-search.md.
//
// An arc is one direction of a link: twice the link's index from A to B, and one more from B to A.
// Only links between switches sleep.
package energy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Method is a way to choose the links.
type Method string

const (
	// Best wakes a few links and puts others to sleep, over and over.
	Best Method = "best"
	// Paper tries each link once, the least loaded first, and routes everything anew each time.
	Paper Method = "paper"
	// ILPDefault solves an integer program in which a table has exact rules and one default rule.
	ILPDefault Method = "ilp-default"
	// ILPMulti also allows wildcards for a source or a destination.
	ILPMulti Method = "ilp-multi"
)

// Methods lists the methods.
func Methods() []Method { return []Method{Best, Paper, ILPDefault, ILPMulti} }

var (
	// ErrBadOptions is in the error for options that make no sense, or none for this fabric.
	ErrBadOptions = errors.New("bad energy options")
	// ErrTooLarge is in the error for a problem that the method does not attempt.
	ErrTooLarge = errors.New("too large for energy-aware routing")
)

// Options say what must hold, and how to search. The zero value puts whole links to sleep.
type Options struct {
	// Arcs lets the two directions of a link sleep separately, and keeps only the demands connected.
	// Otherwise all switches with a host or bare metal stay connected too, as far as they were.
	Arcs bool
	// Ceiling is the highest utilisation of any arc; 0 means 1.
	Ceiling float64
	// MaxStretch bounds a path's links between switches, over the fewest that it could have with all
	// links on; 0 means no limit.
	MaxStretch float64
	// MaxDelay bounds a path's one-way delay; 0 means no limit. It needs every link between switches
	// to have a delay, or a position at both ends.
	MaxDelay time.Duration
	// Survive keeps what is connected so through any one link failure, wherever the whole network would.
	Survive bool
	// ShortestOnly puts every demand on a shortest path of the awake network, and ignores table sizes.
	ShortestOnly bool

	// Compressor, NoPrefixes and Reserved are as in [wildcard.Options], and NoCompression stands for
	// [wildcard.Never]. [wildcard.Router.AddAllOn] fits the result into a router that has the same.
	Compressor                compress.Method
	NoPrefixes, NoCompression bool
	Reserved                  func(fabric.NodeID) int

	// Method is [Best] if empty.
	Method Method
	// TimeLimit bounds the solver of an integer program; 0 means a minute. The other methods count
	// steps, so their results depend only on the input and the seed.
	TimeLimit time.Duration
	// LP, if not nil, gets the integer program as an LP file, even where CBC is not installed.
	LP   io.Writer
	Seed uint64
	// Progress may be nil, and is told the share of the work that is done.
	Progress func(done float64)
}

func (opt Options) isILP() bool { return opt.Method == ILPDefault || opt.Method == ILPMulti }

func (opt Options) checked() (Options, error) {
	var fault string
	switch {
	case opt.Method != "" && !slices.Contains(Methods(), opt.Method):
		fault = fmt.Sprintf("there is no method %q: choose from %v", opt.Method, Methods())
	case opt.Compressor != "" && !slices.Contains(compress.Methods(), opt.Compressor):
		fault = fmt.Sprintf("there is no compressor %q: choose from %v", opt.Compressor, compress.Methods())
	case !(opt.Ceiling >= 0 && opt.Ceiling <= 1):
		fault = fmt.Sprintf("the ceiling is %g: give a share of the capacity, up to 1", opt.Ceiling)
	case opt.MaxStretch != 0 && !(opt.MaxStretch >= 1):
		fault = fmt.Sprintf("the limit on stretch is %g: give 1 or more", opt.MaxStretch)
	case opt.MaxDelay < 0 || opt.TimeLimit < 0:
		fault = "a limit on delay or time cannot be negative"
	case opt.LP != nil && !opt.isILP():
		fault = fmt.Sprintf("only the methods %s and %s have an LP file", ILPDefault, ILPMulti)
	}
	if fault != "" {
		return opt, fmt.Errorf("%w: %s", ErrBadOptions, fault)
	}
	opt.Ceiling, opt.TimeLimit = cmp.Or(opt.Ceiling, 1), cmp.Or(opt.TimeLimit, time.Minute)
	if opt.Compressor == "" || opt.Compressor == compress.Exact {
		opt.Compressor = compress.Best
	}
	// The search that backs an integer program up must keep to the program's rule forms.
	if opt.NoPrefixes = opt.NoPrefixes || opt.isILP(); opt.Method == ILPDefault {
		opt.Compressor = compress.Default
	} else if opt.Method == ILPMulti {
		opt.Compressor = compress.Best
	}
	if opt.Reserved == nil {
		opt.Reserved = func(fabric.NodeID) int { return 0 }
	}
	if opt.Progress == nil {
		opt.Progress = func(float64) {}
	}
	return opt, nil
}

// Result says which arcs sleep, and how the demands are routed over the rest.
type Result struct {
	// Asleep is indexed by arc.
	Asleep []bool
	// Paths is indexed by demand, and has the form that [wildcard.Router.Add] returns.
	Paths [][]wildcard.Hop
	// Bound is a number of awake arcs that no plan can go below; for an integer program, no plan with
	// its rule forms. Optimal says that this plan reaches it.
	Bound   int
	Optimal bool
	// Routed measures this plan, and AllOn a balanced routing with every link awake.
	Routed, AllOn Measures
}

// Plan puts as many links of a valid fabric to sleep as it can. Each pair may be listed once. If some
// demands do not fit even with every link on, the error is an [*UnfitError].
func Plan(ctx context.Context, f *fabric.Fabric, demands []fabric.Demand, opt Options) (Result, error) {
	results, err := PlanDay(ctx, f, [][]fabric.Demand{demands}, opt)
	if err != nil {
		return Result{}, err
	}
	return results[0], nil
}

// plan solves one period.
func (p *problem) plan() (Result, error) {
	bound := p.lowerBound()
	var program *program
	if p.opt.isILP() {
		var err error
		if program, err = p.newProgram(bound); err != nil {
			return Result{}, err
		}
	} else if p.opt.Method == Paper {
		if err := p.checkPaperSize(); err != nil {
			return Result{}, err
		}
	}
	var allOn Measures
	err := p.routeAllOn()
	if err == nil {
		if allOn = p.measure(); p.opt.Method == Paper {
			p.removeLeastLoaded()
		} else {
			p.search(bound)
		}
	}
	if program != nil && p.ctx.Err() == nil {
		if bound, err = program.improve(bound, err); allOn.AwakeArcs == 0 && err == nil {
			allOn = p.measureAllOn()
		}
	}
	if err := cmp.Or(p.ctx.Err(), err); err != nil {
		return Result{}, err
	}
	result := Result{Asleep: make([]bool, len(p.arcs)), Paths: p.hops(), Bound: bound, Routed: p.measure(), AllOn: allOn}
	for a, awake := range p.awake {
		result.Asleep[a] = !awake
	}
	result.Optimal = result.Routed.AwakeArcs == bound
	return result, nil
}

var infinity = math.Inf(1)
