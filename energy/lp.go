package energy

import (
	"bufio"
	"fmt"
	"io"

	"github.com/tinyfib/tinyfib/internal/milp"
)

// model is an integer program whose variables have names, so that a person can read another solver's
// answer to it.
type model struct {
	milp.Model
	names     []string
	objective []milp.Term
	rows      []row
	terms     int
}

// row says that its terms add up to bound or more.
type row struct {
	terms []milp.Term
	bound float64
}

func (m *model) binary(cost float64, name string) milp.Var {
	v := m.Binary(cost)
	if m.names = append(m.names, name); cost != 0 {
		m.objective = append(m.objective, v.Times(cost))
	}
	return v
}

// atLeast leaves out a row without terms, which the caller must know to hold.
func (m *model) atLeast(bound float64, terms ...milp.Term) {
	if len(terms) > 0 {
		m.AtLeast(bound, terms...)
		m.rows, m.terms = append(m.rows, row{terms, bound}), m.terms+len(terms)
	}
}

func (m *model) atMost(bound float64, terms ...milp.Term) {
	negated := make([]milp.Term, len(terms))
	for i, t := range terms {
		negated[i] = t.Var.Times(-t.Coefficient)
	}
	m.atLeast(-bound, negated...)
}

func (m *model) write(w io.Writer) error {
	out := bufio.NewWriter(w)
	sum := func(name string, terms []milp.Term) {
		fmt.Fprintf(out, "%s:\n", name)
		for _, t := range terms {
			fmt.Fprintf(out, " %+g %s\n", t.Coefficient, m.names[t.Var])
		}
	}
	fmt.Fprintln(out, "Minimize")
	sum("awake_arcs", m.objective)
	fmt.Fprintln(out, "Subject To")
	for i, r := range m.rows {
		sum(fmt.Sprint("row", i), r.terms)
		fmt.Fprintf(out, " >= %g\n", r.bound)
	}
	fmt.Fprintln(out, "Binaries")
	for _, name := range m.names {
		fmt.Fprintln(out, "", name)
	}
	fmt.Fprintln(out, "End")
	return out.Flush()
}
