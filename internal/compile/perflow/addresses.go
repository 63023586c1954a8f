package perflow

import (
	"math/bits"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
	"github.com/tinyfib/tinyfib/wildcard"
)

// addressing gives nodes their codes.
type addressing struct {
	layout    *level0.Layout
	addresses []wildcard.Address
	width     int
	exact     wildcard.Address
	// added covers the bits by which addresses have grown since the plan before.
	added wildcard.Address
	nodes map[uint64]fabric.NodeID
}

// newAddressing lets nodes keep the addresses that they had, so that their labels and their flows stay as
// they are, and puts new nodes near their neighbours. If most are new, it lays all out afresh.
func newAddressing(layout *level0.Layout, past level0.Addresses) *addressing {
	a := &addressing{layout: layout, nodes: map[uint64]fabric.NodeID{}}
	a.addresses, a.width = wildcard.Addresses(layout.Fabric)
	var kept, added []fabric.NodeID
	for node, address := range a.addresses {
		if _, known := past.ByNode[layout.Fabric.Nodes[node].Name]; address != wildcard.NoAddress && known {
			kept = append(kept, fabric.NodeID(node))
		} else if address != wildcard.NoAddress {
			added = append(added, fabric.NodeID(node))
		}
	}
	if len(kept) <= len(added) {
		for _, node := range append(kept, added...) {
			a.nodes[a.code(node)] = node
		}
	} else {
		a.width = max(past.Width, bits.Len(uint(len(kept)+len(added)-1)))
		a.added = 1<<a.width - 1<<past.Width
		for _, node := range kept {
			a.give(node, wildcard.Address(past.ByNode[layout.Fabric.Nodes[node].Name]))
		}
		for _, node := range added {
			a.give(node, a.freeNear(node))
		}
	}
	a.exact = 1<<a.width - 1
	return a
}

func (a *addressing) give(node fabric.NodeID, address wildcard.Address) {
	a.addresses[node], a.nodes[uint64(address)] = address, node
}

// freeNear returns the free address that shares the longest prefix with that of a node on the same switch.
func (a *addressing) freeNear(node fabric.NodeID) wildcard.Address {
	var near uint64
	for _, up := range a.layout.Uplinks[node] {
		for _, plug := range a.layout.Plugs[up.Switch] {
			if other, given := a.nodes[a.code(plug.Far.Node)]; given && other == plug.Far.Node {
				near = a.code(other)
			}
		}
	}
	for distance := uint64(0); ; distance++ {
		if _, taken := a.nodes[near^distance]; !taken {
			return wildcard.Address(near ^ distance)
		}
	}
}

func (a *addressing) code(node fabric.NodeID) uint64 { return uint64(a.addresses[node]) }

func (a *addressing) history() level0.Addresses {
	history := level0.Addresses{Width: a.width, ByNode: map[string]uint32{}}
	for address, node := range a.nodes {
		history.ByNode[a.layout.Fabric.Nodes[node].Name] = uint32(address)
	}
	return history
}
