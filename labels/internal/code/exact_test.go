package code

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// separable reports whether each output's narrowest wildcard misses the other outputs' labels.
func separable(l *pathList, labels []uint64, width int) bool {
	for _, outputs := range l.outputs {
		distinct := distinctLabels(usedOutputs(outputs), labels)
		for out, own := range distinct {
			w := narrowest(own, wildcard{}, width)
			for other, rivals := range distinct {
				if other != out && slices.ContainsFunc(rivals, w.matches) {
					return false
				}
			}
		}
	}
	return true
}

func solvableByEnumeration(l *pathList, width int) bool {
	labels := make([]uint64, len(l.paths))
	for all := range uint64(1) << (width * len(labels)) {
		for id := range labels {
			labels[id] = all >> (id * width) & (1<<width - 1)
		}
		if separable(l, labels, width) {
			return true
		}
	}
	return false
}

func TestExactAgainstEnumeration(t *testing.T) {
	testenv.Need(t, milp.Installed())
	outcomes := map[bool]int{}
	for name, c := range map[string]cabling{
		"one switch":    {[]int{1}, nil},
		"one cable":     {[]int{1, 1}, [][2]int{{0, 1}}},
		"two cables":    {[]int{1, 1}, [][2]int{{0, 1}, {0, 1}}},
		"three cables":  {[]int{1, 1}, [][2]int{{0, 1}, {0, 1}, {0, 1}}},
		"line":          {[]int{1, 1, 1}, [][2]int{{0, 1}, {1, 2}}},
		"triangle":      {[]int{1, 1, 1}, [][2]int{{0, 1}, {1, 2}, {2, 0}}},
		"star":          {[]int{0, 1, 1, 1}, [][2]int{{0, 1}, {0, 2}, {0, 3}}},
		"square":        {[]int{1, 0, 1, 0}, [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 0}}},
		"two and apart": {[]int{1, 1, 1}, [][2]int{{0, 1}}},
	} {
		l, err := listPaths(context.Background(), c.graph(1), 0, maxExactPaths)
		if err != nil {
			t.Fatal(err)
		}
		for width := 1; width <= 2; width++ {
			want := solvableByEnumeration(l, width)
			outcomes[want]++
			labels, err := l.solve(context.Background(), width)
			if want && (err != nil || !separable(l, labels, width)) || !want && !errors.Is(err, errBeyondMethod) {
				t.Errorf("%s in %d bits: got %v, %v; solvable: %v", name, width, labels, err, want)
			}
		}
	}
	if len(outcomes) < 2 {
		t.Errorf("the cases have only one outcome: %v", outcomes)
	}
}

func TestExactHasOneRulePerPort(t *testing.T) {
	testenv.Need(t, milp.Installed())
	for name, c := range map[string]*cabling{
		"leaf-spine": leafSpine(3, 2),
		"apart":      {[]int{2, 1, 3, 0}, [][2]int{{0, 1}}},
	} {
		g := c.graph(1)
		if over := excess(g, mustAssign(t, g, Options{Method: Exact})); over > 0 {
			t.Errorf("%s: %d rules more than ports", name, over)
		}
	}
}
