package code

// unreached is the distance of a switch in another component.
const unreached = -2

// search is a breadth-first search that keeps its memory between runs.
type search struct {
	g Graph
	// dist is each switch's distance from the nearest root.
	dist []int32
	// order lists the switches that were reached, the nearest first.
	order []int32

	onPath []bool
	paths  []int
}

func newSearch(g Graph) *search {
	n := len(g.Arcs)
	return &search{g: g, dist: make([]int32, n), onPath: make([]bool, n), paths: make([]int, n)}
}

// Distances counts the cables from one switch to each other. It gives a negative number for none.
func (g Graph) Distances(from int32) []int32 {
	b := search{g: g, dist: make([]int32, len(g.Arcs))}
	b.from(from)
	return b.dist
}

func (b *search) from(roots ...int32) {
	dist := b.dist
	for s := range dist {
		dist[s] = unreached
	}
	for _, root := range roots {
		dist[root] = 0
	}
	b.order = append(b.order[:0], roots...)
	order := b.order
	for i := 0; i < len(order); i++ {
		further := dist[order[i]] + 1
		for _, arc := range b.g.Arcs[order[i]] {
			if dist[arc.To] == unreached {
				dist[arc.To] = further
				order = append(order, arc.To)
			}
		}
	}
	b.order = order
}

// nearer reports whether a step from s to its neighbour leads towards a root.
func (b *search) nearer(s, neighbour int32) bool { return b.dist[neighbour] < b.dist[s] }

// crossed marks the switches on the shortest paths from terminals to the roots. The result lasts
// until the next call.
func (b *search) crossed() []bool {
	clear(b.onPath)
	for i := len(b.order) - 1; i >= 0; i-- {
		s := b.order[i]
		if !b.onPath[s] && !b.g.hasExits(s) {
			continue
		}
		b.onPath[s] = true
		for _, arc := range b.g.Arcs[s] {
			if b.nearer(s, arc.To) {
				b.onPath[arc.To] = true
			}
		}
	}
	return b.onPath
}

// countPaths returns each switch's number of shortest paths to the roots, or most if there are
// more and most is not 0. The result lasts until the next call.
func (b *search) countPaths(most int) []int {
	// More than any construction offers, and small enough to add without overflow.
	const countless = 1 << 29
	if most == 0 || most > countless {
		most = countless
	}
	clear(b.paths)
	for _, s := range b.order {
		count := 0
		if b.dist[s] == 0 {
			count = 1
		}
		for _, arc := range b.g.Arcs[s] {
			if b.nearer(s, arc.To) {
				count = min(count+b.paths[arc.To], most)
			}
		}
		b.paths[s] = count
	}
	return b.paths
}
