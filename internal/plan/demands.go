package plan

import (
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
)

// maxListedDemands bounds the one case in which all pairs are listed.
const maxListedDemands = 2_000_000

// ListDemands spells out the unit demands of a fabric that lists none, so that they can be placed by
// load and held against capacities.
func ListDemands(f *fabric.Fabric) error {
	if len(f.Demands) > 0 {
		return nil
	}
	nodes := make([][]fabric.NodeID, len(f.Networks))
	present := map[[2]int32]bool{}
	for _, endpoint := range f.Endpoints {
		if key := [2]int32{int32(endpoint.Network), int32(endpoint.Node)}; !present[key] {
			present[key], nodes[endpoint.Network] = true, append(nodes[endpoint.Network], endpoint.Node)
		}
	}
	pairs := 0
	for _, members := range nodes {
		pairs += len(members) * (len(members) - 1)
	}
	if pairs > maxListedDemands {
		return fmt.Errorf("all pairs are %d demands, and at most %d can be held against a capacity: give --demands a file", pairs, maxListedDemands)
	}
	listed := map[fabric.Demand]bool{}
	for _, members := range nodes {
		for _, src := range members {
			for _, dst := range members {
				if demand := (fabric.Demand{Src: src, Dst: dst, Load: 1}); src != dst && !listed[demand] {
					listed[demand], f.Demands = true, append(f.Demands, demand)
				}
			}
		}
	}
	return nil
}
