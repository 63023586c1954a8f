package bench

import (
	"math/rand/v2"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/simulate"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/portstack"
)

// placementSpeed times optimal placement on routes between random pairs, with the taking and freeing
// of entries. Flows that are rejected take time but are not counted.
func placementSpeed(c PortstackCase) (perSecond float64) {
	const pairs, rounds = 1 << 16, 16
	tables := portstack.NewAdmission(c.Fabric, portstack.Options{Seed: c.Config.Seed}, portstack.Model{IngressFirst: c.Config.FirstContact == simulate.Ingress})
	nodes, random := simulate.Terminals(c.Fabric), rand.New(rand.NewPCG(c.Config.Seed, 0))
	var routes []portstack.Prepared
	for range pairs {
		if route, err := tables.Prepare(nodes[random.IntN(len(nodes))], nodes[random.IntN(len(nodes))]); err == nil {
			routes = append(routes, route)
		}
	}
	var held []fabric.NodeID
	placed, halfFull, began := 0, int(c.entries()/2), time.Now()
	for range rounds {
		for _, route := range routes {
			var err error
			held, err = tables.FlowOn(route, held)
			if err == nil {
				placed++
			}
			if len(held) > halfFull {
				tables.Release(held)
				held = held[:0]
			}
		}
	}
	return float64(placed) / max(time.Since(began), time.Nanosecond).Seconds()
}
