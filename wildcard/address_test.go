package wildcard

import (
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

func TestEveryTerminalHasItsOwnAddress(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		f := drawFabric(t)
		addresses, width := Addresses(f)
		for id, address := range addresses {
			terminal := f.Nodes[id].Role == fabric.Host || slices.ContainsFunc(f.Endpoints, func(e fabric.Endpoint) bool { return int(e.Node) == id })
			if terminal != (address != NoAddress) || terminal && (address>>width != 0 || slices.Index(addresses, address) != id) {
				t.Fatalf("node %d of %v, in %d bits", id, addresses, width)
			}
		}
		host := slices.IndexFunc(f.Nodes, func(n fabric.Node) bool { return n.Role == fabric.Host })
		f.Endpoints = append(f.Endpoints, fabric.Endpoint{Node: fabric.NodeID(host)})
		if after, _ := Addresses(f); !slices.Equal(after, addresses) {
			t.Fatalf("an endpoint on a host turned %v into %v", addresses, after)
		}
	})
}

func TestRacksAndPodsSharePrefixesInAnyNodeOrder(t *testing.T) {
	f := testfabric.Load(t, "fattree:k=6", 0) // 3 hosts to a rack and 3 racks to a pod take 2 bits each
	moved, nodes := rand.New(rand.NewPCG(1, 0)).Perm(len(f.Nodes)), slices.Clone(f.Nodes)
	var hosts []int
	for id, node := range nodes {
		f.Nodes[moved[id]] = node
		if node.Role == fabric.Host {
			hosts = append(hosts, moved[id])
		}
	}
	for i := range f.Links {
		link := &f.Links[i]
		link.A.Node, link.B.Node = fabric.NodeID(moved[link.A.Node]), fabric.NodeID(moved[link.B.Node])
	}
	f.Endpoints = nil
	addresses, _ := Addresses(f)
	for i, a := range hosts {
		for j, b := range hosts {
			if differ := addresses[a] ^ addresses[b]; (differ < 4) != (i/3 == j/3) || (differ < 16) != (i/9 == j/9) {
				t.Fatalf("hosts %d and %d have the addresses %b and %b", i, j, addresses[a], addresses[b])
			}
		}
	}
}
