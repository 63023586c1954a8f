package drawing

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// coordinates returns, by node, the places of the switches on a map, or nil if most are not known.
func (g graph) coordinates() []Point {
	var known []fabric.NodeID
	var longitudes []float64
	latitude, distinct := 0.0, map[fabric.Position]bool{}
	for _, node := range g.switches {
		if at := g.Nodes[node].Position; at != nil {
			known = append(known, node)
			longitudes = append(longitudes, at.Longitude)
			latitude, distinct[*at] = latitude+at.Latitude, true
		}
	}
	// A few sites with many switches each are no map either.
	if 2*len(known) <= len(g.switches) || len(distinct) < max(2, len(known)/8) {
		return nil
	}
	west, squeeze := westernmost(longitudes), max(math.Cos(latitude/float64(len(known))*math.Pi/180), 0.2)
	places, middle := make([]Point, len(g.Nodes)), Point{}
	for _, node := range known {
		at := g.Nodes[node].Position
		places[node] = Point{math.Mod(at.Longitude-west+720, 360) * squeeze, -at.Latitude}
		middle = middle.plus(places[node].times(1 / float64(len(known))))
	}
	// Each of the others goes between its neighbours.
	for _, node := range g.switches {
		if g.Nodes[node].Position == nil {
			places[node] = middle
		}
	}
	_, order := g.hops(known...)
	for range 50 {
		for _, node := range order[len(known):] {
			sum, count := Point{}, 0.0
			for _, plug := range g.plugs[node] {
				if g.isSwitch(plug.Far.Node) {
					sum = sum.plus(places[plug.Far.Node])
					count++
				}
			}
			places[node] = sum.times(1 / count)
		}
	}
	return places
}

// westernmost returns the longitude after the widest gap, so that a network across the date line stays in one piece.
func westernmost(longitudes []float64) float64 {
	slices.Sort(longitudes)
	west, widest := longitudes[0], longitudes[0]+360-longitudes[len(longitudes)-1]
	for i, longitude := range longitudes[1:] {
		if gap := longitude - longitudes[i]; gap > widest {
			west, widest = longitude, gap
		}
	}
	return west
}

const (
	// mostSprings and mostCablesWalked bound the work of forces.
	mostSprings, mostCablesWalked = 200_000, 20_000_000
	forceRounds                   = 30
)

// spring holds two nodes apart by the hops between them.
type spring struct {
	a, b   fabric.NodeID
	length float64
}

// forces returns, by node, places whose distances are near to those in hops. It relaxes one spring at a time, by
// less in each round: stress minimisation by stochastic gradient descent.
func (g graph) forces(nodes []fabric.NodeID) []Point {
	random := rand.New(rand.NewPCG(1, 1))
	springs, longest := g.springs(nodes, random), 1.0
	for _, s := range springs {
		longest = max(longest, s.length)
	}
	places := make([]Point, len(g.Nodes))
	for _, node := range nodes {
		places[node] = Point{random.Float64(), random.Float64()}
	}
	first, last := longest*longest, 0.02
	for round := range forceRounds {
		step := first * math.Pow(last/first, float64(round)/(forceRounds-1))
		random.Shuffle(len(springs), func(i, j int) { springs[i], springs[j] = springs[j], springs[i] })
		for _, s := range springs {
			apart := places[s.a].minus(places[s.b])
			if distance := apart.length(); distance > 0 {
				move := apart.times(min(step/(s.length*s.length), 1) * (distance - s.length) / distance / 2)
				places[s.a], places[s.b] = places[s.a].minus(move), places[s.b].plus(move)
			}
		}
	}
	lieFlat(nodes, places)
	return places
}

// springs has one for each pair. In a large fabric it has those of some nodes, and those of some cables.
func (g graph) springs(nodes []fabric.NodeID, random *rand.Rand) (springs []spring) {
	pivots := max(min(mostSprings/max(len(nodes), 1), mostCablesWalked/max(len(g.Links), 1)), 4)
	for _, i := range random.Perm(len(nodes))[:min(pivots, len(nodes))] {
		hops, order := g.hops(nodes[i])
		beyond := max(hops[order[len(order)-1]]+1, int(math.Sqrt(float64(len(nodes)))))
		for _, node := range nodes {
			if hops[node] == unreached {
				springs = append(springs, spring{a: nodes[i], b: node, length: float64(beyond)})
			} else if node != nodes[i] {
				springs = append(springs, spring{a: nodes[i], b: node, length: float64(hops[node])})
			}
		}
	}
	for i := 0; pivots < len(nodes) && i < len(g.Links); i += 1 + len(g.Links)/mostSprings {
		if link := g.Links[i]; g.JoinsSwitches(link) {
			springs = append(springs, spring{a: link.A.Node, b: link.B.Node, length: 1})
		}
	}
	return springs
}

// lieFlat turns the places so that they reach furthest across the page.
func lieFlat(nodes []fabric.NodeID, places []Point) {
	middle := centre(nodes, places)
	var xx, xy, yy float64
	for _, node := range nodes {
		p := places[node].minus(middle)
		xx, xy, yy = xx+p.X*p.X, xy+p.X*p.Y, yy+p.Y*p.Y
	}
	sin, cos := math.Sincos(math.Atan2(2*xy, xx-yy) / 2)
	for _, node := range nodes {
		p := places[node]
		places[node] = Point{p.X*cos + p.Y*sin, p.Y*cos - p.X*sin}
	}
}

func centre(nodes []fabric.NodeID, places []Point) (sum Point) {
	for _, node := range nodes {
		sum = sum.plus(places[node].times(1 / float64(len(nodes))))
	}
	return sum
}
