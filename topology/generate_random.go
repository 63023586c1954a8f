package topology

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// randomGraph builds a connected graph without parallel links: a random tree, then random pairs.
func randomGraph(d *draft, args arguments) error {
	n, links := args["switches"], args["links"]
	if err := checkSize(2*float64(n), float64(n)+float64(links)); err != nil {
		return err
	}
	if most := n * (n - 1) / 2; links < n-1 || links > most {
		return fmt.Errorf("links must be from %d, to connect all switches, to %d, which joins every two", n-1, most)
	}
	seed, given := args["seed"]
	if !given {
		seed = 1
	}
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	chosen := make(map[[2]int]bool, links)
	pairs := make([][2]int, 0, links)
	add := func(a, b int) {
		if pair := [2]int{min(a, b), max(a, b)}; a != b && !chosen[pair] {
			chosen[pair] = true
			pairs = append(pairs, pair)
		}
	}
	order := random.Perm(n)
	for i := 1; i < n; i++ {
		add(order[i], order[random.IntN(i)])
	}
	// Even a complete graph takes only about links·ln(links) draws.
	for len(pairs) < links {
		add(random.IntN(n), random.IntN(n))
	}
	slices.SortFunc(pairs, func(p, q [2]int) int { return slices.Compare(p[:], q[:]) })

	switches := d.addNumbered("s", fabric.Switch, n)
	d.addRacks(switches, 1)
	for _, pair := range pairs {
		d.connect(switches[pair[0]], switches[pair[1]])
	}
	return nil
}
