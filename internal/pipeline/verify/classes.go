package verify

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// Class is all the labels that end at one switch: Base ^ Variants[v] ^ Exits[e].Bits, with any
// value in the bits that name the endpoint.
type Class struct {
	Switch   fabric.NodeID
	Base     fabric.MAC
	Variants []fabric.MAC
	Exits    []Exit
}

// Exit is the way in which some of a class's labels leave its switch.
type Exit struct {
	Bits fabric.MAC
	// Action is the one action that the switch must take.
	Action flow.Action
}

// Claim is what a scheme promises of its switch tables.
type Claim struct {
	Classes []Class
	// ExitMask and EndpointMask cover the bits that name the exit and the endpoint.
	ExitMask, EndpointMask fabric.MAC
	// Offered overwrites set with the variants of class to that hosts at the switch of class from may use.
	Offered func(from, to int, set []uint64)
}

// entry is a rule that frames from another switch or a host can match.
type entry struct {
	value, mask fabric.MAC
	test        int           // numbers the distinct pairs of value and mask
	next        fabric.NodeID // the switch that the frame goes to, or -1
	action      flow.Action   // zero if the rule has several
}

// Classes proves that between every two connected switches of the claim some label is offered, and
// that every offered label reaches its exit without a loop. Its work grows with classes times
// rules, not with pairs or paths: for each class it finds, at every switch, the set of variants that
// arrive from there, as the least fixed point of the switches' rules. A label that loops is in no set.
func Classes(ctx context.Context, f *fabric.Fabric, plugs cabling.Index, tables [][]flow.Rule, claim Claim, progress func(done float64)) error {
	entries, tests, err := readTables(f, plugs, tables)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	var taken atomic.Int64
	for worker := range runtime.GOMAXPROCS(0) {
		group.Go(func() error {
			c := &checker{fabric: f, plugs: plugs, entries: entries, claim: claim, selected: make([][]uint64, tests)}
			for class := int(taken.Add(1)) - 1; class < len(claim.Classes); class = int(taken.Add(1)) - 1 {
				if worker == 0 {
					progress(float64(class) / float64(len(claim.Classes)))
				}
				if err := cmp.Or(ctx.Err(), c.check(class)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func readTables(f *fabric.Fabric, plugs cabling.Index, tables [][]flow.Rule) ([][]entry, int, error) {
	entries := make([][]entry, len(tables))
	tests := map[[2]fabric.MAC]int{}
	for node, rules := range tables {
		rules = slices.Clone(rules)
		slices.SortStableFunc(rules, func(a, b flow.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
		for _, rule := range rules {
			if isForBareMetal(plugs, fabric.NodeID(node), rule) {
				continue
			}
			dst, hasDst := rule.Match.Find(flow.EthDst)
			if len(rule.Match) > 1 || len(rule.Match) == 1 && !hasDst {
				return nil, 0, fmt.Errorf("switch %s tests more than the label: %s", f.Nodes[node].Name, rule)
			}
			e := entry{value: fabric.MAC(dst.Value.Lo), mask: fabric.MAC(dst.Mask.Lo), next: -1}
			key := [2]fabric.MAC{e.value, e.mask}
			if _, seen := tests[key]; !seen {
				tests[key] = len(tests)
			}
			e.test = tests[key]
			if len(rule.Actions) == 1 {
				e.action = rule.Actions[0]
			}
			if e.action.Op == flow.OpOutput {
				if plug := plugs.At(fabric.NodeID(node), fabric.Port(e.action.Arg)); plug != nil && f.Nodes[plug.Far.Node].Role == fabric.Switch {
					e.next = plug.Far.Node
				}
			}
			entries[node] = append(entries[node], e)
		}
	}
	return entries, len(tests), nil
}

// checker verifies one class after another, and keeps what it can between them.
type checker struct {
	fabric  *fabric.Fabric
	plugs   cabling.Index
	entries [][]entry
	claim   Claim

	// These follow from the variants, and from what the base has in the variants' bits.
	variants []fabric.MAC
	varying  fabric.MAC
	origin   fabric.MAC
	all      []uint64
	columns  [48][]uint64 // for each varying bit, the variants whose label has it set
	selected [][]uint64   // for each test, the variants that pass it; filled on demand

	arrives []uint64 // for each node, the variants that arrive from it
	order   []fabric.NodeID
	reached []bool
}

func (c *checker) setVariants(class Class) {
	same := len(c.variants) == len(class.Variants) && len(c.variants) > 0 && &c.variants[0] == &class.Variants[0]
	if same && c.origin == class.Base&c.varying {
		return
	}
	c.variants, c.varying = class.Variants, 0
	for _, variant := range class.Variants {
		c.varying |= variant
	}
	c.origin = class.Base & c.varying
	words := (len(c.variants) + 63) / 64
	c.all = make([]uint64, words)
	for bit := range c.columns {
		c.columns[bit] = make([]uint64, words)
	}
	for v, variant := range c.variants {
		c.all[v/64] |= 1 << (v % 64)
		for rest := uint64(variant ^ c.origin); rest != 0; rest &= rest - 1 {
			c.columns[bits.TrailingZeros64(rest)][v/64] |= 1 << (v % 64)
		}
	}
	clear(c.selected)
}

// selection returns the variants that agree with a rule in the varying bits.
func (c *checker) selection(e *entry) []uint64 {
	if c.selected[e.test] == nil {
		set := slices.Clone(c.all)
		for rest := uint64(e.mask & c.varying); rest != 0; rest &= rest - 1 {
			bit := bits.TrailingZeros64(rest)
			flip := uint64(e.value>>bit&1) - 1
			for w, column := range c.columns[bit] {
				set[w] &= column ^ flip
			}
		}
		c.selected[e.test] = set
	}
	return c.selected[e.test]
}

// split sets good to the variants of a label for which the first matching rule of a node is one
// that accept returns them for. A rule that looks at the unknown bits counts as wrong.
func (c *checker) split(node fabric.NodeID, label, unknown fabric.MAC, good, left []uint64, accept func(*entry) []uint64) {
	clear(good)
	copy(left, c.all)
	known := ^(c.varying | unknown)
	for i := range c.entries[node] {
		e := &c.entries[node][i]
		if (label^e.value)&e.mask&known != 0 {
			continue
		}
		selected, accepted := c.selection(e), accept(e)
		if accepted != nil && e.mask&unknown == 0 {
			for w := range good {
				good[w] |= left[w] & selected[w] & accepted[w]
			}
		}
		var remaining uint64
		for w := range left {
			left[w] &^= selected[w]
			remaining |= left[w]
		}
		if remaining == 0 {
			return
		}
	}
}

// spread lists the switches that are connected to one, nearest first.
func (c *checker) spread(from fabric.NodeID) {
	c.reached = append(c.reached[:0], make([]bool, len(c.entries))...)
	c.order, c.reached[from] = append(c.order[:0], from), true
	for i := 0; i < len(c.order); i++ {
		plugs := c.plugs[c.order[i]]
		for p := range plugs {
			if far := plugs[p].Far.Node; !c.reached[far] && c.fabric.Nodes[far].Role == fabric.Switch {
				c.order, c.reached[far] = append(c.order, far), true
			}
		}
	}
}

func (c *checker) check(index int) error {
	class := c.claim.Classes[index]
	c.setVariants(class)
	c.spread(class.Switch)
	words := len(c.all)
	c.arrives = slices.Grow(c.arrives[:0], len(c.entries)*words)[:len(c.entries)*words]
	at := func(node fabric.NodeID) []uint64 { return c.arrives[int(node)*words:][:words] }
	for _, node := range c.order {
		clear(at(node))
	}
	good, left := make([]uint64, words), make([]uint64, words)

	copy(at(class.Switch), c.all)
	for _, exit := range class.Exits {
		c.split(class.Switch, class.Base^exit.Bits, c.claim.EndpointMask, good, left, func(e *entry) []uint64 {
			if e.action != exit.Action {
				return nil
			}
			return c.all
		})
		for w := range good {
			at(class.Switch)[w] &= good[w]
		}
	}
	onward := func(e *entry) []uint64 {
		if e.next < 0 {
			return nil
		}
		return at(e.next)
	}
	// Shortest paths are settled in one round; longer ones take more.
	for {
		grew := false
		for _, node := range c.order[1:] {
			c.split(node, class.Base, c.claim.ExitMask|c.claim.EndpointMask, good, left, onward)
			grew = grew || !slices.Equal(good, at(node))
			copy(at(node), good)
		}
		if err := c.checkOffers(index, at, left); err == nil || !grew {
			return err
		}
	}
}

func (c *checker) checkOffers(index int, arrives func(fabric.NodeID) []uint64, offered []uint64) error {
	class := c.claim.Classes[index]
	name := func(node fabric.NodeID) string { return c.fabric.Nodes[node].Name }
	for i := range c.claim.Classes {
		from := c.claim.Classes[i].Switch
		if !c.reached[from] {
			continue
		}
		c.claim.Offered(i, index, offered)
		var some uint64
		for w, good := range arrives(from) {
			if lost := offered[w] &^ good; lost != 0 {
				label := class.Base ^ class.Variants[w*64+bits.TrailingZeros64(lost)]
				return fmt.Errorf("labels like %s loop or are lost between switches %s and %s", label, name(from), name(class.Switch))
			}
			some |= offered[w]
		}
		if some == 0 {
			return fmt.Errorf("no label leads from switch %s to %s, though cables do", name(from), name(class.Switch))
		}
	}
	return nil
}
