package portstack

import "slices"

// duty says whether a hop may be a contact.
type duty uint8

const (
	optional duty = iota
	required
	barred
)

// hop is one step of a route. The first hop of a route loads a stack without being a contact.
type hop struct {
	arc     arcID
	duty    duty
	contact bool
}

// placer chooses contact switches.
type placer struct {
	*network
	tables    tables
	placement Placement
	// cheapest is, for each hop, the best way to have a frame arrive there untagged.
	cheapest []section
}

type section struct {
	price float64
	// start is the hop that loads the stack.
	start int
}

func (p *placer) price(h hop) float64 {
	if h.duty == barred {
		return noRoom
	}
	return p.tables[p.arcs[h.arc].from].price
}

// place marks the contacts of a route that passes no switch twice, and returns their price, which is
// noRoom if there is no placement.
func (p *placer) place(route []hop) float64 {
	if p.placement == Optimal {
		return p.placeOptimally(route)
	}
	total, stack := 0.0, stack{}
	for i := 1; i < len(route); i++ {
		h := &route[i]
		var fits bool
		stack, fits = stack.extend(&p.arcs[h.arc])
		h.contact = !fits || h.duty == required || p.placement == PerHop
		if h.contact {
			total, stack = total+p.price(*h), emptyStack
		}
	}
	return total
}

// placeOptimally takes linear time, since a stack spans twelve hops at most.
func (p *placer) placeOptimally(route []hop) float64 {
	cheapest := p.cheapest[:0]
	cheapest = append(cheapest, section{})
	for end := 1; end <= len(route); end++ {
		best, vid := section{price: noRoom}, uint32(0)
		for start := end - 1; ; start-- {
			if cheapest[start].price < best.price {
				best = section{price: cheapest[start].price, start: start}
			}
			vid = p.arcs[route[start].arc].push(vid)
			if start == 0 || vid > maxVID || route[start].duty == required {
				break
			}
		}
		if end < len(route) {
			route[end].contact = false
			best.price += p.price(route[end])
		}
		cheapest = append(cheapest, best)
	}
	p.cheapest = cheapest
	for i := cheapest[len(route)].start; i > 0; i = cheapest[i].start {
		route[i].contact = true
	}
	return cheapest[len(route)].price
}

// placeOnce places a route that may pass switches twice. An entry cannot tell the passes apart, so
// where the optimum has a switch as a contact on both, each pass is barred in turn.
func (p *placer) placeOnce(route []hop) float64 {
	price := p.place(route)
	if first, _ := p.clash(route); price == noRoom || first == 0 {
		return price
	}
	// Only a long way out and back can use this up, and then the best placement so far is taken.
	budget := 1 << 10
	price = noRoom
	var best []hop
	var branch func()
	branch = func() {
		budget--
		bound := p.placeOptimally(route)
		first, second := p.clash(route)
		if bound >= price || budget < 0 {
			return
		}
		if first == 0 {
			price = bound
			best = slices.Clone(route)
			return
		}
		for _, i := range [...]int{second, first} {
			if route[i].duty == optional {
				route[i].duty = barred
				branch()
				route[i].duty = optional
			}
		}
	}
	branch()
	copy(route, best)
	return price
}

// clash returns two contacts on one switch, or zeros.
func (n *network) clash(route []hop) (first, second int) {
	for j, late := range route {
		for i := 1; late.contact && i < j; i++ {
			if route[i].contact && n.arcs[route[i].arc].from == n.arcs[late.arc].from {
				return i, j
			}
		}
	}
	return 0, 0
}
