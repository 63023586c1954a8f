package code

import (
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// cabling is a network under construction.
type cabling struct {
	hosts  []int
	cables [][2]int
}

func (c *cabling) addSwitches(n, hosts int) []int {
	var added []int
	for range n {
		added = append(added, len(c.hosts))
		c.hosts = append(c.hosts, hosts)
	}
	return added
}

// mesh cables every lower switch to every upper one.
func (c *cabling) mesh(lower, upper []int, parallel int) {
	for _, a := range lower {
		for _, b := range upper {
			c.cables = append(c.cables, slices.Repeat([][2]int{{a, b}}, parallel)...)
		}
	}
}

func (c *cabling) cut(cable int) { c.cables = slices.Delete(c.cables, cable, cable+1) }

// graph numbers the switches and their ports in an order that follows from the seed.
func (c *cabling) graph(seed uint64) Graph {
	random := rand.New(rand.NewPCG(seed, 1))
	n := len(c.hosts)
	g := Graph{Arcs: make([][]Arc, n), Exits: make([][]fabric.Port, n)}
	number := random.Perm(n)
	next := func(s int) fabric.Port { return fabric.Port(g.ports(int32(s)) + 1) }
	for s, hosts := range c.hosts {
		for range hosts {
			g.Exits[number[s]] = append(g.Exits[number[s]], next(number[s]))
		}
	}
	for _, i := range random.Perm(len(c.cables)) {
		a, b := number[c.cables[i][0]], number[c.cables[i][1]]
		g.Arcs[a] = append(g.Arcs[a], Arc{Port: next(a), To: int32(b)})
		g.Arcs[b] = append(g.Arcs[b], Arc{Port: next(b), To: int32(a)})
	}
	return g
}

// tier says how a block of a Clos network is made from those of the tier below.
type tier struct {
	// blocks gives the number of smaller blocks; it is asked anew for each block.
	blocks func() int
	// uplinks is the number of parents of a switch below, each on parallel cables.
	uplinks, parallel int
}

func fixed(n int) func() int { return func() int { return n } }

// addBlock builds a block and returns its top switches.
func (c *cabling) addBlock(hosts int, tiers []tier) []int {
	if len(tiers) == 0 {
		return c.addSwitches(1, hosts)
	}
	top := tiers[len(tiers)-1]
	var planes [][]int
	for range top.blocks() {
		for plane, s := range c.addBlock(hosts, tiers[:len(tiers)-1]) {
			if plane == len(planes) {
				planes = append(planes, c.addSwitches(top.uplinks, 0))
			}
			c.mesh([]int{s}, planes[plane], top.parallel)
		}
	}
	return slices.Concat(planes...)
}

func clos(hosts int, tiers ...tier) *cabling {
	c := &cabling{}
	c.addBlock(hosts, tiers)
	return c
}

func fatTree(k int) *cabling {
	return clos(k/2, tier{fixed(k / 2), k / 2, 1}, tier{fixed(k), k / 2, 1})
}

func leafSpine(leaves, spines int) *cabling { return clos(2, tier{fixed(leaves), spines, 1}) }

func vl2(pods, torsPerPod, intermediates int) *cabling {
	c := &cabling{}
	top := c.addSwitches(intermediates, 0)
	for range pods {
		c.mesh(c.addBlock(3, []tier{{fixed(torsPerPod), 2, 1}}), top, 1)
	}
	return c
}

func torus(side int) *cabling {
	c := &cabling{}
	for _, s := range c.addSwitches(side*side, 1) {
		c.cables = append(c.cables, [2]int{s, s/side*side + (s+1)%side}, [2]int{s, (s + side) % (side * side)})
	}
	return c
}
