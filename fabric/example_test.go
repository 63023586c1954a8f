package fabric_test

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/tinyfib/tinyfib/fabric"
)

// A fabric is plain data whose parts refer to each other by index. Validate names the first part that does not fit.
func Example() {
	const leaf, h1, h2 fabric.NodeID = 0, 1, 2
	f := fabric.Fabric{
		Nodes: []fabric.Node{
			leaf: {Name: "leaf", Role: fabric.Switch, TableSize: 16},
			h1:   {Name: "h1", Role: fabric.Host},
			h2:   {Name: "h2", Role: fabric.Host},
		},
		Links: []fabric.Link{
			{A: fabric.End{Node: h1, Port: 1, Interface: "eth1"}, B: fabric.End{Node: leaf, Port: 1, Interface: "swp1"}},
			{A: fabric.End{Node: h2, Port: 1, Interface: "eth1"}, B: fabric.End{Node: leaf, Port: 2, Interface: "swp2"}},
		},
		Networks: []fabric.Network{{Name: "red"}},
		Endpoints: []fabric.Endpoint{
			{Name: "web", Node: h1, Interface: "tap0", MAC: 0x52_54_00_00_00_01, Addresses: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")}},
			{Name: "db", Node: h2, Interface: "tap0", MAC: 0x52_54_00_00_00_02, Addresses: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/24")}},
		},
	}
	fmt.Println(f.Validate())

	f.Endpoints[1].Addresses = f.Endpoints[0].Addresses
	if invalid, ok := errors.AsType[*fabric.InvalidError](f.Validate()); ok && invalid.Part == fabric.PartEndpoint {
		fmt.Println("at fault:", f.Endpoints[invalid.Index].Name)
		fmt.Println(invalid)
	}
	// Output:
	// <nil>
	// at fault: db
	// endpoint db: address 10.0.0.1 belongs to web, in the same network: give one of them another
}
