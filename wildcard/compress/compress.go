// Package compress shrinks a table of (source, destination, port) entries with rules that leave
// out the source, the destination or both. Every entry keeps its port; a pair that the table does
// not list may match any rule.
//
// It has the compressors of MINNIE and of energy-aware routing with compression, and a search of
// its own that anneals the ports and the order of the wildcard rules.
package compress

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Any is the source or destination of a rule that matches them all.
const Any = -1

// Entry sends one pair to a port. Memory grows with the largest number, so count from 0.
type Entry struct{ Src, Dst, Port int32 }

// Rule is an entry whose source and destination may be [Any].
type Rule Entry

// Method is a way to compress.
type Method string

const (
	// Default replaces the entries of the commonest port by one default rule.
	Default Method = "default"
	// Direction takes the smallest of three tables: by source, by destination, and [Default].
	Direction Method = "direction"
	// Greedy keeps adding the wildcard that replaces the largest share of the entries it matches.
	Greedy Method = "greedy"
	// Best searches, and is never worse than the three above.
	Best Method = "best"
	// Exact solves an integer program with CBC, and is never worse than [Best].
	Exact Method = "exact"
)

// Methods lists the methods, from the weakest to the strongest.
func Methods() []Method { return []Method{Default, Direction, Greedy, Best, Exact} }

// ErrTooLarge is in the error for a table that [Exact] does not attempt.
var ErrTooLarge = errors.New("the table is too large for the exact method")

// Options say how to compress. The zero value is [Best] at its usual effort.
type Options struct {
	Method Method
	Seed   uint64
	// Effort scales the number of steps that [Best] searches for; 0 means 1. Steps are counted, not
	// timed, so a result depends only on the entries, the seed and the effort.
	Effort float64
	// TimeLimit bounds the solver of [Exact]; 0 means a minute.
	TimeLimit time.Duration
}

// Result is a compressed table.
type Result struct {
	// Rules are in priority order: exact rules, then wildcards, then one default rule.
	Rules []Rule
	// Bound is a number of rules that no table can go below. [Exact] raises it, to len(Rules) if
	// it finishes.
	Bound int
}

// Compress returns at most as many rules as there are entries. No pair may be listed twice.
func Compress(ctx context.Context, entries []Entry, opt Options) (Result, error) {
	if opt.Method != "" && !slices.Contains(Methods(), opt.Method) {
		return Result{}, fmt.Errorf("there is no method %q: choose from %v", opt.Method, Methods())
	}
	if len(entries) == 0 {
		return Result{}, nil
	}
	t, err := newTable(entries)
	if err != nil {
		return Result{}, err
	}
	var found layout
	bound := len(t.commonPorts)
	switch opt.Method {
	case Default:
		found = t.byDefault()
	case Direction:
		found = t.byDirection()
	case Greedy:
		found = t.greedy()
	case Exact:
		found, bound, err = t.exact(ctx, opt)
	default:
		found, err = t.best(ctx, opt)
	}
	if err != nil {
		return Result{}, err
	}
	return Result{Rules: t.rules(found), Bound: bound}, nil
}

// Priorities numbers rules that are in priority order, down to 0 for the last. Neighbours of one
// shape cannot overlap, so they share a number.
func Priorities(rules []Rule) []int {
	priorities := make([]int, len(rules))
	for i := len(rules) - 2; i >= 0; i-- {
		priorities[i] = priorities[i+1]
		if a, b := rules[i], rules[i+1]; (a.Src == Any) != (b.Src == Any) || (a.Dst == Any) != (b.Dst == Any) {
			priorities[i]++
		}
	}
	return priorities
}
