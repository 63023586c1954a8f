package labels

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// networksAt returns the networks that have an endpoint on a node, in order.
func (p *Plan) networksAt(node fabric.NodeID) (networks []fabric.NetworkID) {
	for _, i := range p.local[node] {
		networks = append(networks, p.fabric.Endpoints[i].Network)
	}
	slices.Sort(networks)
	return slices.Compact(networks)
}

// componentsAt returns the connected parts of the fabric that a node is cabled to, in order.
func (p *Plan) componentsAt(node fabric.NodeID) (components []int32) {
	for _, up := range p.uplinks[node] {
		components = append(components, p.component[up.vertex])
	}
	slices.Sort(components)
	return slices.Compact(components)
}

// kind is the nodes that have the same networks and are cabled to the same components.
type kind struct {
	nodes      []fabric.NodeID
	components []int32
	// partners are the kinds that share a network with this one, itself included.
	partners []*kind
}

func (k *kind) reaches(other *kind) bool {
	return slices.ContainsFunc(k.components, func(c int32) bool { return slices.Contains(other.components, c) })
}

// kinds lets all pairs be counted without being listed.
func (p *Plan) kinds() (kinds []*kind) {
	byKey := map[string]*kind{}
	byNetwork := make([][]*kind, len(p.fabric.Networks))
	for id := range p.fabric.Nodes {
		node := fabric.NodeID(id)
		networks, components := p.networksAt(node), p.componentsAt(node)
		if len(networks) == 0 {
			continue
		}
		key := fmt.Sprint(networks, components)
		if byKey[key] == nil {
			byKey[key] = &kind{components: components}
			kinds = append(kinds, byKey[key])
			for _, network := range networks {
				byNetwork[network] = append(byNetwork[network], byKey[key])
			}
		}
		byKey[key].nodes = append(byKey[key].nodes, node)
	}
	for _, k := range kinds {
		seen := map[*kind]bool{}
		for _, network := range p.networksAt(k.nodes[0]) {
			for _, other := range byNetwork[network] {
				if !seen[other] {
					seen[other], k.partners = true, append(k.partners, other)
				}
			}
		}
	}
	return kinds
}

// pairsOf yields a unit demand for each pair of nodes that share a network, among the kinds that keep accepts.
func pairsOf(kinds []*kind, keep func(a, b *kind) bool) iter.Seq[fabric.Demand] {
	return func(yield func(fabric.Demand) bool) {
		for _, k := range kinds {
			partners := slices.DeleteFunc(slices.Clone(k.partners), func(other *kind) bool { return !keep(k, other) })
			for _, src := range k.nodes {
				for _, other := range partners {
					for _, dst := range other.nodes {
						if src != dst && !yield(fabric.Demand{Src: src, Dst: dst, Load: 1}) {
							return
						}
					}
				}
			}
		}
	}
}

// Demands counts the fabric's demands, and those of them that have a path.
func (p *Plan) Demands() (all, routed int) {
	if len(p.fabric.Demands) > 0 {
		for range p.demands(true) {
			routed++
		}
		return len(p.fabric.Demands), routed
	}
	for _, k := range p.kinds() {
		for _, other := range k.partners {
			pairs := len(k.nodes) * len(other.nodes)
			if other == k {
				pairs -= len(k.nodes)
			}
			all += pairs
			if k.reaches(other) {
				routed += pairs
			}
		}
	}
	return all, routed
}

// demands yields those that have a path, or those that have none.
func (p *Plan) demands(routed bool) iter.Seq[fabric.Demand] {
	if len(p.fabric.Demands) == 0 {
		return pairsOf(p.kinds(), func(a, b *kind) bool { return a.reaches(b) == routed })
	}
	return func(yield func(fabric.Demand) bool) {
		for _, demand := range p.fabric.Demands {
			if p.placed[pair{demand.Src, demand.Dst}].fits == routed && !yield(demand) {
				return
			}
		}
	}
}

// Unrouted yields each demand that has no path, and whether cables join its nodes, in which case it
// is capacity that is lacking.
func (p *Plan) Unrouted() iter.Seq2[fabric.Demand, bool] {
	return func(yield func(fabric.Demand, bool) bool) {
		finder := pathfinder{Plan: p}
		for demand := range p.demands(false) {
			if !yield(demand, len(finder.all(demand.Src, demand.Dst)) > 0) {
				return
			}
		}
	}
}

// Route is the way of one demand, shown by two endpoints of its nodes that share a network.
type Route struct {
	fabric.Demand
	From, To *fabric.Endpoint
	// Label is the destination MAC of the frames that From sends to To.
	Label    fabric.MAC
	Switches []fabric.NodeID
}

// Routes yields the route of every demand that has one.
func (p *Plan) Routes() iter.Seq[Route] {
	return func(yield func(Route) bool) {
		finder := pathfinder{Plan: p}
		for demand := range p.demands(true) {
			from, to := p.talkers(demand)
			way := finder.chosen(demand.Src, demand.Dst)[0]
			route := Route{Demand: demand, From: &p.fabric.Endpoints[from], To: &p.fabric.Endpoints[to], Label: label(way.code, p.slots[to])}
			if p.vertex[demand.Src] >= 0 {
				route.Switches = append(route.Switches, demand.Src)
			}
			for plug := range p.cables(demand.Src, way) {
				if p.vertex[plug.Far.Node] >= 0 {
					route.Switches = append(route.Switches, plug.Far.Node)
				}
			}
			if !yield(route) {
				return
			}
		}
	}
}

// talkers returns two endpoints of a demand's nodes that share a network, with IPv4 if any have it.
func (p *Plan) talkers(demand fabric.Demand) (from, to int) {
	endpoints := p.fabric.Endpoints
	hasIPv4 := func(i int) bool {
		return slices.ContainsFunc(endpoints[i].Addresses, func(a netip.Prefix) bool { return a.Addr().Is4() })
	}
	for _, i := range p.local[demand.Src] {
		for _, j := range p.local[demand.Dst] {
			if endpoints[i].Network == endpoints[j].Network {
				if from, to = i, j; hasIPv4(i) && hasIPv4(j) {
					return from, to
				}
			}
		}
	}
	return from, to
}
