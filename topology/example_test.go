package topology_test

import (
	"fmt"
	"log"

	"github.com/tinyfib/tinyfib/topology"
)

// Parse fills in the ports, MACs and network that a fabric file leaves out, and Format spells them out.
func Example() {
	f, _, err := topology.Parse("small.yaml", []byte(`
version: 1
switches: [leaf]
hosts: [h1, h2]
links: [[h1, leaf], [h2, "leaf:7"]]
endpoints:
  - {name: web, host: h1, addresses: [10.0.0.1/24]}
  - {name: db, host: h2, addresses: [10.0.0.2/24]}
`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s", topology.Format(f))
	// Output:
	// version: 1
	//
	// switches:
	//   - leaf
	//
	// hosts:
	//   - h1
	//   - h2
	//
	// links:
	//   - [h1:1, leaf:1]
	//   - [h2:1, leaf:7]
	//
	// networks:
	//   - default
	//
	// endpoints:
	//   - {name: web, host: h1, mac: "52:54:4b:5e:57:f6", addresses: [10.0.0.1/24]}
	//   - {name: db, host: h2, mac: "52:54:7b:dc:25:d1", addresses: [10.0.0.2/24]}
}

func ExampleLoad() {
	f, _, err := topology.Load("fattree:k=4")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(f.Nodes), "nodes,", len(f.Links), "links,", len(f.Endpoints), "endpoints")
	// Output:
	// 36 nodes, 48 links, 16 endpoints
}
