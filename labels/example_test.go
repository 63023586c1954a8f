package labels_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/labels"
	"github.com/tinyfib/tinyfib/topology"
)

// A switch of a fat tree needs a rule for each of its four ports, and one that floods.
func Example() {
	ctx := context.Background()
	f, _, err := topology.Load("fattree:k=4")
	if err != nil {
		log.Fatal(err)
	}
	plan, err := labels.Assign(ctx, f, labels.Options{}, nil)
	if err != nil {
		log.Fatal(err)
	}
	const peerings = 1000
	if err := plan.Verify(ctx, peerings, func(float64) {}); err != nil {
		log.Fatal(err)
	}
	most := 0
	for id, node := range f.Nodes {
		if node.Role == fabric.Switch {
			most = max(most, len(plan.Table(fabric.NodeID(id))))
		}
	}
	fmt.Println(len(f.Endpoints), "endpoints, and at most", most, "rules in a switch")
	// Output: 16 endpoints, and at most 5 rules in a switch
}
