package fabric_test

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
)

func prefixes(texts ...string) []netip.Prefix {
	var list []netip.Prefix
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// sample has two tenants that share a MAC and an address, and a bare-metal endpoint.
func sample() *fabric.Fabric {
	end := func(node fabric.NodeID, port fabric.Port) fabric.End {
		return fabric.End{Node: node, Port: port, Interface: fmt.Sprint("p", port)}
	}
	return &fabric.Fabric{
		Nodes:    []fabric.Node{{Name: "s"}, {Name: "h1", Role: fabric.Host}, {Name: "h2", Role: fabric.Host}},
		Links:    []fabric.Link{{A: end(1, 1), B: end(0, 1)}, {A: end(2, 1), B: end(0, 2)}},
		Networks: []fabric.Network{{Name: "red"}, {Name: "blue"}},
		Endpoints: []fabric.Endpoint{
			{Name: "a", Node: 1, Interface: "a", MAC: 1, Addresses: prefixes("10.0.0.1/24")},
			{Name: "b", Node: 2, Interface: "b", MAC: 1, Addresses: prefixes("10.0.0.1/24"), Network: 1},
			{Name: "c", Node: 0, Interface: "c", MAC: 2, Addresses: prefixes("10.0.0.2/24", "fe80::200:ff:fe00:2/64"), Port: 3, Routes: prefixes("::/0")},
		},
		Demands: []fabric.Demand{{Src: 1, Dst: 0, Load: 1}},
	}
}

func TestValidateAcceptsOverlappingTenants(t *testing.T) {
	if err := sample().Validate(); err != nil {
		t.Fatal(err)
	}
}

// refuses checks that a change to the sample is refused, and blamed on the given entry.
func refuses(t *testing.T, part fabric.Part, index int, want string, change func(*fabric.Fabric)) {
	t.Helper()
	f := sample()
	change(f)
	got, ok := errors.AsType[*fabric.InvalidError](f.Validate())
	if !ok || got.Part != part || got.Index != index || !strings.Contains(got.Reason, want) {
		t.Errorf("got %#v, want %q in entry %d of part %d", got, want, index, part)
	}
}

func TestValidateNodes(t *testing.T) {
	for _, tc := range []struct {
		want string
		node fabric.Node
	}{
		{"not allowed", fabric.Node{}},
		{"not allowed", fabric.Node{Name: "a/b"}},
		{"not allowed", fabric.Node{Name: ".."}},
		{"not allowed", fabric.Node{Name: strings.Repeat("x", 129)}},
		{"already in use", fabric.Node{Name: "h1"}},
		{"role 7", fabric.Node{Name: "x", Role: 7}},
		{"table size -1", fabric.Node{Name: "x", TableSize: -1}},
		{"only a switch", fabric.Node{Name: "x", Role: fabric.Host, TableSize: 5}},
		{"latitude NaN", fabric.Node{Name: "x", Position: &fabric.Position{Latitude: math.NaN()}}},
		{"longitude 181", fabric.Node{Name: "x", Position: &fabric.Position{Longitude: 181}}},
	} {
		refuses(t, fabric.PartNode, 3, tc.want, func(f *fabric.Fabric) { f.Nodes = append(f.Nodes, tc.node) })
	}
	refuses(t, fabric.PartNetwork, 1, "already in use", func(f *fabric.Fabric) { f.Networks[1].Name = "red" })
}

func TestValidateLinks(t *testing.T) {
	for want, change := range map[string]func(*fabric.Link){
		"there are 3 nodes":          func(l *fabric.Link) { l.A.Node = 3 },
		"on one node":                func(l *fabric.Link) { l.A.Node = 0 },
		"both ends are hosts":        func(l *fabric.Link) { l.B.Node = 1 },
		"port 0 of s":                func(l *fabric.Link) { l.B.Port = 0 },
		"port 32768 of s":            func(l *fabric.Link) { l.B.Port = fabric.MaxPort + 1 },
		"port 1 of s is already":     func(l *fabric.Link) { l.B.Port = 1 },
		"interface p1 of s":          func(l *fabric.Link) { l.B.Interface = "p1" },
		`"-x" of s is not allowed`:   func(l *fabric.Link) { l.B.Interface = "-x" },
		`"lo" of s is not allowed`:   func(l *fabric.Link) { l.B.Interface = "lo" },
		`cdef" of s is not allowed`:  func(l *fabric.Link) { l.B.Interface = "0123456789abcdef" },
		"capacity +Inf is not allow": func(l *fabric.Link) { l.Capacity = math.Inf(1) },
		"delay -1ns":                 func(l *fabric.Link) { l.Delay = -1 },
	} {
		refuses(t, fabric.PartLink, 1, want, func(f *fabric.Fabric) { change(&f.Links[1]) })
	}
}

func TestValidateEndpoints(t *testing.T) {
	for want, change := range map[string]func(*fabric.Endpoint){
		`"h1" is already in use`:          func(e *fabric.Endpoint) { e.Name = "h1" },
		"on node -1":                      func(e *fabric.Endpoint) { e.Node = -1 },
		"in network 2":                    func(e *fabric.Endpoint) { e.Network = 2 },
		"port 2 of s is already":          func(e *fabric.Endpoint) { e.Port = 2 },
		"leave the port out":              func(e *fabric.Endpoint) { e.Node = 1 },
		"interface p2 of s":               func(e *fabric.Endpoint) { e.Interface = "p2" },
		"00:00:00:00:00:00 is not":        func(e *fabric.Endpoint) { e.MAC = 0 },
		"01:00:00:00:00:00 is not":        func(e *fabric.Endpoint) { e.MAC = 1 << 40 },
		"longer than 48 bits":             func(e *fabric.Endpoint) { e.MAC = 1 << 48 },
		"00:00:00:00:00:01 belongs to a":  func(e *fabric.Endpoint) { e.MAC = 1 },
		"10.0.0.1 belongs to a":           func(e *fabric.Endpoint) { e.Addresses = prefixes("10.0.0.1/8") },
		"fe80::200:ff:fe00:1 belongs":     func(e *fabric.Endpoint) { e.Addresses = prefixes("fe80::200:ff:fe00:1/64") },
		"listed twice":                    func(e *fabric.Endpoint) { e.Addresses = prefixes("10.0.0.2/8", "10.0.0.2/24") },
		"224.0.0.1/8 is not a unicast":    func(e *fabric.Endpoint) { e.Addresses = prefixes("224.0.0.1/8") },
		"::1/128 is not a unicast":        func(e *fabric.Endpoint) { e.Addresses = prefixes("::1/128") },
		"9 addresses, and the limit is 8": func(e *fabric.Endpoint) { e.Addresses = make([]netip.Prefix, 9) },
		"9 routes, and the limit is 8":    func(e *fabric.Endpoint) { e.Routes = slices.Repeat(e.Routes, 9) },
		"write 10.1.0.0/16":               func(e *fabric.Endpoint) { e.Routes = prefixes("10.1.2.3/16") },
	} {
		refuses(t, fabric.PartEndpoint, 2, want, func(f *fabric.Fabric) { change(&f.Endpoints[2]) })
	}
	// The host has one endpoint already, so the last of these is its 257th.
	refuses(t, fabric.PartEndpoint, 258, "already has 256 endpoints", func(f *fabric.Fabric) {
		for i := range fabric.MaxEndpointsPerNode {
			name := fmt.Sprint("vm", i)
			f.Endpoints = append(f.Endpoints, fabric.Endpoint{Name: name, Node: 1, Interface: name, MAC: fabric.MAC(100 + i)})
		}
	})
}

func TestValidateDemands(t *testing.T) {
	for want, demand := range map[string]fabric.Demand{
		"there are 3 nodes": {Src: 1, Dst: 9},
		"never leaves":      {Src: 1, Dst: 1},
		"load -1":           {Src: 0, Dst: 1, Load: -1},
		"common network":    {Src: 1, Dst: 2},
		"listed twice":      {Src: 1, Dst: 0},
	} {
		refuses(t, fabric.PartDemand, 1, want, func(f *fabric.Fabric) { f.Demands = append(f.Demands, demand) })
	}
}
