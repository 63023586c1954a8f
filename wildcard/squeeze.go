package wildcard

import (
	"cmp"
	"context"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Transit is a flow, and the port by which it leaves some switch.
type Transit struct {
	Src, Dst fabric.NodeID
	Port     fabric.Port
}

// Holds reports whether [Router.AddAllOn] is sure to fit these flows, and no others, into a switch's
// table. Each must be a valid demand, listed once. The answer does not depend on their order, on the
// seed or on the router's own flows, and what any Method holds, [compress.Best] holds too.
func (r *Router) Holds(sw fabric.NodeID, flows []Transit) bool {
	crossings := make([]crossing, len(flows))
	for i, t := range flows {
		crossings[i] = crossing{pair: pair{r.terminalOf[t.Src], r.terminalOf[t.Dst]}, port: t.Port}
	}
	_, ok := r.squeeze(r.vertices[sw], crossings)
	return ok
}

// squeeze returns the first table that fits, trying the cheapest ways first. It sorts the crossings,
// since the compressors break ties by their order.
func (r *Router) squeeze(v vertex, crossings []crossing) ([]Rule, bool) {
	limit := r.tables[v].limit
	if len(crossings) <= limit && (r.opt.When == Never || len(crossings) <= roomyTable) {
		rules := make([]Rule, len(crossings))
		for i, c := range crossings {
			rules[i] = r.exactRule(c)
		}
		return rules, true
	}
	if r.opt.When == Never {
		return nil, false
	}
	slices.SortFunc(crossings, func(a, b crossing) int {
		return cmp.Compare(int64(a.dst)<<32|int64(a.src), int64(b.dst)<<32|int64(b.src))
	})
	if r.opt.Method == compress.Best {
		if rules := r.layered(v, crossings, min(limit, len(crossings))+1); rules != nil {
			return rules, true
		}
	}
	rules := r.compress(crossings, heuristicsOnly)
	return rules, len(rules) <= limit
}

// squeezeHard is for paths that an integer program has chosen, whose tables may have no rule to spare.
func (r *Router) squeezeHard(ctx context.Context, v vertex) ([]Rule, bool) {
	t := &r.tables[v]
	for _, method := range [...]compress.Method{compress.Best, compress.Exact} {
		if rules, err := r.compressBy(ctx, t.crossings, compress.Options{Method: method}); err == nil && len(rules) <= t.limit {
			return rules, true
		}
	}
	return nil, false
}
