// Package milp states integer programs and solves them with CBC, which runs as a child process so
// that tinyfib needs no cgo and works without it.
package milp

import "slices"

// Var is a variable of a [Model].
type Var int

// Term is a variable times a coefficient.
type Term struct {
	coefficient float64
	variable    Var
}

// Times returns v with a coefficient.
func (v Var) Times(coefficient float64) Term { return Term{coefficient: coefficient, variable: v} }

// Model is a minimisation problem. The zero value is empty. A variable may appear only once in a
// constraint. A constraint without terms is left out, so the caller must know that it holds.
type Model struct {
	costs       []float64
	names       []string // empty for a variable without one
	constraints []constraint
	terms       int
}

// constraint says that the sum of its terms is at least bound.
type constraint struct {
	terms []Term
	bound float64
}

// Binary adds a variable that is 0 or 1, and adds cost to the objective when it is 1.
func (m *Model) Binary(cost float64) Var {
	m.costs = append(m.costs, cost)
	m.names = append(m.names, "")
	return Var(len(m.costs) - 1)
}

// Named is [Model.Binary] for a variable that has a name in [Model.WriteLP], so that a person can read
// another solver's answer.
func (m *Model) Named(name string, cost float64) Var {
	v := m.Binary(cost)
	m.names[v] = name
	return v
}

// Objective returns the variables that have a cost.
func (m *Model) Objective() []Term {
	return slices.DeleteFunc(m.allCosts(), func(t Term) bool { return t.coefficient == 0 })
}

func (m *Model) allCosts() []Term {
	terms := make([]Term, len(m.costs))
	for v, cost := range m.costs {
		terms[v] = Var(v).Times(cost)
	}
	return terms
}

// Size returns the number of terms in all constraints.
func (m *Model) Size() int { return m.terms }

// AtLeast requires the terms to sum to bound or more.
func (m *Model) AtLeast(bound float64, terms ...Term) {
	if len(terms) > 0 {
		m.constraints = append(m.constraints, constraint{terms: terms, bound: bound})
		m.terms += len(terms)
	}
}

// AtMost requires the terms to sum to bound or less.
func (m *Model) AtMost(bound float64, terms ...Term) {
	negated := make([]Term, len(terms))
	for i, t := range terms {
		negated[i] = t.variable.Times(-t.coefficient)
	}
	m.AtLeast(-bound, negated...)
}
