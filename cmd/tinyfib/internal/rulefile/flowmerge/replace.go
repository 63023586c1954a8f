package flowmerge

import (
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// numbering gives values dense numbers, and remembers a flow that has each.
type numbering[T comparable] struct {
	numbers  map[T]int32
	examples []*item
}

func (n *numbering[T]) of(value T, example *item) int32 {
	number, ok := n.numbers[value]
	if !ok {
		if n.numbers == nil {
			n.numbers = map[T]int32{}
		}
		number = int32(len(n.examples))
		n.numbers[value] = number
		n.examples = append(n.examples, example)
	}
	return number
}

// candidates is the members of a group that may merge, as entries whose ports are their actions.
type candidates struct {
	*group
	free                  []*item
	entries               []compress.Entry
	sources, destinations numbering[flowdump.Test]
	actions               numbering[string]
	// Wildcards stay below ceiling. lowest is the lowest priority of a free member.
	ceiling, lowest int
}

// merge replaces what members it can. It returns how many more flows it might have saved.
func (g *group) merge(ctx context.Context, opt compress.Options, checks *int) (gap int, err error) {
	c := candidates{group: g, ceiling: g.pin(checks), lowest: flowdump.MaxPriority}
	for _, m := range g.members {
		if m.kept == "" {
			c.free = append(c.free, m)
			c.lowest = min(c.lowest, m.Priority)
			c.entries = append(c.entries, compress.Entry{Src: c.sources.of(m.src, m), Dst: c.destinations.of(m.dst, m), Port: c.actions.of(m.Actions, m)})
		}
	}
	why, bound := noSaving, 0
	// The weaker methods need fewer priorities: two, and one.
	for _, opt.Method = range []compress.Method{opt.Method, compress.Direction, compress.Default} {
		result, err := compress.Compress(ctx, c.entries, opt)
		if err != nil {
			return 0, err
		}
		bound = max(bound, result.Bound)
		if len(result.Rules) == len(c.entries) {
			break
		}
		if c.replace(result.Rules) {
			return len(result.Rules) - bound, nil
		}
		why = noRoom
	}
	keep(c.free, why)
	return len(c.entries) - bound, ctx.Err()
}

// replace reports whether there are priorities for the rules, and if so puts them in the table.
// Wildcards go just below the members; where that is too low, the remaining members move up.
func (c *candidates) replace(rules []compress.Rule) bool {
	split := slices.IndexFunc(rules, func(r compress.Rule) bool { return r.Src == compress.Any || r.Dst == compress.Any })
	exceptions, wildcards := rules[:split], rules[split:]
	priorities := compress.Priorities(wildcards)
	top := max(min(c.ceiling, c.lowest)-1, c.table.floor()+1+priorities[0])
	if rises := len(exceptions) > 0 && top >= c.lowest; top >= c.ceiling || rises && top+1 >= c.ceiling {
		return false
	}
	stays := make(map[compress.Entry]bool, len(exceptions))
	for _, r := range exceptions {
		stays[compress.Entry(r)] = true
	}
	for i, m := range c.free {
		m.merged = !stays[c.entries[i]]
		m.Priority = max(m.Priority, top+1)
	}
	for i, r := range wildcards {
		flow := c.wildcard(r)
		flow.Priority = top - priorities[0] + priorities[i]
		c.table.add(&item{Flow: flow, pattern: flow.Match.Pattern()})
	}
	return true
}

// wildcard widens a member that has the rule's address, which keeps the dump's own spelling.
func (c *candidates) wildcard(r compress.Rule) flowdump.Flow {
	flow := c.free[0].Flow
	if r.Src != compress.Any {
		flow = c.sources.examples[r.Src].Flow
	} else if r.Dst != compress.Any {
		flow = c.destinations.examples[r.Dst].Flow
	}
	flow.Actions = c.actions.examples[r.Port].Actions
	flow.Match = slices.DeleteFunc(slices.Clone(flow.Match), func(f flowdump.Field) bool {
		return r.Src == compress.Any && f.UsualName() == c.src || r.Dst == compress.Any && f.UsualName() == c.dst
	})
	return flow
}
