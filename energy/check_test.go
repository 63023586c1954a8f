package energy

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/wildcard"
)

// checker judges results from the fabric alone, and shares no code with the planner.
type checker struct {
	*fabric.Fabric
	demands []fabric.Demand
	opt     Options
}

const noFailure = -1

func (c checker) ends(arc int) (near, far fabric.End) {
	if l := c.Links[arc/2]; arc%2 == 1 {
		return l.B, l.A
	}
	return c.Links[arc/2].A, c.Links[arc/2].B
}

func (c checker) isSwitch(id fabric.NodeID) bool { return c.Nodes[id].Role == fabric.Switch }

func (c checker) isTrunk(arc int) bool {
	near, far := c.ends(arc)
	return c.isSwitch(near.Node) && c.isSwitch(far.Node)
}

func (c checker) allOn() []bool { return make([]bool, 2*len(c.Links)) }

// trunksFrom returns the fewest links between switches to each node that can be reached.
func (c checker) trunksFrom(src fabric.NodeID, asleep []bool, failed int) map[fabric.NodeID]int {
	far := map[fabric.NodeID]int{src: 0}
	for changed := true; changed; {
		changed = false
		for arc := range asleep {
			from, to := c.ends(arc)
			count, ok := far[from.Node]
			if !ok || asleep[arc] || arc/2 == failed || from.Node != src && !c.isSwitch(from.Node) {
				continue
			}
			if c.isTrunk(arc) {
				count++
			}
			if known, ok := far[to.Node]; !ok || count < known {
				far[to.Node], changed = count, true
			}
		}
	}
	return far
}

// connectivity checks that the pairs which matter are connected wherever the whole network's are.
func (c checker) connectivity(asleep []bool, survive bool) error {
	wanted := map[fabric.NodeID][]fabric.NodeID{}
	for _, d := range c.demands {
		wanted[d.Src] = append(wanted[d.Src], d.Dst)
	}
	if !c.opt.Arcs {
		var serving []fabric.NodeID
		for arc := range asleep {
			if near, far := c.ends(arc); !c.isSwitch(far.Node) {
				serving = append(serving, near.Node)
			}
		}
		for _, e := range c.Endpoints {
			if c.isSwitch(e.Node) {
				serving = append(serving, e.Node)
			}
		}
		for _, sw := range serving {
			wanted[sw] = append(wanted[sw], serving...)
		}
	}
	for failed := noFailure; failed == noFailure || survive && failed < len(c.Links); failed++ {
		for src, dsts := range wanted {
			whole, left := c.trunksFrom(src, c.allOn(), failed), c.trunksFrom(src, asleep, failed)
			for _, dst := range dsts {
				_, could := whole[dst]
				if _, can := left[dst]; could && !can {
					return fmt.Errorf("node %d is cut off from node %d when link %d fails", dst, src, failed)
				}
			}
		}
	}
	return nil
}

// walk returns the arcs of a path, which must lead to the destination.
func (c checker) walk(d fabric.Demand, path []wildcard.Hop) (arcs []int, err error) {
	at := d.Src
	for i, hop := range path {
		if hop.Node != at || i > 0 && !c.isSwitch(at) || slices.ContainsFunc(path[:i], func(h wildcard.Hop) bool { return h.Node == at }) {
			return nil, errors.New("it jumps, loops or passes through a host")
		}
		for arc := range 2 * len(c.Links) {
			if near, far := c.ends(arc); near.Node == hop.Node && near.Port == hop.Port {
				arcs = append(arcs, arc)
				at = far.Node
			}
		}
	}
	if at != d.Dst || c.isSwitch(at) != (path[len(path)-1].Port == fabric.LocalPort) {
		return nil, errors.New("it does not arrive")
	}
	return arcs, nil
}

// limits checks one demand's path, and returns its stretch. Delays must be given, not implied.
func (c checker) limits(d fabric.Demand, arcs []int, asleep []bool, from func(fabric.NodeID, bool) map[fabric.NodeID]int) (float64, error) {
	trunks, delay := 0, time.Duration(0)
	for _, arc := range arcs {
		if asleep[arc] {
			return 0, fmt.Errorf("arc %d sleeps", arc)
		}
		delay += c.Links[arc/2].Delay
		if c.isTrunk(arc) {
			trunks++
		}
	}
	stretch := float64(max(1, trunks)) / float64(max(1, from(d.Src, true)[d.Dst]))
	if c.opt.MaxStretch > 0 && stretch > c.opt.MaxStretch || c.opt.MaxDelay > 0 && delay > c.opt.MaxDelay {
		return 0, fmt.Errorf("it has the stretch %v and takes %v", stretch, delay)
	}
	if c.opt.ShortestOnly && trunks != from(d.Src, false)[d.Dst] {
		return 0, errors.New("it is not a shortest one")
	}
	return stretch, nil
}

// distances remembers the distances from each source, with all links on or not.
func (c checker) distances(asleep []bool) func(fabric.NodeID, bool) map[fabric.NodeID]int {
	known := map[bool]map[fabric.NodeID]map[fabric.NodeID]int{true: {}, false: {}}
	return func(src fabric.NodeID, allOn bool) map[fabric.NodeID]int {
		if known[allOn][src] == nil {
			known[allOn][src] = c.trunksFrom(src, map[bool][]bool{true: c.allOn(), false: asleep}[allOn], noFailure)
		}
		return known[allOn][src]
	}
}

func (c checker) overloads(arc int, load float64) bool {
	limit := c.Links[arc/2].Capacity
	if c.opt.Ceiling > 0 {
		limit *= c.opt.Ceiling
	}
	return limit > 0 && load > limit*(1+1e-9)
}

func (c checker) check(r Result) error {
	loads, from := make([]float64, 2*len(c.Links)), c.distances(r.Asleep)
	awake, stretch, utilisation := 0, 0.0, 0.0
	for i, d := range c.demands {
		arcs, err := c.walk(d, r.Paths[i])
		own, broken := c.limits(d, arcs, r.Asleep, from)
		if err := errors.Join(err, broken); err != nil {
			return fmt.Errorf("the path %v of %v: %w", r.Paths[i], d, err)
		}
		stretch = max(stretch, own)
		for _, arc := range arcs {
			loads[arc] += d.Load
		}
	}
	for arc, load := range loads {
		if c.overloads(arc, load) || r.Asleep[arc] && !c.isTrunk(arc) || !c.opt.Arcs && r.Asleep[arc] != r.Asleep[arc^1] {
			return fmt.Errorf("arc %d carries %v, and asleep is %v", arc, load, r.Asleep[arc])
		}
		if c.isTrunk(arc) && !r.Asleep[arc] {
			awake++
			if c.Links[arc/2].Capacity > 0 {
				utilisation = max(utilisation, load/c.Links[arc/2].Capacity)
			}
		}
	}
	if m := r.Routed; m.AwakeArcs != awake || m.Stretch.Max != stretch || math.Abs(m.Utilisation.Max-utilisation) > 1e-9 ||
		r.Bound > awake || r.Optimal != (r.Bound == awake) {
		return fmt.Errorf("%d arcs are awake, at a stretch of %v and a utilisation of %v, but the result has %+v and the bound %d", awake, stretch, utilisation, m, r.Bound)
	}
	return errors.Join(c.connectivity(r.Asleep, c.opt.Survive), c.tables(r))
}

// tables loads the paths into a router with another seed, and reads them back from its rules.
func (c checker) tables(r Result) error {
	if c.opt.ShortestOnly {
		return nil
	}
	opt := wildcard.Options{Method: c.opt.Compressor, NoPrefixes: c.opt.NoPrefixes, Reserved: c.opt.Reserved, Seed: c.opt.Seed + 1}
	if c.opt.NoCompression {
		opt.When = wildcard.Never
	}
	router := wildcard.NewRouter(c.Fabric, opt)
	if err := router.AddAllOn(context.Background(), c.demands, r.Paths); err != nil {
		return err
	}
	for i, d := range c.demands {
		if path := router.Path(d.Src, d.Dst); !slices.Equal(path, r.Paths[i]) {
			return fmt.Errorf("the tables send %v by %v, not %v", d, path, r.Paths[i])
		}
	}
	for id := range fabric.NodeID(len(c.Nodes)) {
		if rules := len(router.Table(id)); rules > c.room(id) {
			return fmt.Errorf("switch %d has %d rules", id, rules)
		}
	}
	return nil
}

func (c checker) room(id fabric.NodeID) int {
	size := c.Nodes[id].TableSize
	switch {
	case size == 0 || c.opt.ShortestOnly:
		return math.MaxInt
	case c.opt.Reserved != nil:
		return size - c.opt.Reserved(id)
	}
	return size
}
