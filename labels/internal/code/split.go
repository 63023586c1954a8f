package code

import (
	"slices"
)

// overlap measures what a wildcard matches that it should not: outputs first, and then labels.
type overlap struct {
	outputs, labels int
}

// add counts an output of which the wildcard matches some number of labels.
func (o *overlap) add(labels int) {
	o.outputs += min(labels, 1)
	o.labels += labels
}

func (o overlap) less(other overlap) bool {
	return o.outputs < other.outputs || o.outputs == other.outputs && o.labels < other.labels
}

// commonBits returns the narrowest wildcard for some labels, given their AND and their OR.
func commonBits(all, some uint64, width int) wildcard {
	mask := ^(all ^ some) & (1<<width - 1)
	return wildcard{all & mask, mask}
}

// narrowest returns the narrowest wildcard for those of the labels that within matches.
func narrowest(labels []uint64, within wildcard, width int) wildcard {
	all, some := ^uint64(0), uint64(0)
	for _, label := range labels {
		if within.matches(label) {
			all, some = all&label, some|label
		}
	}
	return commonBits(all, some, width)
}

func (w wildcard) filter(labels []uint64) []uint64 {
	return slices.DeleteFunc(slices.Clone(labels), func(label uint64) bool { return !w.matches(label) })
}

// distinctLabels returns the labels of each output, without repeats.
func distinctLabels(outputs []output, labels []uint64) [][]uint64 {
	distinct := make([][]uint64, len(outputs))
	for out, paths := range outputs {
		for _, id := range paths {
			distinct[out] = append(distinct[out], labels[id])
		}
		slices.Sort(distinct[out])
		distinct[out] = slices.Compact(distinct[out])
	}
	return distinct
}

// splitWildcard returns wildcards that match all of own and none of the rival outputs' labels. It
// splits on the bit whose two halves overlap least with the rivals, and so on in each half.
func splitWildcard(own []uint64, rivals [][]uint64, width int) []wildcard {
	whole := narrowest(own, wildcard{}, width)
	var matched [][]uint64
	for _, labels := range rivals {
		labels = whole.filter(labels)
		if len(labels) > 0 {
			matched = append(matched, labels)
		}
	}
	if len(matched) == 0 {
		return []wildcard{whole}
	}
	var best [2]wildcard
	var least overlap
	for free := ^whole.mask & (1<<width - 1); free != 0; free &= free - 1 {
		bit := free & -free
		halves := [2]wildcard{narrowest(own, wildcard{0, bit}, width), narrowest(own, wildcard{bit, bit}, width)}
		var o overlap
		for _, half := range halves {
			for _, labels := range matched {
				n := 0
				for _, label := range labels {
					if half.matches(label) {
						n++
					}
				}
				o.add(n)
			}
		}
		if best[0].mask == 0 || o.less(least) {
			best, least = halves, o
		}
	}
	return append(splitWildcard(best[0].filter(own), matched, width), splitWildcard(best[1].filter(own), matched, width)...)
}
