package code

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
)

// maxGreedyPaths is the most paths that [Greedy] takes on.
const maxGreedyPaths = 1 << 20

// greedy is the heuristic of the MAC label paper. It settles the labels one bit at a time, aiming
// at one wildcard per output, and then splits the wildcards that still match too much.
func greedy(ctx context.Context, g Graph, opt Options, limit int) (*Book, error) {
	l, err := listPaths(ctx, g, opt.Paths, limit)
	if err != nil {
		return nil, err
	}
	width := Width - g.exitBits()
	if widthFor(len(l.paths)) > width {
		return nil, fmt.Errorf("%w: %d bits cannot tell %d paths apart; ask for fewer paths", errBeyondMethod, width, len(l.paths))
	}
	labels := l.assignBits(ctx, width, opt)
	l.disambiguate(labels, width)
	var distinct [][]uint64
	last := int32(-1)
	b := l.book("greedy bit assignment", labels, func(s int32, out int) []wildcard {
		if ctx.Err() != nil {
			return nil
		}
		if s != last {
			last = s
			distinct = distinctLabels(l.outputs[s], labels)
			opt.Progress(0.5 + 0.5*float64(s)/float64(len(g.Arcs)))
		}
		return splitWildcard(distinct[out], slices.Delete(slices.Clone(distinct), out, out+1), width)
	})
	return b, ctx.Err()
}

// unset is the value of a path's next bit before any output has claimed it.
const unset = 2

// assignBits returns a label for each path. For each bit it visits, in random order, the outputs
// whose wildcard still matches a path of another output of the same switch.
func (l *pathList) assignBits(ctx context.Context, width int, opt Options) []uint64 {
	type place struct{ s, out int }
	var open []place
	for s, outputs := range l.outputs {
		for out, paths := range outputs {
			if len(paths) > 0 {
				open = append(open, place{s: s, out: out})
			}
		}
	}
	random := rand.New(rand.NewPCG(opt.Seed, 0))
	labels, next := make([]uint64, len(l.paths)), make([]uint8, len(l.paths))
	for bit := 0; bit < width && len(open) > 0 && ctx.Err() == nil; bit++ {
		for id := range next {
			next[id] = unset
		}
		random.Shuffle(len(open), func(i, j int) { open[i], open[j] = open[j], open[i] })
		open = slices.DeleteFunc(open, func(p place) bool { return separate(l.outputs[p.s], p.out, labels, bit, next) })
		for id, value := range next {
			labels[id] |= uint64(value&1) << bit
		}
		opt.Progress(0.5 * float64(bit) / float64(width))
	}
	return labels
}

// separate gives all the paths of one output the same next bit, and the opposite to the paths of
// other outputs that its wildcard matches. Of the two values it takes the one that leaves the
// fewest outputs, and then paths, matched. It reports whether there were none to begin with.
func separate(outputs []output, out int, labels []uint64, bit int, next []uint8) bool {
	var has [unset + 1]bool
	all, some := ^uint64(0), uint64(0)
	for _, id := range outputs[out] {
		has[next[id]] = true
		if has[0] && has[1] {
			return false
		}
		all, some = all&labels[id], some|labels[id]
	}
	common := commonBits(all, some, bit)

	var rivals []int32
	var left [2]overlap
	for other, paths := range outputs {
		if other == out {
			continue
		}
		var having [unset + 1]int
		for _, id := range paths {
			if common.matches(labels[id]) {
				rivals = append(rivals, id)
				having[next[id]]++
			}
		}
		left[0].add(having[0])
		left[1].add(having[1])
	}
	if len(rivals) == 0 {
		return true
	}
	var value uint8
	if has[1] || !has[0] && left[1].less(left[0]) {
		value = 1
	}
	for _, id := range outputs[out] {
		next[id] = value
	}
	for _, id := range rivals {
		if next[id] == unset {
			next[id] = 1 - value
		}
	}
	return false
}

// disambiguate makes sure that only paths that may share a label do, which the paper leaves open:
// no wildcard can part equal labels. It takes back as few of the last bits as it must, and numbers
// the clashing paths in them. The first paths to one destination never part, so they count as one.
func (l *pathList) disambiguate(labels []uint64, width int) {
	type tree struct {
		label uint64
		dst   int32
	}
	numbers := make([]int, len(labels))
	for kept := width; ; {
		count, trees, most := map[uint64]int{}, map[tree]int{}, 0
		for id, p := range l.paths {
			t := tree{label: labels[id] & (1<<kept - 1), dst: p.dst}
			number, known := trees[t]
			if !known || !p.first {
				number = count[t.label]
				count[t.label]++
			}
			if p.first {
				trees[t] = number
			}
			numbers[id] = number
			most = max(most, number+1)
		}
		if kept+widthFor(most) <= width {
			for id := range labels {
				labels[id] = labels[id]&(1<<kept-1) | uint64(numbers[id])<<kept
			}
			return
		}
		kept = width - widthFor(most)
	}
}
