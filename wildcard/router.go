package wildcard

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

// Why a demand is not routed.
var (
	ErrBadDemand   = routing.ErrBadDemand
	ErrUnreachable = routing.ErrUnreachable
	ErrNoCapacity  = routing.ErrNoCapacity
	ErrTableFull   = routing.ErrTableFull
)

// Hop is a node, and the port by which a flow leaves it.
type Hop struct {
	Node fabric.NodeID
	Port fabric.Port
}

// routed is a flow. The rest of its path is whatever the tables say.
type routed struct {
	load  float64
	first arcID
	// switches is the length of the path.
	switches int32
}

// Router holds flows and the tables that carry them. A flow keeps its path until it is removed, and
// no table ever exceeds its limit. A Router is not safe for concurrent use.
type Router struct {
	*network
	opt      Options
	guide    *guide
	loads    *loads
	layerer  *layerer
	searcher searcher
	tables   []table
	flows    map[pair]routed
	// down is indexed by link.
	down []bool

	compressions int
}

// NewRouter returns a router without flows. The fabric must be valid.
func NewRouter(f *fabric.Fabric, opt Options) *Router {
	n := newNetwork(f, opt.Addresses, opt.Width)
	r := &Router{
		network: n, opt: opt.withDefaults(), guide: newGuide(n, !opt.NoPrefixes), loads: newLoads(f, n),
		layerer: newLayerer(n, !opt.NoPrefixes), tables: make([]table, n.switches), flows: map[pair]routed{},
		down:     make([]bool, len(f.Links)),
		searcher: searcher{labels: make([]label, len(f.Nodes)+1), junctions: make([]junction, len(f.Nodes))},
	}
	for v := range r.tables {
		t, node := &r.tables[v], n.nodes[v]
		t.network, t.limit = n, noLimit
		if size := f.Nodes[node].TableSize; size > 0 {
			t.limit = max(0, size-r.opt.Reserved(node))
		}
		r.schedule(t)
	}
	return r
}

// Add routes a demand, and returns its path: from d.Src, which is a host or a switch with bare-metal
// endpoints, to the last switch. A pair that is routed already keeps its path and its load. An error
// is one of this package's, and means that nothing has changed.
func (r *Router) Add(d fabric.Demand) ([]Hop, error) {
	if err := r.add(d); err != nil {
		return nil, err
	}
	return r.Path(d.Src, d.Dst), nil
}

func (r *Router) add(d fabric.Demand) error {
	q, err := r.request(d)
	if err != nil {
		return err
	}
	if _, ok := r.flows[q.pair]; ok {
		return nil
	}
	path, _ := r.search(&q)
	if path == nil {
		return r.obstacle(q)
	}
	r.install(&q, path)
	return nil
}

// obstacle says why a search has found no path.
func (r *Router) obstacle(q request) error {
	q.ignoreTables = true
	if path, _ := r.search(&q); path != nil {
		return ErrTableFull
	}
	q.load = 0
	if path, _ := r.search(&q); path != nil {
		return ErrNoCapacity
	}
	return ErrUnreachable
}

func (r *Router) install(q *request, path []step) {
	r.record(q.pair, q.load, path)
	for _, s := range path {
		if !s.covered {
			r.grown(s.from)
		}
	}
}

func (r *Router) pairOf(src, dst fabric.NodeID) (pair, bool) {
	if min(src, dst) < 0 || int(max(src, dst)) >= len(r.nodes) {
		return pair{}, false
	}
	p := pair{r.terminalOf[src], r.terminalOf[dst]}
	return p, p.src >= 0 && p.dst >= 0 && (src != dst || r.isSwitch(r.vertices[src]))
}

func (r *Router) request(d fabric.Demand) (request, error) {
	p, ok := r.pairOf(d.Src, d.Dst)
	if !ok || !routing.IsLoad(d.Load) {
		return request{}, ErrBadDemand
	}
	q := request{pair: p, load: d.Load, far: r.towards(p.dst)}
	if r.nearest(r.vertices[d.Src], q.far) == unreachable {
		return request{}, ErrUnreachable
	}
	return q, nil
}

func (r *Router) record(p pair, load float64, path []step) {
	flow := routed{load: load, first: path[0].arc}
	for _, s := range path {
		r.loads.add(s.arc, load)
		if r.isSwitch(s.from) {
			t := &r.tables[s.from]
			t.add(crossing{pair: p, port: r.port(s.arc)}, s.covered)
			flow.switches++
			if s.stray && !s.covered {
				t.settled++
			}
		}
	}
	r.flows[p] = flow
}

// follow returns the steps by which the tables carry a flow, which last until the next search. It
// returns nil unless they lead to the flow's destination.
func (r *Router) follow(p pair, first arcID) []step {
	path, at, id := r.searcher.path[:0], r.terminals[p.src].vertex, first
	for range r.switches + 1 { // a longer path has a loop
		path = append(path, step{from: at, arc: id, covered: true})
		if id != toLocal {
			at = r.arcs[id].to
		}
		if id == toLocal || !r.isSwitch(at) {
			r.searcher.path = path
			if at != r.terminals[p.dst].vertex {
				return nil
			}
			return path
		}
		var ok bool
		id, ok = r.arcAt(at, r.tables[at].lookup(p))
		if !ok {
			return nil
		}
	}
	return nil
}

func (n *network) arcAt(v vertex, port fabric.Port) (arcID, bool) {
	if plug := n.plugs.At(n.nodes[v], port); plug != nil {
		return arcID(plug.Arc), true
	}
	return toLocal, port == fabric.LocalPort && n.isSwitch(v)
}

func (r *Router) find(src, dst fabric.NodeID) (pair, []step) {
	if p, ok := r.pairOf(src, dst); ok {
		if flow, ok := r.flows[p]; ok {
			return p, r.follow(p, flow.first)
		}
	}
	return pair{}, nil
}

// Remove frees a flow's load, and the rules that no other flow hits. It ignores a pair that is not routed.
func (r *Router) Remove(src, dst fabric.NodeID) {
	p, path := r.find(src, dst)
	if path == nil {
		return
	}
	load := r.flows[p].load
	delete(r.flows, p)
	for _, s := range path {
		r.loads.remove(s.arc, load)
		if r.isSwitch(s.from) {
			r.tables[s.from].remove(crossing{pair: p, port: r.port(s.arc)})
			r.thinned(s.from)
		}
	}
}

// Path returns a flow's path as [Router.Add] did, or nil if it is not routed.
func (r *Router) Path(src, dst fabric.NodeID) []Hop {
	_, path := r.find(src, dst)
	hops := slices.Grow([]Hop(nil), len(path))
	for _, s := range path {
		hops = append(hops, Hop{Node: r.nodes[s.from], Port: r.port(s.arc)})
	}
	return hops
}

// Table returns a switch's rules in priority order. A host has none.
func (r *Router) Table(sw fabric.NodeID) []Rule {
	if v := r.vertices[sw]; r.isSwitch(v) {
		return r.tables[v].rules.list()
	}
	return nil
}

// Changed returns, in order, the switches whose table differs from what it was at the last call.
func (r *Router) Changed() (switches []fabric.NodeID) {
	for v := range r.tables {
		t := &r.tables[v]
		if t.reported != nil && !slices.Equal(t.reported, t.rules.list()) {
			switches = append(switches, r.nodes[v])
		}
		t.reported = nil
	}
	return switches
}
