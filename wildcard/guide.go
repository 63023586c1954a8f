package wildcard

import (
	"cmp"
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
	// bySource deals the sources out among the uplinks, and goes by destination elsewhere.
	bySource
	// byDestination deals the destinations out.
	byDestination
)

// guide names one shortest next hop for each flow at each node. Flows that keep to it make tables
// that compress well in whatever order they arrive, and spread evenly if their traffic is uniform.
type guide struct {
	*network
	habit habit
	// blocks deals destinations out in ranges, which prefixes can name, and not one by one.
	blocks bool
	// tier is each switch's distance from the nearest gateway. An uplink leads to a higher tier.
	tier distances
	// ticket numbers the runs of terminals that take the same uplinks. A tier reads its own digit
	// of the ticket, whose weight is the tier's stride.
	ticket, stride []int
	// turn is each arc's place among the exits at its far end. Switches that share a neighbour
	// begin to deal at different places, so that they do not all send a range the same way.
	turn    []int
	choices []arcID
}

func newGuide(n *network, prefixes bool) *guide {
	g := &guide{network: n, blocks: prefixes, turn: make([]int, len(n.arcs))}
	g.orderExits()
	for _, exits := range n.exits {
		for place, id := range exits {
			g.turn[id^1] = place
		}
	}
	g.issueTickets()
	g.chooseHabit()
	return g
}

// orderExits sorts each switch's exits from the one that leads across the widest range of addresses.
func (g *guide) orderExits() {
	// served is the range of the addresses that are nearest to a switch.
	type addressRange struct{ low, high Address }
	served := slices.Repeat([]addressRange{{NoAddress, 0}}, int(g.switches))
	union := func(a, b addressRange) addressRange { return addressRange{min(a.low, b.low), max(a.high, b.high)} }
	var gateways, order []vertex
	for id, t := range g.terminals {
		for _, v := range g.gateways(terminalID(id)) {
			served[v], gateways = union(served[v], addressRange{t.address, t.address}), append(gateways, v)
		}
	}
	g.tier, order = g.spread(gateways)
	for _, v := range order {
		for _, id := range g.exits[v] {
			if g.isUplink(id) {
				served[g.arcs[id].to] = union(served[g.arcs[id].to], served[v])
			}
		}
	}
	span := func(id arcID) int {
		both := union(served[g.arcs[id].from], served[g.arcs[id].to])
		return bits.Len32(uint32(both.low ^ both.high))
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
		g.stride, stride = append(g.stride, stride), min(stride*count, 1<<maxAddressBits)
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
func (g *guide) chooseHabit() {
	const tolerance = 1.1
	var crowding [byDestination + 1]float64
	sample := g.samplePairs()
	for habit := range byDestination + 1 {
		g.habit = habit
		crowding[habit] = g.crowding(sample)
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
			if v = g.arcs[id].to; g.isTrunk(id) {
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
	first, count, place := g.choices[0], len(g.choices), 0
	switch {
	case count == 1:
		return first
	case !g.isSwitch(v):
		place = int(p.src + p.dst) // a host's tables have no limit
	case g.habit == inOrder:
		return first
	case g.habit == bySource && g.isUplink(first):
		place = g.ticket[p.src] / g.stride[g.tier[v]]
	case g.blocks:
		place = int(p.dst)*count/len(g.terminals) + g.turn[first]
	case g.isUplink(first):
		place = g.ticket[p.dst] / g.stride[g.tier[v]]
	default:
		place = int(p.dst) + g.turn[first]
	}
	return g.choices[place%count]
}
