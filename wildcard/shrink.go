package wildcard

import (
	"context"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// heuristicsOnly is an effort at which [compress.Best] does not search.
const heuristicsOnly = math.SmallestNonzeroFloat64

// schedule sets the size at which a table is next compressed. A table that stays above the threshold
// has to grow by half first, or fill up.
func (r *Router) schedule(t *table) {
	threshold := r.opt.Threshold
	if threshold <= 0 {
		threshold = t.brim()
		if t.limit == noLimit {
			threshold = roomyTable
		}
	}
	t.compressAt = min(t.brim(), max(threshold, t.rules.count*3/2+1))
	if t.rules.count >= t.brim() {
		t.compressAt = t.limit
	}
}

// grown follows a new rule. A table that is still full after compression takes no more rules, and so
// is not compressed again until it has thinned.
func (r *Router) grown(v vertex) {
	if t := &r.tables[v]; r.opt.When == AtThreshold && t.rules.count >= t.compressAt {
		r.shrink(v, heuristicsOnly)
	}
}

// thinned follows the removal of a flow.
func (r *Router) thinned(v vertex) {
	t := &r.tables[v]
	if r.opt.When == AtThreshold && t.rules.count >= t.brim() && t.removed > t.flows()/8 {
		r.shrink(v, heuristicsOnly)
	}
	before := t.compressAt
	r.schedule(t)
	t.compressAt = min(t.compressAt, before)
}

// finish is a table's last compression. All tables share the time that a few would usually get.
func (r *Router) finish(v vertex) {
	const totalEffort = 4
	if t := &r.tables[v]; r.opt.When != Never && t.flows() > 0 && t.added+t.removed > 0 {
		r.shrink(v, min(1, totalEffort/float64(r.switches)))
	}
}

// shrink rebuilds a table from its flows, unless that would make it larger.
func (r *Router) shrink(v vertex, effort float64) {
	t := &r.tables[v]
	crossings := t.sweep()
	var best []Rule
	bound := t.rules.count + 1
	consider := func(rules []Rule) {
		if rules != nil && len(rules) < bound {
			best, bound = rules, len(rules)
		}
	}
	if r.opt.Method == compress.Best {
		consider(r.layered(v, crossings, bound))
	}
	if best == nil || r.irregular(best, len(crossings)) {
		consider(r.compress(crossings, effort))
	}
	if best != nil {
		t.replace(best)
	}
	t.settled, t.added, t.removed = t.rules.count, 0, 0
	r.compressions++
	r.schedule(t)
}

// layered returns the smallest layered table of fewer than bound rules, or nil.
func (r *Router) layered(v vertex, crossings []crossing, bound int) (best []Rule) {
	uplinks := slices.DeleteFunc(slices.Clone(r.exits[v]), func(id arcID) bool { return !r.guide.isUplink(id) })
	if len(uplinks) > 1 && r.guide.habit == bySource {
		best = r.layerer.layer(crossings, uplinks, bound)
		if best != nil {
			bound = len(best)
		}
	}
	if rules := r.layerer.layer(crossings, nil, bound); rules != nil {
		return rules
	}
	return best
}

// irregular reports whether a layered table has exceptions enough, or flows few enough, that the
// general compressors are worth their time.
func (r *Router) irregular(rules []Rule, flows int) bool {
	const fewFlows, flowsPerException = 64, 32
	exceptions := 0
	for exceptions < len(rules) && rules[exceptions].masks() == (maskPair{r.exact(), r.exact()}) {
		exceptions++
	}
	return flows <= fewFlows+flowsPerException*exceptions
}

// compress returns a table of the paper's rule forms.
func (r *Router) compress(crossings []crossing, effort float64) []Rule {
	rules, err := r.compressBy(context.Background(), crossings, compress.Options{Method: r.opt.Method, Seed: r.opt.Seed, Effort: effort})
	if err != nil {
		panic(err) // the method has been checked, and no pair crosses a switch twice
	}
	return rules
}

func (r *Router) compressBy(ctx context.Context, crossings []crossing, opt compress.Options) ([]Rule, error) {
	entries := make([]compress.Entry, len(crossings))
	var ports []fabric.Port // the compressor's memory grows with the highest number
	for i, c := range crossings {
		at := slices.Index(ports, c.port)
		if at < 0 {
			at = len(ports)
			ports = append(ports, c.port)
		}
		entries[i] = compress.Entry{Src: int32(c.src), Dst: int32(c.dst), Port: int32(at)}
	}
	result, err := compress.Compress(ctx, entries, opt)
	if err != nil {
		return nil, err
	}
	prefix := func(t int32) Prefix {
		if t == compress.Any {
			return Prefix{}
		}
		return r.prefixOf(terminalID(t))
	}
	rules := make([]Rule, len(result.Rules))
	for i, rule := range result.Rules {
		rules[i] = Rule{Src: prefix(rule.Src), Dst: prefix(rule.Dst), Port: ports[rule.Port]}
	}
	return rules, nil
}
