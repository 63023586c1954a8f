package energy_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tinyfib/tinyfib/energy"
	"github.com/tinyfib/tinyfib/topology"
)

// In a triangle, one link can sleep as long as another has room for the traffic that it displaces.
func Example() {
	f, _, err := topology.Parse("triangle.yaml", []byte(`
version: 1
switches: [a, b, c]
links: [[a, b, 10], [b, c, 10], [a, c, 5]]
demands: [[a, b, 7], [b, c, 7], [a, c, 2]]
`))
	if err != nil {
		log.Fatal(err)
	}
	for _, ceiling := range []float64{1, 0.8} {
		result, err := energy.Plan(context.Background(), f, f.Demands, energy.Options{Ceiling: ceiling})
		if err != nil {
			log.Fatal(err)
		}
		var asleep []string
		for i, link := range f.Links {
			if result.Asleep[2*i] {
				asleep = append(asleep, f.Nodes[link.A.Node].Name+"-"+f.Nodes[link.B.Node].Name)
			}
		}
		fmt.Printf("ceiling %.1f: asleep %v, peak utilisation %.1f\n", ceiling, asleep, result.Routed.Utilisation.Max)
	}
	// Output:
	// ceiling 1.0: asleep [a-c], peak utilisation 0.9
	// ceiling 0.8: asleep [], peak utilisation 0.7
}
