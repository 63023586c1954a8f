package wildcard

// candidate is a vertex that a search has reached at some cost. No path through it weighs less than bound.
type candidate struct {
	bound, cost float64
	at          vertex
	// strays is set if the vertex has been left by the guide's arc, and its other arcs are yet to be weighed.
	strays bool
}

// before breaks a tie in favour of the longer way, which is the nearer to its end.
func (c candidate) before(other candidate) bool {
	return c.bound < other.bound || c.bound == other.bound && c.cost > other.cost
}

// frontier is a binary heap. container/heap would allocate for every candidate.
type frontier []candidate

func (f *frontier) push(c candidate) {
	heap := append(*f, c)
	at := len(heap) - 1
	for ; at > 0 && c.before(heap[(at-1)/2]); at = (at - 1) / 2 {
		heap[at] = heap[(at-1)/2]
	}
	heap[at], *f = c, heap
}

func (f *frontier) pop() candidate {
	heap, size := *f, len(*f)-1
	first, last, at := heap[0], heap[size], 0
	for child := 1; child < size; at, child = child, 2*child+1 {
		if child+1 < size && heap[child+1].before(heap[child]) {
			child++
		}
		if !heap[child].before(last) {
			break
		}
		heap[at] = heap[child]
	}
	heap[at], *f = last, heap[:size]
	return first
}
