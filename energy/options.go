package energy

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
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

var methods = []Method{Best, Paper, ILPDefault, ILPMulti}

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
	case opt.Method != "" && !slices.Contains(methods, opt.Method):
		fault = fmt.Sprintf("there is no method %q: choose from %v", opt.Method, methods)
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
	opt.NoPrefixes = opt.NoPrefixes || opt.isILP()
	switch opt.Method {
	case ILPDefault:
		opt.Compressor = compress.Default
	case ILPMulti:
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
