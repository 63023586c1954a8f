package topology

import (
	"cmp"
	"html"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// gmlParser reads GML: lists of keys, each with a number, a string or a list in square brackets.
type gmlParser struct {
	scanner
	elements int
}

// list reads the children of parent, up to its closing bracket or, at depth 0, the end of the file.
func (p *gmlParser) list(parent *element, depth int) error {
	if err := checkDepth(p.file, p.line, depth); err != nil {
		return err
	}
	for {
		if depth == 0 && p.atEnd() || depth > 0 && p.accept("]") {
			return nil
		}
		e := &element{name: strings.ToLower(p.word(`[]"`)), line: p.line}
		if e.name == "" {
			return p.expected("a key, or the ] of an open list")
		}
		p.elements++
		if err := cmp.Or(checkElements(p.file, p.elements), p.value(e, depth)); err != nil {
			return err
		}
		parent.children = append(parent.children, e)
	}
}

func (p *gmlParser) value(e *element, depth int) error {
	switch {
	case p.accept("["):
		return p.list(e, depth+1)
	case p.accept(`"`):
		end := strings.IndexByte(p.rest, '"')
		if end < 0 {
			return p.file.Errorf(p.line, "the string that starts here is never closed: add the closing quote")
		}
		e.text = strings.TrimSpace(html.UnescapeString(p.take(end + 1)[:end]))
	default:
		e.text = p.word(`[]"`)
		if e.text == "" {
			return p.expected("a value")
		}
	}
	return nil
}

func readGML(file *userfile.File) (*sketch, error) {
	document := &element{}
	if err := (&gmlParser{scanner: newScanner(file)}).list(document, 0); err != nil {
		return nil, err
	}
	root, err := firstGraph(file, document)
	if err != nil {
		return nil, err
	}
	var g graph
	for _, e := range root.all("node") {
		p := gmlProperties(e)
		p[propLabel] = cmp.Or(p[propLabel], e.child("labelgraphics").child("text").text)
		g.nodes = append(g.nodes, graphNode{id: e.child("id").text, properties: p, group: e.child("isgroup").text == "1", line: e.line})
	}
	directed := root.child("directed").text == "1"
	for _, e := range root.all("edge") {
		g.edges = append(g.edges, graphEdge{
			source: e.child("source").text, target: e.child("target").text,
			directed: directed, properties: gmlProperties(e), line: e.line,
		})
	}
	return g.sketch(file)
}

func gmlProperties(e *element) properties {
	var p properties
	for _, c := range e.children {
		p.set(c.name, c.text)
	}
	return p
}
