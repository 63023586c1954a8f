package wildcard

import (
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/frontier"
)

// Dijkstra returns the weight of the lightest path for a new flow, or +Inf if there is none, and
// routes nothing. It builds the whole residual graph and then searches it, as the MINNIE paper does,
// and is the yardstick for the speed and the results of the router's own search.
func (r *Router) Dijkstra(d fabric.Demand) float64 {
	q, err := r.request(d)
	if err != nil {
		return math.Inf(1)
	}
	graph, end := r.residual(&q), vertex(len(r.nodes))
	costs := slices.Repeat([]float64{math.Inf(1)}, len(graph))
	open := frontier.Queue[vertex]{{At: r.terminals[q.src].vertex}}
	for len(open) > 0 {
		c := open.Pop()
		if c.At == end {
			return c.Cost
		}
		if c.Cost > costs[c.At] {
			continue
		}
		for _, e := range graph[c.At] {
			if cost := c.Cost + e.weight; cost < costs[e.to] {
				costs[e.to] = cost
				open.Push(cost, cost, e.to)
			}
		}
	}
	return math.Inf(1)
}

type edge struct {
	to     vertex
	weight float64
}

// residual returns the edges by vertex. A further vertex stands for the flow's destination. Hosts do
// not forward, so only the source's has edges.
func (r *Router) residual(q *request) [][]edge {
	end := vertex(len(r.nodes))
	graph, edges := make([][]edge, end+1), make([]edge, 0, len(r.arcs)+1)
	src, dst := r.terminals[q.src].vertex, r.terminals[q.dst].vertex
	for v := range end {
		if !r.isSwitch(v) && v != src || r.nearest(v, q.far) == unreachable {
			continue
		}
		j, first := r.junction(v, q), len(edges)
		add := func(id arcID, to vertex) {
			if _, weight := r.weigh(&j, id, q); weight < math.Inf(1) {
				edges = append(edges, edge{to: to, weight: weight})
			}
		}
		for _, plug := range r.plugs[r.nodes[v]] {
			to := r.arcs[plug.Arc].to
			if to == dst && !r.isSwitch(dst) {
				to = end
			}
			add(arcID(plug.Arc), to)
		}
		if v == dst {
			add(toLocal, end)
		}
		graph[v] = edges[first:]
	}
	return graph
}
