package guest

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Validate is [fabric.Fabric.Validate] for a fabric that was valid before the endpoint at an index was
// added or changed. It looks only at what that endpoint could clash with, and at no demands.
func Validate(f *fabric.Fabric, index int, neighbours []int) error {
	e := &f.Endpoints[index]
	near, networks := fabric.Fabric{Nodes: f.Nodes}, map[fabric.NetworkID]fabric.NetworkID{}
	add := func(other fabric.Endpoint) {
		if _, known := networks[other.Network]; !known {
			networks[other.Network] = fabric.NetworkID(len(networks))
			near.Networks = append(near.Networks, f.Networks[other.Network])
		}
		other.Network = networks[other.Network]
		near.Endpoints = append(near.Endpoints, other)
	}
	for _, i := range slices.Compact(slices.Sorted(slices.Values(neighbours))) {
		if i != index {
			add(f.Endpoints[i])
		}
	}
	add(*e) // of two that clash, the later one gets the blame
	for _, link := range f.Links {
		if slices.Contains([]fabric.NodeID{link.A.Node, link.B.Node}, e.Node) {
			near.Links = append(near.Links, link)
		}
	}
	return near.Validate()
}
