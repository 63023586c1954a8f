// Package milp states integer programs and solves them with CBC, which runs as a child process so
// that tinyfib needs no cgo and works without it.
package milp

import (
	"bufio"
	"fmt"
	"io"
)

// Var is a variable of a [Model].
type Var int

// Term is a variable times a coefficient.
type Term struct {
	Coefficient float64
	Var         Var
}

// Times returns v with a coefficient.
func (v Var) Times(coefficient float64) Term { return Term{coefficient, v} }

// Model is a minimisation problem. The zero value is empty. A variable may appear only once in a
// constraint, and a constraint needs at least one.
type Model struct {
	costs       []float64
	constraints []constraint
}

// constraint says that the sum of its terms is at least bound.
type constraint struct {
	terms []Term
	bound float64
}

// Binary adds a variable that is 0 or 1, and adds cost to the objective when it is 1.
func (m *Model) Binary(cost float64) Var {
	m.costs = append(m.costs, cost)
	return Var(len(m.costs) - 1)
}

// AtLeast requires the terms to sum to bound or more.
func (m *Model) AtLeast(bound float64, terms ...Term) {
	m.constraints = append(m.constraints, constraint{terms, bound})
}

// AtMost requires the terms to sum to bound or less.
func (m *Model) AtMost(bound float64, terms ...Term) {
	negated := make([]Term, len(terms))
	for i, t := range terms {
		negated[i] = t.Var.Times(-t.Coefficient)
	}
	m.AtLeast(-bound, negated...)
}

// writeLP writes the model in the LP format, a term to a line since readers limit line length.
func (m *Model) writeLP(w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, "Minimize\ncost:")
	for v, cost := range m.costs {
		fmt.Fprintf(out, " %+g x%d\n", cost, v)
	}
	fmt.Fprintln(out, "Subject To")
	for i, c := range m.constraints {
		fmt.Fprintf(out, "c%d:\n", i)
		for _, t := range c.terms {
			fmt.Fprintf(out, " %+g x%d\n", t.Coefficient, t.Var)
		}
		fmt.Fprintf(out, " >= %g\n", c.bound)
	}
	fmt.Fprintln(out, "Binaries")
	for v := range m.costs {
		fmt.Fprintf(out, " x%d\n", v)
	}
	fmt.Fprintln(out, "End")
	return out.Flush()
}
