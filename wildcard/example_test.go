package wildcard_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/topology"
	"github.com/tinyfib/tinyfib/wildcard"
)

// With tables of 12 rules, compression makes room for a flow between every two hosts of a fat tree.
func Example() {
	f, _, err := topology.Load("fattree:k=4")
	if err != nil {
		log.Fatal(err)
	}
	var hosts []fabric.NodeID
	for id, node := range f.Nodes {
		if node.Role == fabric.Host {
			hosts = append(hosts, fabric.NodeID(id))
		} else {
			f.Nodes[id].TableSize = 12
		}
	}
	var demands []fabric.Demand
	for _, src := range hosts {
		for _, dst := range hosts {
			if src != dst {
				demands = append(demands, fabric.Demand{Src: src, Dst: dst, Load: 1})
			}
		}
	}

	fit := func(opt wildcard.Options) bool {
		refused, err := wildcard.NewRouter(f, opt).AddAll(context.Background(), demands, nil)
		if err != nil {
			log.Fatal(err)
		}
		return len(refused) == 0
	}
	fmt.Println(len(demands), "flows")
	fmt.Println("they fit as exact rules:", fit(wildcard.Options{When: wildcard.Never}))
	fmt.Println("they fit compressed:", fit(wildcard.Options{}))
	// Output:
	// 240 flows
	// they fit as exact rules: false
	// they fit compressed: true
}
