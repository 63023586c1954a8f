package energy

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/milp"
)

// exit is a port by which a flow may leave a switch, and the variable that says that it does.
type exit struct {
	port  fabric.Port
	taken milp.Var
}

// choice is a wildcard rule that may be there, with one of several ports.
type choice []exit

// tableProgram is the variables of one switch's table.
type tableProgram struct {
	*program
	node     fabric.NodeID
	rules    []milp.Term
	fallback choice
	// bySource and byDestination have their keys listed in sources and destinations.
	bySource, byDestination map[fabric.NodeID]choice
	sources, destinations   []fabric.NodeID
}

func (g *program) exits(v vertex, i int) (exits []exit) {
	if f := &g.flows[i]; f.to == v {
		return []exit{{port: g.delivery(f), taken: g.one}}
	}
	for _, e := range g.out[v] {
		if taken := g.takes[i][e.arc]; taken != noVar {
			exits = append(exits, exit{port: g.arcs[e.arc].near.Port, taken: taken})
		}
	}
	return exits
}

// addTable makes a switch's rules send each flow the way it goes, and reports whether the program is
// still small enough.
func (g *program) addTable(v vertex) bool {
	t := &tableProgram{program: g, node: g.nodes[v], bySource: map[fabric.NodeID]choice{}, byDestination: map[fabric.NodeID]choice{}}
	if !g.opt.NoCompression {
		t.addWildcards(v)
	}
	if pairs := len(t.sources) * len(t.destinations); g.Size()+2*pairs*pairs > maxTerms {
		return false
	}
	sourceWins := t.addOrder()
	for i, f := range g.flows {
		d, exact := g.demands[f.demand], t.rule(fmt.Sprint("exact_", t.node, "_", f.demand))
		source, destination := t.bySource[d.Src], t.byDestination[d.Dst]
		for _, e := range g.exits(v, i) {
			// Each row binds only if the flow leaves by this port, and has no rule of its own.
			unless := []milp.Term{exact.Times(1), e.taken.Times(-1)}
			g.AtLeast(0, slices.Concat(unless, t.fallback.to(e.port), source.to(e.port), destination.to(e.port))...)
			if wins, ok := sourceWins[[2]fabric.NodeID{d.Src, d.Dst}]; ok {
				g.AtLeast(-1, slices.Concat(unless, source.awayFrom(e.port), destination.to(e.port))...)
				g.AtLeast(-1, slices.Concat(unless, destination.awayFrom(e.port), source.to(e.port))...)
				g.AtLeast(-2, slices.Concat(unless, source.awayFrom(e.port), []milp.Term{wins.Times(-1)})...)
				g.AtLeast(-1, slices.Concat(unless, destination.awayFrom(e.port), []milp.Term{wins.Times(1)})...)
			}
		}
	}
	g.AtMost(float64(g.tables.room[v]), t.rules...)
	return g.Size() <= maxTerms
}

func (t *tableProgram) rule(name string) milp.Var {
	v := t.Named(name, 0)
	t.rules = append(t.rules, v.Times(1))
	return v
}

func (t *tableProgram) addWildcards(v vertex) {
	offer := func(c choice, port fabric.Port, name string) choice {
		if c.to(port) == nil {
			c = append(c, exit{port: port, taken: t.rule(fmt.Sprint(name, "_", port))})
		}
		return c
	}
	for i, f := range t.flows {
		d := t.demands[f.demand]
		for _, e := range t.exits(v, i) {
			t.fallback = offer(t.fallback, e.port, fmt.Sprint("default_", t.node))
			if t.opt.Method != ILPMulti {
				continue
			}
			if t.bySource[d.Src] == nil {
				t.sources = append(t.sources, d.Src)
			}
			if t.byDestination[d.Dst] == nil {
				t.destinations = append(t.destinations, d.Dst)
			}
			t.bySource[d.Src] = offer(t.bySource[d.Src], e.port, fmt.Sprint("source_", t.node, "_", d.Src))
			t.byDestination[d.Dst] = offer(t.byDestination[d.Dst], e.port, fmt.Sprint("destination_", t.node, "_", d.Dst))
		}
	}
	atMostOne := func(c choice) { t.AtLeast(-1, c.awayFrom(0)...) } // no port is 0
	atMostOne(t.fallback)
	for _, src := range t.sources {
		atMostOne(t.bySource[src])
	}
	for _, dst := range t.destinations {
		atMostOne(t.byDestination[dst])
	}
}

// addOrder ranks each source's wildcard against each destination's. Since every such pair is ranked,
// any cycle among them contains one of four.
func (t *tableProgram) addOrder() map[[2]fabric.NodeID]milp.Var {
	wins := map[[2]fabric.NodeID]milp.Var{}
	for _, src := range t.sources {
		for _, dst := range t.destinations {
			wins[[2]fabric.NodeID{src, dst}] = t.Named(fmt.Sprint("above_", t.node, "_", src, "_", dst), 0)
		}
	}
	term := func(src, dst fabric.NodeID, sign float64) milp.Term {
		return wins[[2]fabric.NodeID{src, dst}].Times(sign)
	}
	for i, s1 := range t.sources {
		for _, s2 := range t.sources[:i] {
			for _, d1 := range t.destinations {
				for _, d2 := range t.destinations {
					if d1 != d2 {
						t.AtMost(1, term(s1, d1, 1), term(s2, d1, -1), term(s2, d2, 1), term(s1, d2, -1))
					}
				}
			}
		}
	}
	return wins
}

// to is 1 if the rule sends to the port.
func (c choice) to(port fabric.Port) []milp.Term {
	if at := slices.IndexFunc(c, func(e exit) bool { return e.port == port }); at >= 0 {
		return []milp.Term{c[at].taken.Times(1)}
	}
	return nil
}

// awayFrom is -1 if the rule sends to another port.
func (c choice) awayFrom(port fabric.Port) (terms []milp.Term) {
	for _, e := range c {
		if e.port != port {
			terms = append(terms, e.taken.Times(-1))
		}
	}
	return terms
}
