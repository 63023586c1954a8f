package compress

// queue is a heap of lines, with the best share first and then the lowest line. Unlike container/heap
// it has four children to a node and the shares in place, which spares cache misses on large tables.
type queue struct {
	heap  []queued
	after []int32 // by line: one past its place in the heap, or 0
}

type queued struct {
	share
	line int32
}

const children = 4

func (a queued) before(b queued) bool {
	return a.beats(b.share) || a.share == b.share && a.line < b.line
}

func newQueue(lines int32) *queue { return &queue{after: make([]int32, lines)} }

func (q *queue) empty() bool  { return len(q.heap) == 0 }
func (q *queue) first() int32 { return q.heap[0].line }

// set adds or moves a line. The zero share removes it.
func (q *queue) set(line int32, s share) {
	at, last := int(q.after[line])-1, len(q.heap)-1
	switch {
	case s != share{} && at < 0:
		q.heap = append(q.heap, queued{})
		q.sift(last+1, queued{share: s, line: line})
	case s != share{}:
		q.sift(at, queued{share: s, line: line})
	case at >= 0:
		moved := q.heap[last]
		q.heap, q.after[line] = q.heap[:last], 0
		if at < last {
			q.sift(at, moved)
		}
	}
}

// sift moves a gap up or down to where the item belongs, and fills it.
func (q *queue) sift(at int, item queued) {
	for at > 0 && item.before(q.heap[(at-1)/children]) {
		q.put(at, q.heap[(at-1)/children])
		at = (at - 1) / children
	}
	for first := children*at + 1; first < len(q.heap); first = children*at + 1 {
		top := first
		for child := first + 1; child < min(first+children, len(q.heap)); child++ {
			if q.heap[child].before(q.heap[top]) {
				top = child
			}
		}
		if !q.heap[top].before(item) {
			break
		}
		q.put(at, q.heap[top])
		at = top
	}
	q.put(at, item)
}

func (q *queue) put(at int, item queued) { q.heap[at], q.after[item.line] = item, int32(at+1) }
