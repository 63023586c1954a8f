package topology

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/textfile"
)

// property is something that a graph file may say about a node or an edge, and tinyfib uses.
type property uint8

const (
	propLabel property = iota
	propName
	propRole
	propType
	propLatitude
	propLongitude
	propCapacity
	propSpeed // in bit/s
	propertyCount
)

var propertyNames = map[string]property{
	"label": propLabel, "name": propName,
	"role": propRole, "function": propRole, "kind": propRole, "type": propType,
	"latitude": propLatitude, "lat": propLatitude,
	"longitude": propLongitude, "lon": propLongitude, "lng": propLongitude,
	"capacity": propCapacity, "bandwidth": propCapacity, "bw": propCapacity, "linkspeedraw": propSpeed,
}

type properties [propertyCount]string

// set ignores what tinyfib has no use for.
func (p *properties) set(name, value string) {
	if which, used := propertyNames[strings.ToLower(name)]; used && value != "" {
		p[which] = value
	}
}

func (p *properties) role() fabric.Role {
	// The type must match exactly: the Topology Zoo uses it for the free text of a map's legend.
	if strings.EqualFold(p[propRole], "host") || p[propType] == "host" {
		return fabric.Host
	}
	return fabric.Switch
}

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

func (g *graph) sketch(file *textfile.File) (*sketch, error) {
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
		if node.position = parsePosition(latitude, longitude); node.position == nil && latitude+longitude != "" {
			misplaced = append(misplaced, name)
		}
		if err := s.addNode(node); err != nil {
			return err
		}
	}
	if len(groups) > 0 {
		s.file.Warnf(0, "left out the boxes around groups of nodes: %s", someOf(groups))
	}
	if len(misplaced) > 0 {
		s.file.Warnf(0, "left out positions that are not a latitude and a longitude, of %s", someOf(misplaced))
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
		if text := cmp.Or(e.properties[propCapacity], e.properties[propSpeed]); text != "" {
			var ok bool
			if c.capacity, ok = parseCapacity(text); !ok {
				return s.file.Errorf(e.line, "the edge's capacity is %.40q: give a number, 0 or more, or a speed such as 10Gbps", text)
			}
			_, plain := parseAmount(text)
			inBits = inBits || e.properties[propCapacity] == "" || !plain && c.capacity > 0
		}
		if err := s.addCable(e.source, e.target, c); err != nil {
			return err
		}
	}
	if inBits {
		s.file.Warnf(0, "link speeds are read as capacities in bit/s, so give demands in that unit")
	}
	return nil
}
