package shrink

import (
	"slices"

	"github.com/tinyfib/tinyfib/internal/base/bitset"
)

// table is one switch's share of the search.
type table struct {
	Switch
	rules []Rule
	// saved is the rules to go back to if a repair fails, or nil if they have not changed.
	saved []Rule
	// required marks the actions that some need has no alternative to, and floor is their cost.
	required []bool
	floor    int
	// limit is the size that the search is trying to keep to.
	limit   int
	weight  int
	suspect bool

	// needy is the labels that have a need, and served[a] those that action a serves. They
	// are built on first use, since the search may visit few tables of a large graph.
	needy  bitset.Set
	served []bitset.Set
}

func newTable(sw Switch, width int) *table {
	t := &table{Switch: sw, rules: prefixRules(sw, width), required: make([]bool, len(sw.Cost))}
	for _, actions := range sw.Serves {
		for _, action := range actions {
			if (len(actions) == 1 || sw.LaneBits > 0) && !t.required[action] {
				t.required[action] = true
				t.floor += sw.Cost[action]
			}
		}
	}
	return t
}

func (t *table) size() int {
	size := 0
	for _, r := range t.rules {
		size += t.Cost[r.Action]
	}
	return size
}

// index returns the labels that have a need, and those that each action serves.
func (sw *Switch) index() (needy bitset.Set, served []bitset.Set) {
	run := 64 * bitset.Words(len(sw.Needs))
	needy = bitset.New(run << sw.LaneBits)
	for range sw.Cost {
		served = append(served, bitset.New(run<<sw.LaneBits))
	}
	for lane := range 1 << sw.LaneBits {
		for dest, need := range sw.Needs {
			for _, action := range sw.serving(need, lane) {
				needy.Add(lane*run + dest)
				served[action].Add(lane*run + dest)
			}
		}
	}
	return needy, served
}

// serving returns the actions of which any meets a need in one lane.
func (sw *Switch) serving(need Need, lane int) []Action {
	if sw.LaneBits > 0 {
		for i, p := range sw.Lanes[need] {
			if uint64(lane)&p.Mask == p.Value {
				return sw.Serves[need][i : i+1]
			}
		}
	}
	return sw.Serves[need]
}

// indispensable reports whether rule i is the only one with a required action.
func (t *table) indispensable(i int) bool {
	same := func(r Rule) bool { return r.Action == t.rules[i].Action }
	return t.required[t.rules[i].Action] && !slices.ContainsFunc(t.rules[:i], same) && !slices.ContainsFunc(t.rules[i+1:], same)
}
