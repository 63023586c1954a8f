package wildcard

import (
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// pair names a flow.
type pair struct{ src, dst terminalID }

// crossing is a flow as one switch sees it.
type crossing struct {
	pair
	port fabric.Port
}

const noLimit = math.MaxInt

// table is a switch's rules, and the flows that depend on them.
type table struct {
	*network
	rules ruleList
	limit int
	// crossings still holds those that are in gone. Finding them at once would take an index as
	// large as the list itself.
	crossings, gone []crossing
	// users counts the flows by the slot of their rule. It is nil until a flow is removed.
	users []int32

	// settled estimates the rules that compression cannot get rid of.
	settled int
	// compressAt is the number of rules at which the table is next compressed.
	compressAt int
	// added and removed count flows since the last compression.
	added, removed int

	// reported is the rules as the last call of Changed left them, and is nil while they are the same.
	reported []Rule
}

func (t *table) flows() int { return len(t.crossings) - len(t.gone) }

func (t *table) full() bool { return t.rules.count >= t.limit }

// brim is the size from which a table takes further rules only for flows that have no other way.
func (t *table) brim() int { return t.limit - t.limit/128 }

func (t *table) match(p pair) int32 {
	slot, _ := t.rules.match(t.terminals[p.src].address, t.terminals[p.dst].address)
	return slot
}

func (t *table) lookup(p pair) fabric.Port {
	_, port := t.rules.match(t.terminals[p.src].address, t.terminals[p.dst].address)
	return port
}

// touch comes before every change to the rules.
func (t *table) touch() {
	if t.reported == nil {
		t.reported = t.rules.list()
	}
}

func (t *table) replace(rules []Rule) {
	t.touch()
	t.rules = newRuleList(rules)
	t.users = nil
}

// add records a flow, and gives it a rule of its own unless the rules cover it already.
func (t *table) add(c crossing, covered bool) {
	t.crossings = append(t.crossings, c)
	t.added++
	if !covered {
		t.touch()
		t.rules.push(t.exactRule(c))
		if t.users != nil {
			t.users = append(t.users, 0)
		}
	}
	if t.users != nil {
		t.users[t.match(c.pair)]++
	}
}

func (n *network) exactRule(c crossing) Rule {
	return Rule{Src: n.prefixOf(c.src), Dst: n.prefixOf(c.dst), Port: c.port}
}

func (n *network) prefixOf(t terminalID) Prefix {
	return Prefix{Value: n.terminals[t].address, Mask: n.exact()}
}

// remove forgets a flow, and drops its rule if no other flow hits that.
func (t *table) remove(c crossing) {
	t.countUsers()
	slot := t.match(c.pair)
	t.users[slot]--
	if t.users[slot] == 0 {
		t.touch()
		t.rules.drop(slot)
		t.settled = min(t.settled, t.rules.count)
	}
	t.gone = append(t.gone, c)
	t.removed++
	if len(t.gone) > t.flows() {
		t.sweep()
	}
	if gaps := len(t.rules.slots) - t.rules.count; gaps > t.rules.count {
		t.closeGaps()
	}
}

func (t *table) countUsers() {
	if t.users == nil {
		t.users = make([]int32, len(t.rules.slots))
		for _, c := range t.sweep() {
			t.users[t.match(c.pair)]++
		}
	}
}

// dropUnused drops the rules that no flow hits.
func (t *table) dropUnused() {
	t.countUsers()
	for slot, users := range t.users {
		if users == 0 && t.rules.slots[slot].Port != noPort {
			t.touch()
			t.rules.drop(int32(slot))
		}
	}
}

func (t *table) closeGaps() {
	t.rules = newRuleList(t.rules.list())
	t.users = slices.DeleteFunc(t.users, func(users int32) bool { return users == 0 })
}

// sweep returns the crossings of the flows that are routed now.
func (t *table) sweep() []crossing {
	if len(t.gone) == 0 {
		return t.crossings
	}
	times := make(map[crossing]int, len(t.gone)) // a flow may have come and gone more than once
	for _, c := range t.gone {
		times[c]++
	}
	t.crossings = slices.DeleteFunc(t.crossings, func(c crossing) bool {
		if times[c] == 0 {
			return false
		}
		times[c]--
		return true
	})
	t.gone = nil
	return t.crossings
}
