package milp

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
)

// WriteLP writes the model as an LP file for people and other solvers, with a name for its objective.
func (m *Model) WriteLP(w io.Writer, objective string) error {
	return m.write(w, objective, m.Objective(), func(v Var) string {
		if m.names[v] == "" {
			return numbered(v)
		}
		return m.names[v]
	})
}

// writeForCBC calls the variables by number, which is how its answer is read. The objective lists them
// all, since CBC orders its columns by their first mention.
func (m *Model) writeForCBC(w io.Writer) error { return m.write(w, "cost", m.allCosts(), numbered) }

func numbered(v Var) string { return "x" + strconv.Itoa(int(v)) }

// write puts one term on each line, since readers limit a line's length.
func (m *Model) write(w io.Writer, objective string, costs []Term, name func(Var) string) error {
	out := bufio.NewWriter(w)
	sum := func(title string, terms []Term) {
		fmt.Fprintf(out, "%s:\n", title)
		for _, t := range terms {
			fmt.Fprintf(out, " %+g %s\n", t.coefficient, name(t.variable))
		}
	}
	fmt.Fprintln(out, "Minimize")
	sum(objective, costs)
	fmt.Fprintln(out, "Subject To")
	for i, c := range m.constraints {
		sum("row"+strconv.Itoa(i), c.terms)
		fmt.Fprintf(out, " >= %g\n", c.bound)
	}
	fmt.Fprintln(out, "Binaries")
	for v := range Var(len(m.costs)) {
		fmt.Fprintln(out, "", name(v))
	}
	fmt.Fprintln(out, "End")
	return out.Flush()
}
