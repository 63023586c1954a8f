package ovs

import (
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

// flowCache follows a list of rules as it changes. Printing and hashing a rule takes microseconds, so it does that
// only for new ones, and knows the others by their place: mostly they come in the order that they had.
type flowCache struct {
	flowSet
	order []*entry
	known map[string]*entry // by the rule's key
	// users counts the entries that have each cookie.
	users map[uint64]int
	round uint64
}

type entry struct {
	rule    flow.Rule
	cookies []uint64
	// place is in the order of the last round that had the rule.
	place int
	round uint64
}

func newFlowCache() flowCache {
	return flowCache{flowSet: newFlowSet(nil), known: map[string]*entry{}, users: map[uint64]int{}}
}

func appendKey(key []byte, rule flow.Rule) []byte {
	key = wire.AppendUint64(wire.AppendUint16(append(key, byte(rule.Table), byte(len(rule.Match))), rule.Priority), rule.Counter)
	for _, cond := range rule.Match {
		key = wire.AppendUint16(wire.AppendUint16(append(key, byte(cond.Field)), cond.Range.First), cond.Range.Last)
		for _, word := range [...]uint64{cond.Value.Hi, cond.Value.Lo, cond.Mask.Hi, cond.Mask.Lo} {
			key = wire.AppendUint64(key, word)
		}
	}
	for _, action := range rule.Actions {
		key = wire.AppendUint64(append(key, byte(action.Op)), action.Arg)
	}
	return key
}

func (e *entry) is(rule *flow.Rule) bool {
	return e.rule.Table == rule.Table && e.rule.Priority == rule.Priority && e.rule.Counter == rule.Counter &&
		slices.Equal(e.rule.Actions, rule.Actions) && slices.Equal(e.rule.Match, rule.Match)
}

// update returns the cookies that have gone, and those that have come.
func (c *flowCache) update(rules []flow.Rule) (gone, come []uint64) {
	c.round++
	c.fragments = false
	order, next := make([]*entry, len(rules)), 0
	var key []byte
	for i := range rules {
		var e *entry
		if next < len(c.order) && c.order[next].is(&rules[i]) {
			e, next = c.order[next], next+1
		} else {
			key = appendKey(key[:0], rules[i])
			e = c.known[string(key)]
			if e != nil {
				next = e.place + 1
			} else {
				e = &entry{rule: rules[i]}
				c.known[string(key)] = e
				come = c.enter(e, come)
			}
		}
		order[i] = e
		e.place, e.round = i, c.round
		c.fragments = c.fragments || e.rule.Table.Spec().FirstFragments
	}
	for _, e := range c.order {
		if e.round != c.round {
			e.round = c.round // the list may have had it twice
			key = appendKey(key[:0], e.rule)
			delete(c.known, string(key))
			gone = c.strike(e, gone)
		}
	}
	c.order = order
	return gone, come
}

func (c *flowCache) enter(e *entry, come []uint64) []uint64 {
	for _, part := range e.rule.WithoutRanges() {
		cookie := c.add(part)
		e.cookies = append(e.cookies, cookie)
		c.users[cookie]++
		if c.users[cookie] == 1 {
			come = append(come, cookie)
		}
	}
	return come
}

func (c *flowCache) strike(e *entry, gone []uint64) []uint64 {
	for _, cookie := range e.cookies {
		c.users[cookie]--
		if c.users[cookie] == 0 {
			delete(c.users, cookie)
			delete(c.rules, cookie)
			gone = append(gone, cookie)
		}
	}
	return gone
}
