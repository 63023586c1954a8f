package topology

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// graphMLReader collects a graph and the graphs nested in it.
type graphMLReader struct {
	graph
	// keyNames maps the id of a key, which differs from file to file, to the name of its property.
	keyNames                   map[string]string
	nodeDefaults, edgeDefaults properties
	hyperedges                 int
}

func readGraphML(file *userfile.File, root *element) (*sketch, error) {
	r := &graphMLReader{keyNames: map[string]string{}}
	for _, key := range root.all("key") {
		r.readKey(key)
	}
	g, err := firstGraph(file, root)
	if err != nil {
		return nil, err
	}
	r.readGraph(g)
	if r.hyperedges > 0 {
		file.Warnf(0, "left out %s, since a cable has two ends", wording.Counted(r.hyperedges, "hyperedge"))
	}
	return r.sketch(file)
}

func (r *graphMLReader) readKey(key *element) {
	id := key.attribute("id")
	name := cmp.Or(key.attribute("attr.name"), id)
	r.keyNames[id] = name
	value := key.child("default").text
	if value == "" {
		return
	}
	domain := cmp.Or(strings.ToLower(key.attribute("for")), "all")
	if domain == "node" || domain == "all" {
		r.nodeDefaults.set(name, value)
	}
	if domain == "edge" || domain == "all" {
		r.edgeDefaults.set(name, value)
	}
}

func (r *graphMLReader) readGraph(g *element) {
	directed := strings.EqualFold(g.attribute("edgedefault"), "directed")
	for _, e := range g.children {
		nested := e.all("graph")
		switch e.name {
		case "node":
			p := r.propertiesOf(e, r.nodeDefaults)
			p[propLabel] = cmp.Or(p[propLabel], drawnLabel(e.all("data")))
			r.nodes = append(r.nodes, graphNode{id: e.attribute("id"), properties: p, group: len(nested) > 0, line: e.line})
		case "edge":
			edge := graphEdge{
				source: e.attribute("source"), sourcePort: e.attribute("sourceport"),
				target: e.attribute("target"), targetPort: e.attribute("targetport"),
				directed: directed, properties: r.propertiesOf(e, r.edgeDefaults), line: e.line,
			}
			if own := strings.ToLower(e.attribute("directed")); own != "" {
				edge.directed = own == "true" || own == "1"
			}
			r.edges = append(r.edges, edge)
		case "hyperedge":
			r.hyperedges++
		}
		for _, inner := range nested {
			r.readGraph(inner)
		}
	}
}

// propertiesOf lays the element's data over the defaults, p.
func (r *graphMLReader) propertiesOf(e *element, p properties) properties {
	for _, data := range e.all("data") {
		key := data.attribute("key")
		p.set(cmp.Or(r.keyNames[key], key), data.text)
	}
	return p
}

// drawnLabel finds the text that yEd draws on a node, deep inside its graphics.
func drawnLabel(elements []*element) string {
	for _, e := range elements {
		if slices.Contains([]string{"nodelabel", "label.text"}, e.name) && e.text != "" {
			return e.text
		}
		if text := e.attribute("text"); e.name == "label" && text != "" {
			return text
		}
		if text := drawnLabel(e.children); text != "" {
			return text
		}
	}
	return ""
}
