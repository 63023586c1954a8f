// Package testfabric makes the fabrics and demands that tests of the algorithms start from.
package testfabric

import (
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/topology"
)

// Load returns the fabric of a generator or a file, with one table size for all switches; 0 is no limit.
func Load(t testing.TB, source string, tableSize int) *fabric.Fabric {
	t.Helper()
	f, _, err := topology.Load(source)
	if err != nil {
		t.Fatal(err)
	}
	for id, node := range f.Nodes {
		if node.Role == fabric.Switch {
			f.Nodes[id].TableSize = tableSize
		}
	}
	return f
}

// Parse reads a fabric file that lacks only its version.
func Parse(t testing.TB, text string) *fabric.Fabric {
	t.Helper()
	f, _, err := topology.Parse("fabric", []byte("version: 1\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// AllPairs returns a unit demand between every two nodes that are hosts or have bare-metal endpoints.
func AllPairs(f *fabric.Fabric) (demands []fabric.Demand) {
	var terminals []fabric.NodeID
	for id := range fabric.NodeID(len(f.Nodes)) {
		if f.Nodes[id].Role == fabric.Host || slices.ContainsFunc(f.Endpoints, func(e fabric.Endpoint) bool { return e.Node == id }) {
			terminals = append(terminals, id)
		}
	}
	for _, src := range terminals {
		for _, dst := range terminals {
			if src != dst {
				demands = append(demands, fabric.Demand{Src: src, Dst: dst, Load: 1})
			}
		}
	}
	return demands
}
