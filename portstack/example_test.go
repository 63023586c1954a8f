package portstack_test

import (
	"fmt"
	"log"

	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/topology"
)

// A route is a stack of ports in the VID. Only a switch that loads a stack, as a waypoint must, holds an entry for the flow.
func Example() {
	f, _, err := topology.Parse("line.yaml", []byte(`
version: 1
switches: [s1, s2, s3, s4]
hosts: [h1, h2]
links: [[h1, s1], [s1, s2], [s2, s3], [s3, s4], [s4, h2]]
demands: [[h1, h2], [h2, h1]]
waypoints: [{src: h2, dst: h1, via: s3}]
`))
	if err != nil {
		log.Fatal(err)
	}
	router := portstack.NewRouter(f, portstack.Options{})
	for _, d := range f.Demands {
		if err := router.Add(d); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s to %s leaves with VID %b\n", f.Nodes[d.Src].Name, f.Nodes[d.Dst].Name, router.First(d.Src, d.Dst).VID)
		for _, hop := range router.Route(d.Src, d.Dst) {
			if hop.Contact {
				fmt.Printf("  contact switch %s loads VID %b\n", f.Nodes[hop.Node].Name, router.Entries(hop.Node)[0].Out[0].VID)
			}
		}
	}
	// Output:
	// h1 to h2 leaves with VID 1101010
	// h2 to h1 leaves with VID 10
	//   contact switch s3 loads VID 101
}
