package topology

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// dotParser reads a Graphviz cabling file. It is written here because gonum's syntax tree has no
// line numbers, which the errors about a cable need, and no bound on nesting.
type dotParser struct {
	scanner
	sketch           *sketch
	directed, strict bool
	// listed has the cables so far, to tell when a file lists one again from its other end.
	listed  map[[2]plug]bool
	repeats int
	hasOOB  bool
}

// dotScope has the defaults that "node [...]" and "edge [...]" set for the rest of a subgraph.
type dotScope struct {
	node, edge properties
	depth      int
}

func readDOT(file *userfile.File) (*sketch, error) {
	p := &dotParser{scanner: newScanner(file), sketch: newSketch(file), listed: map[[2]plug]bool{}}
	p.strict = p.keyword("strict")
	p.directed = p.keyword("digraph")
	if !p.directed && !p.keyword("graph") {
		return nil, p.expected("graph or digraph")
	}
	if _, err := p.block(dotScope{}); err != nil {
		return nil, err
	}
	p.accept(";")
	if !p.atEnd() {
		return nil, file.Errorf(p.line, "text follows the } that closes the graph: check the braces, and keep one graph in each file")
	}
	if p.repeats > 0 {
		file.Warnf(0, "left out the second mention of %s", wording.Counted(p.repeats, "cable"))
	}
	if p.hasOOB {
		file.Warnf(0, "the out-of-band management devices are read as switches, and may carry traffic: remove them if they must not")
	}
	return p.sketch, nil
}

// block reads an optional name and statements in braces. It returns the nodes that they mention.
func (p *dotParser) block(scope dotScope) ([]plug, error) {
	scope.depth++
	if err := checkDepth(p.file, p.line, scope.depth); err != nil {
		return nil, err
	}
	if !p.sees("{") {
		if _, err := p.id("{"); err != nil {
			return nil, err
		}
	}
	if !p.accept("{") {
		return nil, p.expected("{")
	}
	var members []plug
	seen := map[int]bool{}
	for !p.accept("}") {
		if p.accept(";") {
			continue
		}
		mentioned, err := p.statement(&scope)
		if err != nil {
			return nil, err
		}
		for _, m := range mentioned {
			if !seen[m.node] {
				seen[m.node] = true
				members = append(members, m)
			}
		}
	}
	return members, nil
}

func (p *dotParser) statement(scope *dotScope) ([]plug, error) {
	switch {
	case p.keyword("node"):
		return nil, p.attributes(&scope.node)
	case p.keyword("edge"):
		return nil, p.attributes(&scope.edge)
	case p.keyword("graph"):
		return nil, p.attributes(&properties{})
	}
	line, start := p.line, p.scanner
	if _, err := p.id(""); err == nil && p.accept("=") {
		_, err = p.id("a value after =")
		return nil, err
	}
	p.scanner = start

	var chain [][]plug
	for more := true; more; more = p.accept("--") || p.accept("->") {
		ends, err := p.operand(*scope)
		if err != nil {
			return nil, err
		}
		chain = append(chain, ends)
	}
	if len(chain) == 1 {
		var own properties
		err := p.attributes(&own)
		for _, end := range chain[0] {
			p.describe(end.node, own)
		}
		return chain[0], err
	}
	edge := scope.edge
	if err := p.attributes(&edge); err != nil {
		return nil, err
	}
	return slices.Concat(chain...), p.connect(chain, edge, line)
}

// operand reads a subgraph, or nodes with their ports, separated by commas.
func (p *dotParser) operand(scope dotScope) ([]plug, error) {
	if p.keyword("subgraph") || p.sees("{") {
		return p.block(scope)
	}
	var ends []plug
	for more := true; more; more = p.accept(",") {
		line := p.line
		name, err := p.id("a node, or the } that closes the graph")
		if err != nil {
			return nil, err
		}
		if _, known := p.sketch.byID[name]; !known {
			if err := p.sketch.addNode(sketchNode{id: name, line: line}); err != nil {
				return nil, err
			}
			p.describe(p.sketch.byID[name], scope.node)
		}
		port, err := p.port()
		if err != nil {
			return nil, err
		}
		ends = append(ends, plug{p.sketch.byID[name], port})
	}
	return ends, nil
}

// port drops compass points, which only say where a drawing attaches the line.
func (p *dotParser) port() (string, error) {
	var parts []string
	for p.accept(":") {
		part, err := p.id("a port after :")
		if err != nil {
			return "", err
		}
		if !slices.Contains([]string{"n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_"}, part) {
			parts = append(parts, part)
		}
	}
	return strings.Join(parts, ":"), nil
}

// attributes reads any number of lists such as [a=b, c=d].
func (p *dotParser) attributes(into *properties) error {
	for p.accept("[") {
		for !p.accept("]") {
			if p.accept(",") || p.accept(";") {
				continue
			}
			name, err := p.id("an attribute, or ]")
			if err != nil {
				return err
			}
			if p.accept("=") {
				value, err := p.id("a value after =")
				if err != nil {
					return err
				}
				into.set(name, value)
			}
		}
	}
	return nil
}

// describe ignores labels: in a cabling file, the id is the device's name.
func (p *dotParser) describe(node int, with properties) {
	n := &p.sketch.nodes[node]
	if with[propRole] != "" {
		n.role = with.role()
	}
	n.position = cmp.Or(parsePosition(with[propLatitude], with[propLongitude]), n.position)
	p.hasOOB = p.hasOOB || strings.HasPrefix(strings.ToLower(with[propRole]), "oob-")
}

func (p *dotParser) connect(chain [][]plug, edge properties, line int) error {
	capacity, err := edge.capacity(p.file, line)
	if err != nil {
		return err
	}
	for i := 1; i < len(chain); i++ {
		// Two subgraphs stand for every cable between them, so a short line can ask for very many.
		if err := checkCounts(p.file, 0, len(p.sketch.cables)+p.repeats+len(chain[i-1])*len(chain[i])); err != nil {
			return err
		}
		for _, a := range chain[i-1] {
			for _, b := range chain[i] {
				// Without ports, a repeated edge is a parallel cable, unless the graph is strict.
				if p.strict || a.port != "" && b.port != "" {
					if p.listed[[2]plug{a, b}] || !p.directed && p.listed[[2]plug{b, a}] {
						p.repeats++
						continue
					}
					p.listed[[2]plug{a, b}] = true
				}
				p.sketch.cables = append(p.sketch.cables, cable{a: a, b: b, capacity: capacity, oneWay: p.directed, line: line})
			}
		}
	}
	return nil
}
