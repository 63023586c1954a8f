package topology

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// sketch is a network as another tool's file describes it: names may be odd or repeated, and
// cables may be of kinds that a fabric cannot have.
type sketch struct {
	file    *userfile.File
	nodes   []sketchNode
	byID    map[string]int
	cables  []cable
	traffic []namedDemand // between node ids
}

type sketchNode struct {
	// id is how the file refers to the node; label is its name, where that differs.
	id, label string
	role      fabric.Role
	position  *fabric.Position
	line      int
}

// plug is one end of a cable: an index into the sketch's nodes, and the file's name for the port, if any.
type plug struct {
	node int
	port string
}

type cable struct {
	a, b     plug
	capacity float64
	// oneWay marks an arc from a to b, which may be half of a cable.
	oneWay bool
	line   int
}

func newSketch(file *userfile.File) *sketch { return &sketch{file: file, byID: map[string]int{}} }

func (s *sketch) addNode(n sketchNode) error {
	if n.id == "" {
		return s.file.Errorf(n.line, "the node has no id: give it one")
	}
	if first, repeated := s.byID[n.id]; repeated {
		return s.file.Errorf(n.line, "node %.140q was already declared on line %d: give each node its own id", n.id, s.nodes[first].line)
	}
	s.byID[n.id] = len(s.nodes)
	s.nodes = append(s.nodes, n)
	return checkCounts(s.file, len(s.nodes), 0)
}

// placedNode has coordinates that may be degrees or may be pixels of a drawing.
type placedNode struct {
	id, label, x, y string
	line            int
}

// addPlacedNodes keeps the coordinates only if all of them can be degrees, and not all are zero.
func (s *sketch) addPlacedNodes(nodes []placedNode) error {
	pixels, placed := false, false
	for _, n := range nodes {
		position := parsePosition(n.y, n.x)
		pixels = pixels || position == nil && n.x+n.y != ""
		placed = placed || position != nil && (position.Latitude != 0 || position.Longitude != 0)
		if err := s.addNode(sketchNode{id: n.id, label: n.label, position: position, line: n.line}); err != nil {
			return err
		}
	}
	if pixels {
		s.file.Warnf(0, "left out the coordinates, which are not longitudes and latitudes")
	}
	if pixels || !placed {
		for i := range s.nodes {
			s.nodes[i].position = nil
		}
	}
	return nil
}

func (s *sketch) lookUp(id string, line int) (int, error) {
	index, ok := s.byID[id]
	if id == "" {
		return 0, s.file.Errorf(line, "an end is missing: name a node at both ends")
	} else if !ok {
		return 0, s.file.Errorf(line, "node %.140q is not declared: add it to the nodes, or correct the name", id)
	}
	return index, nil
}

// addCable adds c between the nodes with these ids.
func (s *sketch) addCable(a, b string, c cable) error {
	var err error
	c.a.node, err = s.lookUp(a, c.line)
	if err != nil {
		return err
	}
	c.b.node, err = s.lookUp(b, c.line)
	if err != nil {
		return err
	}
	s.cables = append(s.cables, c)
	return checkCounts(s.file, 0, len(s.cables))
}
