package topology

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// graph is what GraphML and GML have in common. One interpretation serves both, so the two
// spellings of a network give the same fabric.
type graph struct {
	nodes []graphNode
	edges []graphEdge
}

type graphNode struct {
	id         string
	properties properties
	// group marks a box that a drawing has around other nodes.
	group bool
	line  int
}

type graphEdge struct {
	source, target         string
	sourcePort, targetPort string
	directed               bool
	properties             properties
	line                   int
}

func firstGraph(file *userfile.File, parent *element) (*element, error) {
	graphs := parent.all("graph")
	if len(graphs) == 0 {
		return nil, file.Errorf(parent.line, "the file has no graph")
	}
	if len(graphs) > 1 {
		file.Warnf(graphs[1].line, "only the first of %d graphs is read", len(graphs))
	}
	return graphs[0], nil
}

func (g *graph) sketch(file *userfile.File) (*sketch, error) {
	s := newSketch(file)
	if err := g.addNodes(s); err != nil {
		return nil, err
	}
	if err := g.addCables(s); err != nil {
		return nil, err
	}
	// Graph libraries write edges in whatever order and direction they hold them.
	for i := range s.cables {
		if c := &s.cables[i]; !c.oneWay && c.a.node > c.b.node {
			c.a, c.b = c.b, c.a
		}
	}
	slices.SortStableFunc(s.cables, func(c, d cable) int {
		return cmp.Or(cmp.Compare(c.a.node, d.a.node), cmp.Compare(c.b.node, d.b.node), cmp.Compare(c.capacity, d.capacity))
	})
	return s, nil
}

func (g *graph) addNodes(s *sketch) error {
	g.sortNumberedNodes()
	cabled := map[string]bool{}
	for _, e := range g.edges {
		cabled[e.source], cabled[e.target] = true, true
	}
	var groups, misplaced []string
	for _, n := range g.nodes {
		node := sketchNode{id: n.id, label: cmp.Or(n.properties[propLabel], n.properties[propName]), role: n.properties.role(), line: n.line}
		name := strconv.Quote(cmp.Or(node.label, n.id))
		if n.group && !cabled[n.id] {
			groups = append(groups, name)
			continue
		}
		latitude, longitude := n.properties[propLatitude], n.properties[propLongitude]
		node.position = parsePosition(latitude, longitude)
		if node.position == nil && latitude+longitude != "" {
			misplaced = append(misplaced, name)
		}
		if err := s.addNode(node); err != nil {
			return err
		}
	}
	if len(groups) > 0 {
		s.file.Warnf(0, "left out the boxes around groups of nodes: %s", wording.SomeOf(groups))
	}
	if len(misplaced) > 0 {
		s.file.Warnf(0, "left out positions that are not a latitude and a longitude, of %s", wording.SomeOf(misplaced))
	}
	return nil
}

// sortNumberedNodes orders the nodes by id if every id is a number.
func (g *graph) sortNumberedNodes() {
	numbers := make(map[string]int, len(g.nodes))
	for _, n := range g.nodes {
		number, err := strconv.Atoi(n.id)
		if err != nil {
			return
		}
		numbers[n.id] = number
	}
	slices.SortStableFunc(g.nodes, func(m, n graphNode) int { return cmp.Compare(numbers[m.id], numbers[n.id]) })
}

func (g *graph) addCables(s *sketch) error {
	inBits := false
	for _, e := range g.edges {
		c := cable{a: plug{port: e.sourcePort}, b: plug{port: e.targetPort}, oneWay: e.directed, line: e.line}
		var err error
		c.capacity, err = e.properties.capacity(s.file, e.line)
		if err != nil {
			return err
		}
		_, plain := parseAmount(e.properties[propCapacity])
		inBits = inBits || c.capacity > 0 && !plain
		if err := s.addCable(e.source, e.target, c); err != nil {
			return err
		}
	}
	if inBits {
		s.file.Warnf(0, "link speeds are read as capacities in bit/s, so give demands in that unit")
	}
	return nil
}
