package simulate

import (
	"iter"
	"math/rand/v2"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// arrival is a new flow or group. Its receivers are valid until the next one is drawn.
type arrival struct {
	src       fabric.NodeID
	receivers []fabric.NodeID
	duration  int
}

// arrivals is a Poisson process. It has random numbers of its own, so every scheme meets the same traffic.
type arrivals struct {
	Config
	random *rand.Rand
	// next is the time of the next arrival, in slots.
	next float64
	// ranked has the nodes, and popularity their running total of weights if the traffic is skewed.
	ranked     []fabric.NodeID
	popularity []float64
	deck       []fabric.NodeID
}

func newArrivals(terminals []fabric.NodeID, c Config) *arrivals {
	a := &arrivals{Config: c, random: rand.New(rand.NewPCG(c.Seed, 0)), ranked: slices.Clone(terminals), deck: slices.Clone(terminals)}
	a.next = a.random.ExpFloat64() / c.Rate
	if c.Traffic == Skewed {
		a.random.Shuffle(len(a.ranked), func(i, j int) { a.ranked[i], a.ranked[j] = a.ranked[j], a.ranked[i] })
		total := 0.0
		for rank := range a.ranked {
			total += 1 / float64(rank+1)
			a.popularity = append(a.popularity, total)
		}
	}
	return a
}

// until yields the arrivals up to the end of a slot.
func (a *arrivals) until(slot int) iter.Seq[arrival] {
	return func(yield func(arrival) bool) {
		for a.next < float64(slot) {
			a.next += a.random.ExpFloat64() / a.Rate
			src := a.node()
			if !yield(arrival{src, a.receivers(src), a.MinDuration + a.random.IntN(a.MaxDuration-a.MinDuration+1)}) {
				return
			}
		}
	}
}

func (a *arrivals) node() fabric.NodeID {
	if a.popularity == nil {
		return a.ranked[a.random.IntN(len(a.ranked))]
	}
	rank, _ := slices.BinarySearch(a.popularity, a.random.Float64()*a.popularity[len(a.popularity)-1])
	return a.ranked[rank]
}

// receivers draws a flow's destination by the pattern, and a group's members uniformly.
func (a *arrivals) receivers(src fabric.NodeID) []fabric.NodeID {
	if a.Members == 0 {
		dst := src
		for dst == src {
			dst = a.node()
		}
		return append(a.deck[:0], dst)
	}
	for dealt := 0; dealt < a.Members; {
		if i := dealt + a.random.IntN(len(a.deck)-dealt); a.deck[i] != src {
			a.deck[dealt], a.deck[i] = a.deck[i], a.deck[dealt]
			dealt++
		}
	}
	return a.deck[:a.Members]
}
