package portstack

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Hop is a node, and the port by which a flow leaves it.
type Hop struct {
	Node fabric.NodeID
	Port fabric.Port
	// Contact is set where the node holds an entry for the flow, so never on a route's first hop.
	Contact bool
}

// Router holds flows and trees, and the entries that carry them. No table ever exceeds its limit.
// A Router is not safe for concurrent use.
type Router struct {
	finder  *finder
	flows   map[pair]routed
	trees   map[TreeID]*tree
	entries []entries
}

type routed struct {
	route []hop
	load  float64
	// shortest is the number of hops that the route would have had in an idle fabric without waypoints.
	shortest int32
}

// NewRouter returns a router without flows. The fabric must be valid.
func NewRouter(f *fabric.Fabric, opt Options) *Router {
	return &Router{finder: newFinder(f, opt), flows: map[pair]routed{}, trees: map[TreeID]*tree{}, entries: make([]entries, len(f.Nodes))}
}

// Codes returns the ports that a switch's codes stand for, from code 1, and how many bits it reads.
// They depend only on the switch's cables, working or not, and on whether it has bare-metal
// endpoints. A host has none, nor has a switch with too many ports for a VID.
func (r *Router) Codes(sw fabric.NodeID) (ports []fabric.Port, width int) {
	ports = slices.Clone(r.finder.coded[sw])
	return ports, bits.Len(uint(len(ports)))
}

// Add routes a demand. Its source node, which is a host or the level 0 of a switch with bare-metal
// endpoints, loads the first stack and takes no entry. A pair that is routed already keeps its route
// and its load. An error is one of this package's, and means that nothing has changed.
func (r *Router) Add(d fabric.Demand) error {
	if _, ok := r.flows[pair{d.Src, d.Dst}]; ok {
		return nil
	}
	dice := r.finder.dice
	route, err := r.finder.find(d)
	if err != nil {
		r.finder.dice = dice
		return err
	}
	r.commit(d, slices.Clone(route))
	return nil
}

func (r *Router) commit(d fabric.Demand, route []hop) {
	x := r.finder
	for i, h := range route {
		if h.contact {
			step, _ := x.step(route, i)
			r.install(x.arcs[h.arc].from, entryKey{src: d.Src, dst: d.Dst}, []Step{step})
		}
	}
	x.loads.add(route, d.Load)
	r.flows[pair{d.Src, d.Dst}] = routed{route: route, load: d.Load, shortest: x.remaining(d.Src, x.towards(d.Dst)) + 1}
}

// Remove frees a flow's load and entries. It ignores a pair that is not routed.
func (r *Router) Remove(src, dst fabric.NodeID) {
	flow := r.flows[pair{src, dst}]
	for _, h := range flow.route {
		if h.contact {
			r.uninstall(r.finder.arcs[h.arc].from, entryKey{src: src, dst: dst})
		}
	}
	r.finder.loads.remove(flow.route, flow.load)
	delete(r.flows, pair{src, dst})
}

// Route returns a flow's hops from its source node to its last switch, or nil if it is not routed.
// A flow keeps its route until it is removed.
func (r *Router) Route(src, dst fabric.NodeID) []Hop {
	route := r.flows[pair{src, dst}].route
	hops := slices.Grow([]Hop(nil), len(route))
	for _, h := range route {
		a := &r.finder.arcs[h.arc]
		hops = append(hops, Hop{Node: a.from, Port: a.port, Contact: h.contact})
	}
	return hops
}

// First returns what a flow's source node does, or the zero Step if the flow is not routed.
func (r *Router) First(src, dst fabric.NodeID) (step Step) {
	if flow, ok := r.flows[pair{src, dst}]; ok {
		step, _ = r.finder.step(flow.route, 0)
	}
	return step
}

// SetLink says whether a link, which is an index into [fabric.Fabric.Links], works. New routes and
// trees avoid one that does not. Taking a link down returns, in order, the flows and trees that cross
// it; they stay until they are removed.
func (r *Router) SetLink(link int, up bool) (flows [][2]fabric.NodeID, trees []TreeID) {
	r.finder.setLink(link, up)
	if up {
		return nil, nil
	}
	onLink := func(id arcID) bool { return int(id)/2 == link }
	for p, flow := range r.flows {
		if slices.ContainsFunc(flow.route, func(h hop) bool { return onLink(h.arc) }) {
			flows = append(flows, p)
		}
	}
	for id, t := range r.trees {
		if slices.ContainsFunc(t.arcs, onLink) {
			trees = append(trees, id)
		}
	}
	slices.SortFunc(flows, func(a, b pair) int { return slices.Compare(a[:], b[:]) })
	slices.Sort(trees)
	return flows, trees
}
