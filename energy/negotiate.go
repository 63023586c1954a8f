package energy

const (
	// crowding is the weight of an overloaded arc, which outweighs any detour.
	crowding = 1024
	// intrusion is the share of it that a flow pays for the least overload.
	intrusion = 1.0 / 16
)

// negotiator is the state of rip-up and reroute. Arcs may be overloaded on the way, at a price that
// rises with every round in which they are, until the flows that have another way take it.
type negotiator struct {
	// strain counts the rounds in which an arc was overloaded.
	strain []float64
	// toll steers flows off the ports that fill a table.
	toll   []float64
	weight []float64
	marked []bool
	// least is the lightest load of the group whose tree was grown last. packed marks the arcs that
	// had no room for it then.
	least  float64
	packed []bool
	// spread is the weight of an arc that is as busy as the busiest. At 0, flows keep together.
	spread float64
	// proved is set if the last failure came with a proof, whose prices are strain.
	proved bool
}

func newNegotiator(n *network) negotiator {
	count := len(n.arcs)
	return negotiator{
		strain: make([]float64, count), toll: make([]float64, count), weight: make([]float64, count), marked: make([]bool, count), packed: make([]bool, count),
	}
}

// negotiate changes the routing to suit the awake arcs, and reports whether all limits then hold. It
// gives up when maxIdleRounds have passed without a new low in overload.
func (p *problem) negotiate(maxIdleRounds int) bool {
	n := &p.negotiator
	clear(n.strain)
	clear(n.toll)
	n.proved = false
	if !p.rerouteBroken() {
		return false
	}
	const progress = 0.98
	maxRounds := 8 * maxIdleRounds
	leastOverload, leastTables := infinity, noLimit
	for round, idle := 0, 0; ; round, idle = round+1, idle+1 {
		p.tidy()
		overload := p.strainOverloaded()
		var full []vertex
		if overload > 0 {
			if overload < progress*leastOverload {
				leastOverload, idle = overload, 0
			}
			n.proved = round&(round-1) == 0 && p.disproves(n.strain)
			if n.proved {
				return false
			}
		} else {
			full = p.overfull()
			if len(full) == 0 {
				return true
			}
			if len(full) < leastTables {
				leastTables, idle = len(full), 0
			}
		}
		if idle >= maxIdleRounds || round >= maxRounds || p.spent() {
			return false
		}
		if overload > 0 {
			p.relieve()
		} else {
			p.raiseTolls(full)
		}
	}
}

func (p *problem) strainOverloaded() (overload float64) {
	p.steps += int64(len(p.load))
	for a, load := range p.load {
		if excess := load - p.arcs[a].limit; excess > 0 {
			overload += excess
			p.negotiator.strain[a]++
		}
	}
	return overload
}

// disproves reports whether these prices show that no routing fits the awake arcs, even one that
// splits flows: the cheapest paths would cost more than all the capacity is worth.
func (p *problem) disproves(prices []float64) bool {
	worth, cost := 0.0, 0.0
	for a, price := range prices {
		if price > 0 && p.awake[a] {
			worth += price * p.arcs[a].limit
		}
	}
	p.steps += int64(len(p.flows) + len(prices))
	for i, g := range p.groups {
		if i == 0 || g.to != p.groups[i-1].to {
			p.growTree(g.to, prices)
		}
		for _, f := range p.flows[g.first:g.end] {
			cost += f.load * p.finder.cost[f.from]
		}
		if cost > worth {
			return true
		}
	}
	return false
}
