package web

import (
	"cmp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// switchClass is that of the fullest of some switches.
func (s *scene) switchClass(nodes ...fabric.NodeID) string {
	if s.rules == nil {
		return "fill0"
	}
	node := slices.MinFunc(nodes, s.compareFill)
	return cmp.Or(string(s.fillTone(node)), shade("fill", s.fill(node)))
}

func (s *scene) faultClass(nodes ...fabric.NodeID) string {
	if slices.ContainsFunc(nodes, func(node fabric.NodeID) bool { return s.faults[node] != "" }) {
		return " faulty"
	}
	return ""
}

// nodesTip has a line for each of the first few nodes, beginning with those that have a fault.
func (s *scene) nodesTip(nodes ...fabric.NodeID) string {
	const shown = 10
	nodes = slices.Clone(nodes)
	slices.SortStableFunc(nodes, func(a, b fabric.NodeID) int {
		if order := cmp.Compare(s.faultClass(b), s.faultClass(a)); order != 0 || s.rules == nil {
			return order
		}
		return s.compareFill(a, b)
	})
	var tip []string
	for _, node := range nodes[:min(len(nodes), shown)] {
		entry := s.name(node)
		if s.rules != nil && s.isSwitch(node) {
			entry += ": " + s.fillText(node) + " rules"
		}
		if s.faults[node] != "" {
			entry += " (" + s.faults[node] + ")"
		}
		tip = append(tip, entry)
	}
	if len(nodes) > shown {
		tip = append(tip, "and "+whole(len(nodes)-shown)+" more")
	}
	return strings.Join(tip, "\n")
}

// firstPick returns the endpoint of the first node that has one.
func firstPick(picks map[fabric.NodeID]string, nodes ...fabric.NodeID) string {
	for _, node := range nodes {
		if picks[node] != "" {
			return picks[node]
		}
	}
	return ""
}

// narrow is the width under which few names would fit, so that none is shown.
const narrow = 42

func fits(text string, box drawing.Box) bool {
	return drawing.LetterWidth*float64(utf8.RuneCountInString(text)) <= box.W-2
}

func (s *scene) drawSwitches(f *figure, mark drawing.Mark, picks map[fabric.NodeID]string) {
	if mark.Cell > 0 {
		f.Shapes = append(f.Shapes, shapeOf(mark.Box, 3, "block", counted(len(mark.Nodes), "switch")+": "+wording.SomeOf(s.names(mark.Nodes))))
		for _, node := range mark.Nodes {
			box := drawing.Box{Point: s.drawing.At[node], W: 0.84 * mark.Cell, H: 0.84 * mark.Cell}
			f.Shapes = append(f.Shapes, shapeOf(box, 0, "cell "+s.switchClass(node)+s.faultClass(node), s.nodesTip(node)))
		}
		return
	}
	all, radius := slices.Concat(mark.Nodes, mark.Hosts), 6.0
	if mark.Round {
		radius = mark.W / 2
	}
	class := s.switchClass(mark.Nodes...)
	tip := s.nodesTip(mark.Nodes...)
	if s.faultClass(mark.Hosts...) != "" {
		tip += "\n" + s.nodesTip(mark.Hosts...)
	} else if len(mark.Hosts) > 0 {
		tip += "\n" + counted(len(mark.Hosts), "host")
	}
	drawn := shapeOf(mark.Box, radius, "switch "+class+s.faultClass(all...), tip)
	drawn.Pick = firstPick(picks, all...)
	f.Shapes = append(f.Shapes, drawn)

	var texts []string
	switch node := mark.Nodes[0]; {
	case len(mark.Nodes) > 1:
		texts = []string{whole(len(mark.Nodes))}
	case mark.Round:
	case s.rules == nil:
		texts = []string{elided(s.drawing.Names[node], mark.Box)}
	case mark.W < narrow:
		texts = []string{whole(s.rules[node])}
	case fits(s.fillText(node), mark.Box):
		texts = []string{elided(s.drawing.Names[node], mark.Box), s.fillText(node)}
	default:
		texts = []string{elided(s.drawing.Names[node], mark.Box), whole(s.rules[node])}
	}
	texts = slices.DeleteFunc(texts, func(text string) bool { return text == "" || !fits(text, mark.Box) })
	if s.faultClass(all...) != "" {
		class = "faulty"
	}
	for i, text := range texts {
		f.Words = append(f.Words, wordAt(drawing.Point{X: mark.X, Y: mark.Y + 14*(float64(i)-float64(len(texts)-1)/2)}, "on-"+class, text))
	}
}

// bareMetal lists the endpoints that are plugged into each switch.
func (s *scene) bareMetal() map[fabric.NodeID][]string {
	names := map[fabric.NodeID][]string{}
	for i := range s.Endpoints {
		if endpoint := &s.Endpoints[i]; s.isSwitch(endpoint.Node) {
			names[endpoint.Node] = append(names[endpoint.Node], endpoint.Name)
		}
	}
	return names
}

// drawBareMetal puts a dot on the corner of a mark whose switches have endpoints of their own.
func drawBareMetal(f *figure, mark drawing.Mark, bareMetal map[fabric.NodeID][]string, picks map[fabric.NodeID]string) {
	var names []string
	for _, node := range mark.Nodes {
		names = append(names, bareMetal[node]...)
	}
	if names == nil {
		return
	}
	size, reach := min(11, 0.6*mark.H), 0.5
	if mark.Round {
		reach = 0.4
	}
	box := drawing.Box{Point: drawing.Point{X: mark.X + reach*mark.W - 1, Y: mark.Y + reach*mark.H - 1}, W: size, H: size}
	dot := shapeOf(box, size/2, "bare", counted(len(names), "bare-metal endpoint")+": "+wording.SomeOf(names))
	dot.Pick = firstPick(picks, mark.Nodes...)
	f.Shapes = append(f.Shapes, dot)
}

// elided keeps the start and the end of a name, or nothing if too little would be left.
func elided(name string, box drawing.Box) string {
	room := int((box.W - 2) / drawing.LetterWidth)
	switch {
	case len(name) <= room:
		return name
	case room < 8:
		return ""
	}
	return name[:room/2] + "…" + name[len(name)-(room-1)/2:]
}

func (s *scene) drawHosts(f *figure, mark drawing.Mark, picks map[fabric.NodeID]string) {
	text, tip := elided(s.drawing.Names[mark.Nodes[0]], mark.Box), s.nodesTip(mark.Nodes...)
	if len(mark.Nodes) > 1 {
		text = counted(len(mark.Nodes), "host")
		tip = counted(len(mark.Nodes), "host") + "\n" + tip
		if !fits(text, mark.Box) && mark.W > 24 {
			text = whole(len(mark.Nodes))
		}
	}
	drawn := shapeOf(mark.Box, 3, "host"+s.faultClass(mark.Nodes...), tip)
	drawn.Pick = firstPick(picks, mark.Nodes...)
	if drawn.Pick != "" {
		drawn.Tip += "\nclick to pick " + drawn.Pick
	}
	f.Shapes = append(f.Shapes, drawn)
	if text != "" && fits(text, mark.Box) {
		f.Words = append(f.Words, wordAt(mark.Point, "on-host", text))
	}
}
