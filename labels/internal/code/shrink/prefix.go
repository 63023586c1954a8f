package shrink

import (
	"math/bits"
	"slices"
)

// prefixRules returns a first table for a switch. With lanes, it takes each need for an action of
// its own, and then spells that out as a rule for each of the need's patterns.
func prefixRules(sw Switch, width int) []Rule {
	if sw.LaneBits == 0 {
		return fewestPrefixes(sw.Needs, sw.Serves)
	}
	itself := make([][]Action, len(sw.Serves))
	for need, actions := range sw.Serves {
		if len(actions) > 0 {
			itself[need] = []Action{Action(need)}
		}
	}
	var rules []Rule
	for _, r := range fewestPrefixes(sw.Needs, itself) {
		for i, lanes := range sw.Lanes[r.Action] {
			rules = append(rules, Rule{Pattern: Pattern{r.Value | lanes.Value<<width, r.Mask | lanes.Mask<<width}, Action: sw.Serves[r.Action][i]})
		}
	}
	return rules
}

// fewestPrefixes returns the shortest table that matches only on the halves that a destination lies in.
// This is the ORTC algorithm: a range is best served by an action that is best for both of its halves,
// or failing that for either. Unlike in package wildcard's trie, a destination may accept several actions.
func fewestPrefixes(needs []Need, serves [][]Action) []Rule {
	p := prefixTree{needs: needs, serves: serves, best: make([][]Action, 2<<bits.Len(uint(len(needs)-1)))}
	p.gather(1, 0, len(needs))
	p.emit(1, 0, len(needs), Pattern{}, -1)
	slices.Reverse(p.rules)
	return p.rules
}

// prefixTree numbers its nodes as a heap does.
type prefixTree struct {
	needs  []Need
	serves [][]Action
	// best is empty for a range without needs.
	best  [][]Action
	arena []Action
	rules []Rule
}

func (p *prefixTree) gather(node, lo, hi int) []Action {
	if hi-lo == 1 {
		p.best[node] = p.serves[p.needs[lo]]
	} else {
		p.best[node] = p.combine(p.gather(2*node, lo, Middle(lo, hi)), p.gather(2*node+1, Middle(lo, hi), hi))
	}
	return p.best[node]
}

// combine returns the actions in both lists, or if there are none, those in either.
func (p *prefixTree) combine(a, b []Action) []Action {
	if slices.Equal(a, b) {
		return a
	}
	start := len(p.arena)
	for _, action := range a {
		if _, ok := slices.BinarySearch(b, action); ok {
			p.arena = append(p.arena, action)
		}
	}
	if len(p.arena) == start {
		p.arena = append(append(p.arena, a...), b...)
		slices.Sort(p.arena[start:])
	}
	return p.arena[start:]
}

func (p *prefixTree) emit(node, lo, hi int, prefix Pattern, inherited Action) {
	best := p.best[node]
	if len(best) == 0 {
		return
	}
	if !slices.Contains(best, inherited) {
		inherited = best[0]
		p.rules = append(p.rules, Rule{Pattern: prefix, Action: inherited})
	}
	if hi-lo > 1 {
		bit := prefix.Mask + 1
		p.emit(2*node, lo, Middle(lo, hi), Pattern{prefix.Value, prefix.Mask | bit}, inherited)
		p.emit(2*node+1, Middle(lo, hi), hi, Pattern{prefix.Value | bit, prefix.Mask | bit}, inherited)
	}
}
