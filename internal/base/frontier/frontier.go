// Package frontier is the queue of a best-first path search, such as Dijkstra's or A*. It is a binary
// heap of its own because container/heap would allocate for every candidate, and call through an
// interface for every comparison.
package frontier

// Candidate is a place that a search has reached at some cost. No path through it weighs less than Bound.
type Candidate[Place any] struct {
	Bound, Cost float64
	At          Place
}

// before breaks a tie in favour of the longer way, which is the nearer to its end.
func before(bound, cost, otherBound, otherCost float64) bool {
	return bound < otherBound || bound == otherBound && cost > otherCost
}

// Queue holds candidates. The zero value is empty, and slicing it to length 0 empties it for reuse.
type Queue[Place any] []Candidate[Place]

// Push adds a candidate.
func (q *Queue[Place]) Push(bound, cost float64, place Place) {
	heap := append(*q, Candidate[Place]{})
	at := len(heap) - 1
	for ; at > 0; at = (at - 1) / 2 {
		parent := &heap[(at-1)/2]
		if !before(bound, cost, parent.Bound, parent.Cost) {
			break
		}
		heap[at] = *parent
	}
	heap[at], *q = Candidate[Place]{bound, cost, place}, heap
}

// Pop removes the candidate with the lowest bound from a queue that is not empty.
func (q *Queue[Place]) Pop() Candidate[Place] {
	heap, size := *q, len(*q)-1
	first, last, at := heap[0], heap[size], 0
	for child := 1; child < size; at, child = child, 2*child+1 {
		if child+1 < size && before(heap[child+1].Bound, heap[child+1].Cost, heap[child].Bound, heap[child].Cost) {
			child++
		}
		if !before(heap[child].Bound, heap[child].Cost, last.Bound, last.Cost) {
			break
		}
		heap[at] = heap[child]
	}
	heap[at], *q = last, heap[:size]
	return first
}
