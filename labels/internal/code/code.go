// Package code solves the path label assignment problem: it gives the paths of a graph bit
// strings, and each switch a few masked rules that send every string along its path.
//
// It knows nothing of MAC addresses, hosts or endpoints. A label is
//
//	dest.Base | dest.Variants[v] | exit
//
// where dest is the last switch, v picks one of the paths to it, and exit, in the lowest
// [Book.ExitBits] bits, is the index of the port on which the frame leaves that switch.
package code

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
)

// Width is the number of bits in a label, the exit included.
const Width = 36

// Graph is the switches of a fabric, numbered from 0. It may have parallel cables and several
// components.
type Graph struct {
	// Arcs lists each switch's cables to other switches; every cable appears at both ends.
	Arcs [][]Arc
	// Exits lists each switch's ports towards endpoints. Paths start and end only at switches
	// that have one.
	Exits [][]fabric.Port
}

// Arc is one direction of a cable.
type Arc struct {
	Port fabric.Port
	To   int32
}

// Method is a way of assigning labels.
type Method uint8

const (
	// Best takes the smallest tables that any construction gives: the layered one for a Clos
	// network, a search for any other graph, and on a small graph [Greedy] too.
	Best Method = iota
	// Greedy is the paper's bit-by-bit assignment with wildcard splitting.
	Greedy
	// Exact is the paper's integer program, solved by CBC.
	Exact
)

// Options steer [Assign].
type Options struct {
	Method Method
	// Paths is the most equal-cost paths to offer between two switches; 0 offers all.
	Paths int
	Seed  uint64
	// Progress, if set, is told now and then what share of the work is done, from 0 to 1.
	Progress func(done float64)
}

// Rule sends the labels with label&Mask == Value out of Port.
type Rule struct {
	Value, Mask uint64
	Port        fabric.Port
}

// Dest holds the labels of the paths that end at one switch.
type Dest struct {
	Base uint64
	// Variants have no bit in common with Base or the exit. Destinations share one slice where
	// they can, so that callers can reuse work between them.
	Variants []uint64
}

// Book is an assignment. No two destinations have a label in common, and only a label's own
// destination looks at its exit bits.
type Book struct {
	// Tables holds each switch's rules; the first that matches wins.
	Tables [][]Rule
	// Dests is empty for a switch without exits.
	Dests    []Dest
	ExitBits int
	// Construction names what produced the book, for the user.
	Construction string
	// Warnings say where the book falls short of the options, as when not all paths fit.
	Warnings []string

	offer func(src, dst int32, set []uint64)
}

// Offered overwrites set, which has a bit for each of dst's variants (variant v is bit v%64 of
// word v/64), with the variants that src may use. Each follows a different shortest path from src
// to dst. There is at least one if the two are connected, as a switch is to itself, and else none.
// Both must have exits. Offered takes time linear in len(set), give or take, and is safe for
// concurrent use.
func (b *Book) Offered(src, dst int32, set []uint64) { b.offer(src, dst, set) }

// errBeyondMethod is wrapped by the errors that say that the input is valid, but too large or too
// hard for the method.
var errBeyondMethod = errors.New("cannot assign labels")

// Assign computes a book for g. The result depends only on g and the options.
func Assign(ctx context.Context, g Graph, opt Options) (*Book, error) {
	if opt.Paths < 0 {
		return nil, fmt.Errorf("the number of paths is %d; give 1 or more, or 0 for all", opt.Paths)
	}
	if opt.Progress == nil {
		opt.Progress = func(float64) {}
	}
	if len(g.terminals()) == 0 {
		return g.newBook("empty"), nil
	}
	var b *Book
	var err error
	switch opt.Method {
	case Best:
		b, err = best(ctx, g, opt)
	case Greedy:
		b, err = greedy(ctx, g, opt, maxGreedyPaths)
	case Exact:
		b, err = exact(ctx, g, opt)
	default:
		err = fmt.Errorf("there is no method number %d", opt.Method)
	}
	err = cmp.Or(ctx.Err(), err)
	if err != nil {
		return nil, err
	}
	opt.Progress(1)
	return b, nil
}
