package perflow

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/portstack"
	"github.com/tinyfib/tinyfib/wildcard"
)

// links is which cables new routes avoid, and which paths an energy plan wants.
type links struct {
	// lostEnds is by arc, and the others by link.
	lostEnds, unused, down map[int]bool
	// stranded holds the flows that cross a link that is down.
	stranded  map[Pair]bool
	preferred map[Pair][]wildcard.Hop
}

func newLinks() links {
	return links{lostEnds: map[int]bool{}, unused: map[int]bool{}, down: map[int]bool{}, stranded: map[Pair]bool{}}
}

// update tells the router if a link has gone or come back, and returns what crosses one that has gone.
func (t *Traffic) update(link int) (flows []Pair, trees []portstack.TreeID, recovered bool) {
	down := t.lostEnds[2*link] || t.lostEnds[2*link+1] || t.unused[link]
	if down == t.down[link] {
		return nil, nil, false
	}
	t.down[link] = down
	crossing, trees := t.scheme.router.setLink(link, !down)
	for _, ends := range crossing {
		flows = append(flows, Pair{ends[0], ends[1]})
		t.stranded[Pair{ends[0], ends[1]}] = true
	}
	return flows, trees, !down
}

// SetPortsDown says which of a node's ports do not work. New routes avoid a cable that either end has
// lost. It returns what crosses those that have just failed, and whether any has just come back.
func (t *Traffic) SetPortsDown(node fabric.NodeID, ports []fabric.Port) (flows []Pair, trees []portstack.TreeID, recovered bool) {
	for _, plug := range t.hosts.Plugs[node] {
		t.lostEnds[plug.Arc] = slices.Contains(ports, plug.Near.Port)
		crossing, crossingTrees, back := t.update(plug.Arc / 2)
		flows, trees, recovered = append(flows, crossing...), append(trees, crossingTrees...), recovered || back
	}
	return flows, trees, recovered
}

// SetUnused names all the links that new routes are to avoid though they may work. It returns the
// trees that cross those that are new, and whether any link has just come back.
func (t *Traffic) SetUnused(unused []int) (trees []portstack.TreeID, recovered bool) {
	clear(t.unused)
	for _, link := range unused {
		t.unused[link] = true
	}
	for link := range t.hosts.Fabric.Links {
		_, crossing, back := t.update(link)
		trees = append(trees, crossing...)
		recovered = recovered || back
	}
	return trees, recovered
}

// Crossing returns the flows over some links, each once for each link.
func (t *Traffic) Crossing(links []int) (flows []Pair) {
	for _, link := range links {
		crossing, _ := t.scheme.router.setLink(link, false)
		t.scheme.router.setLink(link, !t.down[link])
		for _, ends := range crossing {
			flows = append(flows, Pair{Src: ends[0], Dst: ends[1]})
		}
	}
	return flows
}

// Prefer gives some flows the path to take if they can, in place of those given before.
func (t *Traffic) Prefer(demands []fabric.Demand, paths [][]wildcard.Hop) {
	t.preferred = make(map[Pair][]wildcard.Hop, len(demands))
	for i, demand := range demands {
		t.preferred[Pair{demand.Src, demand.Dst}] = paths[i]
	}
}

// IsMisplaced reports whether a flow crosses a link that it should not, or is off its preferred path.
func (t *Traffic) IsMisplaced(pair Pair) bool {
	path := t.preferred[pair]
	return t.stranded[pair] || path != nil && !slices.Equal(path, t.scheme.router.(wildcards).router.Path(pair.Src, pair.Dst))
}

// route tries a flow's preferred path before any other.
func (t *Traffic) route(pair Pair) error {
	if path := t.preferred[pair]; path != nil && t.scheme.router.(wildcards).router.AddOn(t.demand(pair), path) == nil {
		return nil
	}
	return t.scheme.router.add(t.demand(pair))
}

// routeAround takes the cables of each costed-out switch that it meets out of use for a moment.
func (t *Traffic) routeAround(pair Pair, costedOut func(fabric.NodeID) bool) error {
	var closed []int
	reopen := func() {
		for _, link := range closed {
			t.scheme.router.setLink(link, true)
		}
	}
	for t.route(pair) == nil {
		switches := t.Switches(pair)
		at := slices.IndexFunc(switches, costedOut)
		if at < 0 {
			reopen()
			return nil
		}
		t.scheme.router.remove(pair)
		for _, plug := range t.hosts.Plugs[switches[at]] {
			if link := plug.Arc / 2; !t.down[link] {
				closed = append(closed, link)
				t.scheme.router.setLink(link, false)
			}
		}
	}
	reopen()
	return t.route(pair)
}
