package level0

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// kind is the nodes that have the same networks and are cabled to the same components.
type kind struct {
	nodes      []fabric.NodeID
	components []fabric.NodeID
	// partners are the kinds that share a network with this one, itself included.
	partners []*kind
}

func (k *kind) reaches(other *kind) bool {
	return slices.ContainsFunc(k.components, func(c fabric.NodeID) bool { return slices.Contains(other.components, c) })
}

// kinds lets all pairs be counted without being listed.
func (l *Layout) kinds() (kinds []*kind) {
	byKey := map[string]*kind{}
	byNetwork := make([][]*kind, len(l.Fabric.Networks))
	for id := range l.Fabric.Nodes {
		node := fabric.NodeID(id)
		networks, components := l.networks[node], l.componentsAt(node)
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
		for _, network := range l.networks[k.nodes[0]] {
			for _, other := range byNetwork[network] {
				if !seen[other] {
					seen[other], k.partners = true, append(k.partners, other)
				}
			}
		}
	}
	return kinds
}

// Pairs yields a demand for each ordered pair of nodes that share a network, and that cables join or,
// if cabled is false, do not join.
func (l *Layout) Pairs(cabled bool, load float64) iter.Seq[fabric.Demand] {
	return func(yield func(fabric.Demand) bool) {
		for _, k := range l.kinds() {
			partners := slices.DeleteFunc(slices.Clone(k.partners), func(other *kind) bool { return k.reaches(other) != cabled })
			for _, src := range k.nodes {
				for _, other := range partners {
					for _, dst := range other.nodes {
						if src != dst && !yield(fabric.Demand{Src: src, Dst: dst, Load: load}) {
							return
						}
					}
				}
			}
		}
	}
}

// CountPairs counts the pairs that share a network, and those of them that cables join.
func (l *Layout) CountPairs() (all, cabled int) {
	for _, k := range l.kinds() {
		for _, other := range k.partners {
			pairs := len(k.nodes) * len(other.nodes)
			if other == k {
				pairs -= len(k.nodes)
			}
			all += pairs
			if k.reaches(other) {
				cabled += pairs
			}
		}
	}
	return all, cabled
}

// maxListed bounds the demands that are spelt out.
const maxListed = 4_000_000

// ListDemands returns the fabric's demands, or else one of the given load for every pair.
func (l *Layout) ListDemands(load float64) ([]fabric.Demand, error) {
	if len(l.Fabric.Demands) > 0 {
		return l.Fabric.Demands, nil
	}
	all, _ := l.CountPairs()
	if all > maxListed {
		return nil, fmt.Errorf("%w: all pairs are %d demands, and at most %d can be routed one by one: give --demands a file", ErrImpossible, all, maxListed)
	}
	return slices.AppendSeq(slices.AppendSeq(make([]fabric.Demand, 0, all), l.Pairs(true, load)), l.Pairs(false, load)), nil
}

// SameDemands reports whether [Layout.ListDemands] gives the same for two layouts.
func (l *Layout) SameDemands(other *Layout) bool {
	mine, err1 := l.ListDemands(1)
	theirs, err2 := other.ListDemands(1)
	return err1 == nil && err2 == nil && slices.Equal(mine, theirs)
}

// Lack is why a demand has no route.
type Lack string

// The lacks.
const (
	Unreachable Lack = "unreachable"
	NoCapacity  Lack = "capacity"
	NoTableRoom Lack = "table_size"
)

// Route is the way of one demand, shown by two endpoints of its nodes that share a network.
type Route struct {
	fabric.Demand
	From, To *fabric.Endpoint
	// SrcMAC and DstMAC are on the frames from From to To as they leave their node.
	SrcMAC, DstMAC fabric.MAC
	Switches       []fabric.NodeID
	// VID is that of their tag, or 0.
	VID uint16
}

// Route completes the route of a demand whose frames go to one code. If they are routed by flow,
// source is the code that they come from.
func (p *Plan) Route(demand fabric.Demand, source *uint64, destination uint64, switches []fabric.NodeID) Route {
	from, to := p.talkers(demand)
	route := Route{demand, &p.Fabric.Endpoints[from], &p.Fabric.Endpoints[to], p.Fabric.Endpoints[from].MAC, Label(destination, p.slots[to]), switches, 0}
	if source != nil {
		route.SrcMAC = Label(*source, p.slots[from])
	}
	return route
}

// talkers returns two endpoints of a demand's nodes that share a network, with IPv4 if any have it.
func (p *Plan) talkers(demand fabric.Demand) (from, to int) {
	endpoints := p.Fabric.Endpoints
	hasIPv4 := func(i int) bool {
		return slices.ContainsFunc(endpoints[i].Addresses, func(a netip.Prefix) bool { return a.Addr().Is4() })
	}
	for _, i := range p.local[demand.Src] {
		for _, j := range p.local[demand.Dst] {
			if endpoints[i].Network == endpoints[j].Network {
				from, to = i, j
				if hasIPv4(i) && hasIPv4(j) {
					return from, to
				}
			}
		}
	}
	return from, to
}
