package wildcard

import (
	"cmp"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
)

// habit is a way to choose among a switch's shortest next hops. They are listed from the one that
// takes the fewest rules.
type habit uint8

const (
	// inOrder takes the first, which settles the high bits of the address before the low ones.
	inOrder habit = iota
	// bySource deals the sources out among the uplinks.
	bySource
	// byRange deals the destinations out in ranges, which takes few rules only with prefixes.
	byRange
	// byDestination deals the destinations out one by one. Above the gateways all switches deal
	// alike, so each upper switch sees only some of them.
	byDestination
	// staggered is like byDestination, but every switch begins to deal at its own place.
	staggered
)

type terminalRange struct{ first, last terminalID }

func (a terminalRange) union(b terminalRange) terminalRange {
	return terminalRange{min(a.first, b.first), max(a.last, b.last)}
}

// guide names one shortest next hop for each flow at each node. Flows that keep to it make tables
// that compress well in whatever order they arrive, and spread evenly if their traffic is uniform.
type guide struct {
	*network
	habit habit
	// tier is each switch's distance from the nearest gateway. An uplink leads to a higher tier.
	tier distances
	// served holds, for each switch, the range of the terminals that are nearest to it.
	served []terminalRange
	// ticket numbers the runs of terminals that take the same uplinks. A tier reads its own digit
	// of the ticket, whose weight is the tier's stride.
	ticket, stride []int
	// turn is each arc's place among the exits at its far end. Switches that share a neighbour
	// begin to deal at different places, so that they do not all send a range the same way.
	turn    []int
	choices []arcID
}

func newGuide(n *network, prefixes bool) *guide {
	g := &guide{network: n, turn: make([]int, len(n.arcs))}
	g.findTiers()
	g.orderExits()
	for _, exits := range n.exits {
		for place, id := range exits {
			g.turn[id^1] = place
		}
	}
	g.issueTickets()
	g.chooseHabit(prefixes)
	return g
}

func (g *guide) findTiers() {
	g.served = slices.Repeat([]terminalRange{{math.MaxInt32, -1}}, int(g.switches))
	var gateways, order []vertex
	for t := range terminalID(len(g.terminals)) {
		for _, v := range g.gateways(t) {
			g.served[v] = g.served[v].union(terminalRange{t, t})
			gateways = append(gateways, v)
		}
	}
	g.tier, order = g.spread(gateways)
	for _, v := range order {
		for _, id := range g.exits[v] {
			if to := g.arcs[id].to; g.isUplink(id) {
				g.served[to] = g.served[to].union(g.served[v])
			}
		}
	}
}

// orderExits sorts each switch's exits from the one that leads across the widest range of addresses.
func (g *guide) orderExits() {
	span := func(id arcID) int {
		both := g.served[g.arcs[id].from].union(g.served[g.arcs[id].to])
		if both.first > both.last {
			return 0
		}
		return bits.Len32(uint32(g.terminals[both.first].address ^ g.terminals[both.last].address))
	}
	for _, exits := range g.exits[:g.switches] {
		slices.SortStableFunc(exits, func(a, b arcID) int {
			return cmp.Or(cmp.Compare(span(b), span(a)), cmp.Compare(g.arcs[a].to, g.arcs[b].to))
		})
	}
}

func (g *guide) isUplink(id arcID) bool { return g.tier[g.arcs[id].to] > g.tier[g.arcs[id].from] }

func (g *guide) issueTickets() {
	uplinks := slices.Repeat([]int{1}, int(g.switches)+1) // the most of any switch, by tier
	for v, tier := range g.tier {
		count := 0
		for _, id := range g.exits[v] {
			if g.isUplink(id) {
				count++
			}
		}
		if count > 0 {
			uplinks[tier] = max(uplinks[tier], count)
		}
	}
	stride := 1
	for _, count := range uplinks {
		g.stride = append(g.stride, stride)
		stride = min(stride*count, 1<<maxAddressBits)
	}
	for first, issued := 0, 0; first < len(g.terminals); {
		rack, size := g.gateways(terminalID(first)), 1
		for first+size < len(g.terminals) && slices.Equal(rack, g.gateways(terminalID(first+size))) {
			size++
		}
		runs := min(size, uplinks[0])
		for i := range size {
			g.ticket = append(g.ticket, issued+i*runs/size)
		}
		first, issued = first+size, issued+runs
	}
}

// chooseHabit takes the first habit that spreads uniform traffic about as well as any.
func (g *guide) chooseHabit(prefixes bool) {
	const tolerance = 1.1
	var crowding [staggered + 1]float64
	sample := g.samplePairs()
	for g.habit = inOrder; g.habit <= staggered; g.habit++ {
		crowding[g.habit] = math.Inf(1)
		if prefixes || g.habit != byRange {
			crowding[g.habit] = g.crowding(sample)
		}
	}
	for g.habit = inOrder; crowding[g.habit] > tolerance*slices.Min(crowding[:]); {
		g.habit++
	}
}

// samplePairs returns all pairs of a small network, and of a large one enough to load every arc.
func (g *guide) samplePairs() []pair {
	const perArc, most = 16, 1 << 17
	count, size := len(g.terminals), min(perArc*len(g.arcs), most)
	var sample []pair
	random := rand.New(rand.NewPCG(0, 0))
	for i := range min(count*count, size) {
		if count*count > size {
			i = random.IntN(count * count)
		}
		sample = append(sample, pair{terminalID(i / count), terminalID(i % count)})
	}
	return sample
}

// crowding is the sum of the squares of the trunks' loads, which is steadier in a sample than their peak.
func (g *guide) crowding(sample []pair) (sum float64) {
	loads := make([]float64, len(g.arcs))
	for _, p := range sample {
		v, far := g.terminals[p.src].vertex, g.towards(p.dst)
		if g.nearest(v, far) == unreachable {
			continue
		}
		for !g.isSwitch(v) || far[v] > 0 {
			id := g.next(v, p, far)
			v = g.arcs[id].to
			if g.isTrunk(id) {
				sum += 2*loads[id] + 1
				loads[id]++
			}
		}
	}
	return sum
}

// next returns the step that a flow should take from v, from which its destination must be reachable.
func (g *guide) next(v vertex, p pair, far distances) arcID {
	if g.isSwitch(v) && far[v] == 0 {
		g.choices = g.deliveries(g.choices[:0], v, p.dst)
		return g.choices[0]
	}
	g.choices = g.closer(g.choices[:0], v, far)
	if len(g.choices) == 1 {
		return g.choices[0]
	}
	return g.choices[g.deal(g.choices[0], len(g.choices), p)%len(g.choices)]
}

// deal returns a flow's place among count equally short arcs, modulo count.
func (g *guide) deal(first arcID, count int, p pair) int {
	v, dst, turn := g.arcs[first].from, int(p.dst), g.turn[first]
	if !g.isSwitch(v) {
		return int(p.src) + dst // a host's tables have no limit
	}
	up, below := g.isUplink(first), g.served[g.arcs[first].to]
	switch {
	case g.habit == inOrder:
		return 0
	case g.isUplink(first^1) && below.first <= p.dst && p.dst <= below.last:
		// The choices lead down to the same terminals, so those are what must be dealt out.
		return int(p.dst-below.first)*count/int(below.last-below.first+1) + turn
	case g.habit == bySource && up:
		return g.ticket[p.src] / g.stride[g.tier[v]]
	case g.habit <= byRange:
		return dst*count/len(g.terminals) + turn
	case g.habit == byDestination && up && g.tier[v] > 0:
		return dst / (g.stride[g.tier[v]] / g.stride[1])
	}
	return dst + turn
}
