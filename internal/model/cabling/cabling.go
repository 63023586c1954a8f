// Package cabling indexes a fabric's links by the ports that they plug into.
package cabling

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Plug is a cable as one of its nodes sees it.
type Plug struct {
	Near, Far fabric.End
	// Arc numbers the direction from Near to Far: twice the link's index, plus one from B to A.
	Arc int
}

// Index holds each node's plugs in the order of their ports.
type Index [][]Plug

// New indexes the links of f.
func New(f *fabric.Fabric) Index {
	index := make(Index, len(f.Nodes))
	for i, link := range f.Links {
		index[link.A.Node] = append(index[link.A.Node], Plug{Near: link.A, Far: link.B, Arc: 2 * i})
		index[link.B.Node] = append(index[link.B.Node], Plug{Near: link.B, Far: link.A, Arc: 2*i + 1})
	}
	for _, plugs := range index {
		slices.SortFunc(plugs, func(a, b Plug) int { return cmp.Compare(a.Near.Port, b.Near.Port) })
	}
	return index
}

// Without returns the index with some links left out.
func (x Index) Without(links []int) Index {
	if len(links) == 0 {
		return x
	}
	gone := map[int]bool{}
	for _, link := range links {
		gone[link] = true
	}
	kept := make(Index, len(x))
	for node, plugs := range x {
		kept[node] = slices.DeleteFunc(slices.Clone(plugs), func(plug Plug) bool { return gone[plug.Arc/2] })
	}
	return kept
}

// At returns the cable in a port, or nil.
func (x Index) At(node fabric.NodeID, port fabric.Port) *Plug {
	plugs := x[node]
	if i := int(port) - 1; i >= 0 && i < len(plugs) && plugs[i].Near.Port == port {
		return &plugs[i] // ports are mostly numbered without gaps
	}
	if i, ok := slices.BinarySearchFunc(plugs, port, func(p Plug, port fabric.Port) int { return cmp.Compare(p.Near.Port, port) }); ok {
		return &plugs[i]
	}
	return nil
}
