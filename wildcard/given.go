package wildcard

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Why a given path is refused, besides [ErrBadDemand], [ErrNoCapacity] and [ErrTableFull].
var (
	ErrBadPath  = errors.New("the path does not lead from the source to the destination, through each switch at most once")
	ErrLinkDown = errors.New("the path crosses a link that is down")
	ErrRouted   = errors.New("the pair is routed already, on another path")
)

// AddOn is [Router.Add] for a flow whose path is given, in the form that Add returns.
func (r *Router) AddOn(d fabric.Demand, path []Hop) error {
	q, steps, err := r.given(d, path)
	if steps == nil {
		return err
	}
	for i := range steps {
		if s := &steps[i]; r.isSwitch(s.from) {
			t := &r.tables[s.from]
			s.covered = t.lookup(q.pair) == r.port(s.arc)
			if !s.covered && t.full() {
				return ErrTableFull
			}
			s.stray = s.arc != r.guide.next(s.from, q.pair, q.far)
		}
	}
	r.install(&q, steps)
	return nil
}

// given checks all of a path but its tables. It returns no steps for a flow that is on it already.
func (r *Router) given(d fabric.Demand, path []Hop) (request, []step, error) {
	q, err := r.request(d)
	if err != nil {
		return q, nil, err
	}
	if _, ok := r.flows[q.pair]; ok {
		if !slices.Equal(r.Path(d.Src, d.Dst), path) {
			err = ErrRouted
		}
		return q, nil, err
	}
	s := &r.searcher
	s.searches, s.path = s.searches+1, s.path[:0]
	at, arrived := r.vertices[d.Src], false
	for _, hop := range path {
		id, ok := r.arcAt(at, hop.Port)
		switch {
		case !ok || arrived || hop.Node != r.nodes[at] || s.labels[at].search == s.searches:
			return q, nil, ErrBadPath
		case r.isDown(id):
			return q, nil, ErrLinkDown
		case !r.opt.SoftCapacity && !r.loads.fits(id, d.Load):
			return q, nil, ErrNoCapacity
		}
		s.labels[at].search = s.searches
		s.path = append(s.path, step{from: at, arc: id, covered: true})
		if id != toLocal {
			at = r.arcs[id].to
		}
		arrived = id == toLocal || !r.isSwitch(at)
	}
	if !arrived || at != r.vertices[d.Dst] {
		return q, nil, ErrBadPath
	}
	return q, s.path, nil
}

// AddAllOn gives a router without flows a path for each demand, and builds every table once, at the
// end. So it fits whatever [Router.Holds] accepts, where [Router.AddOn] might meet a full table on
// the way. After an error the router is still empty.
func (r *Router) AddAllOn(ctx context.Context, demands []fabric.Demand, paths [][]Hop) error {
	if len(r.flows) > 0 || len(paths) != len(demands) {
		return errors.New("loading paths takes a router without flows, and one path for each demand")
	}
	before := slices.Clone(r.tables)
	for v := range r.tables {
		r.tables[v].crossings, r.tables[v].gone, r.tables[v].users = nil, nil, nil
	}
	err := r.load(ctx, demands, paths)
	if err != nil {
		clear(r.flows)
		r.tables = before
		r.loads.reset()
	}
	return err
}

func (r *Router) load(ctx context.Context, demands []fabric.Demand, paths [][]Hop) error {
	for i, d := range demands {
		q, steps, err := r.given(d, paths[i])
		if err != nil {
			return fmt.Errorf("the flow from node %d to node %d: %w", d.Src, d.Dst, err)
		}
		if steps != nil {
			r.record(q.pair, d.Load, steps)
		}
	}
	for v := range r.switches {
		t := &r.tables[v]
		rules, ok := r.squeeze(v, t.crossings)
		if !ok && r.opt.When != Never && r.opt.Method == compress.Best {
			rules, ok = r.squeezeHard(ctx, v)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if !ok {
			return fmt.Errorf("the table of node %d has room for %d rules: %w", r.nodes[v], t.limit, ErrTableFull)
		}
		t.replace(rules)
		r.finish(v)
		t.dropUnused()
		r.schedule(t)
	}
	return nil
}
