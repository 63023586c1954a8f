package code

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
	"github.com/tinyfib/tinyfib/internal/base/milp"
)

// Limits of [Exact].
const (
	maxExactPaths = 256
	exactTime     = time.Minute
)

// exact finds labels that need one wildcard per output, without priorities. The destination's
// number goes in bits of its own, since the program lets paths that never meet share a label.
func exact(ctx context.Context, g Graph, opt Options) (*Book, error) {
	l, err := listPaths(ctx, g, opt.Paths, maxExactPaths)
	if err != nil {
		return nil, err
	}
	width := min(l.sufficientWidth(), Width-g.exitBits()-widthFor(len(l.terminals)))
	labels, err := l.solve(ctx, width)
	if err != nil {
		return nil, err
	}
	for d, dst := range l.terminals {
		for _, id := range l.delivered(dst) {
			labels[id] |= uint64(d) << width
		}
	}
	return l.book("integer program", labels, func(s int32, out int) []wildcard {
		return []wildcard{narrowest(distinctLabels(l.outputs[s], labels)[out], wildcard{}, width)}
	}), nil
}

// sufficientWidth returns the bits that give each switch a field of its own, with which a solution
// always exists. More would only enlarge the program.
func (l *pathList) sufficientWidth() int {
	width := 0
	for _, outputs := range l.outputs {
		width += widthFor(len(usedOutputs(outputs)))
	}
	return max(width, 1)
}

func usedOutputs(outputs []output) []output {
	return slices.DeleteFunc(slices.Clone(outputs), func(o output) bool { return len(o) == 0 })
}

// longestThrough returns, for each path, a longest one that ends with it. The two can share a
// label without loss, since whatever steers the longer one steers its tail too.
func (l *pathList) longestThrough() []int {
	taken := make([]bitset.Set, len(l.paths))
	outputs := usedOutputs(slices.Concat(l.outputs...))
	for id := range taken {
		taken[id] = bitset.New(len(outputs))
	}
	for out, paths := range outputs {
		for _, id := range paths {
			taken[id].Add(out)
		}
	}
	longest := make([]int, len(l.paths))
	for id := range longest {
		longest[id] = id
		for other := range longest {
			both := slices.Clone(taken[other])
			both.Union(taken[id])
			if slices.Equal(both, taken[other]) && both.Count() > taken[longest[id]].Count() {
				longest[id] = other
			}
		}
	}
	return longest
}

// solve returns labels of the given width such that the narrowest wildcard of each output matches
// no path of another output of the same switch.
func (l *pathList) solve(ctx context.Context, width int) ([]uint64, error) {
	var m milp.Model
	word := func() []milp.Var {
		vars := make([]milp.Var, width)
		for bit := range vars {
			vars[bit] = m.Binary(0)
		}
		return vars
	}
	label := make([][]milp.Var, len(l.paths))
	longest := l.longestThrough()
	for id, other := range longest {
		if other == id {
			label[id] = word()
		}
	}
	for id, other := range longest {
		label[id] = label[other]
	}
	// Inverting a bit of every label changes nothing, so the first may as well be 0.
	for _, v := range label[0] {
		m.AtMost(0, v.Times(1))
	}
	for _, outputs := range l.outputs {
		outputs = usedOutputs(outputs)
		for out, paths := range outputs {
			outputs[out] = slices.DeleteFunc(slices.Clone(paths), func(id int32) bool { return longest[id] != int(id) })
		}
		for out, own := range outputs {
			rivals := slices.Concat(slices.Delete(slices.Clone(outputs), out, out+1)...)
			wantsZero, wantsOne := word(), word()
			for _, id := range own {
				for bit, v := range label[id] {
					m.AtMost(1, wantsZero[bit].Times(1), v.Times(1))
					m.AtMost(0, wantsOne[bit].Times(1), v.Times(-1))
				}
			}
			for _, id := range rivals {
				var some []milp.Term
				for bit, differs := range word() {
					v := label[id][bit]
					m.AtMost(0, differs.Times(1), wantsZero[bit].Times(-1), wantsOne[bit].Times(-1))
					m.AtMost(0, differs.Times(1), wantsOne[bit].Times(-1), v.Times(-1))
					m.AtMost(1, differs.Times(1), wantsZero[bit].Times(-1), v.Times(1))
					some = append(some, differs.Times(1))
				}
				m.AtLeast(1, some...)
			}
		}
	}

	solution, err := m.Solve(ctx, exactTime)
	switch {
	case errors.Is(err, milp.ErrNoSolver):
		return nil, fmt.Errorf("%w: %w", errBeyondMethod, err)
	case err != nil:
		return nil, err
	case solution.Status == milp.Infeasible:
		return nil, fmt.Errorf("%w: no labels of %d bits give one rule per port; use the default method", errBeyondMethod, width)
	case solution.Status == milp.TimedOut:
		return nil, fmt.Errorf("%w: the solver found no labels for %d paths in %v; use the default method",
			errBeyondMethod, len(l.paths), exactTime)
	}
	labels := make([]uint64, len(l.paths))
	for id, vars := range label {
		for bit, v := range vars {
			if solution.IsSet(v) {
				labels[id] |= 1 << bit
			}
		}
	}
	return labels, nil
}
