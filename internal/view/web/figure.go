package web

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// figure is the SVG of a scene, from the bottom up.
type figure struct {
	Width, Height unit
	Method        drawing.Method
	Caption       string
	Lines         []line
	Trail         []line
	Shapes        []shape
	Words         []word
	Steps         []word
	Legends       []legend
}

type line struct{ D, Class, Tip string }

type shape struct {
	X, Y, W, H, R unit
	Class, Tip    string
	// Pick is the endpoint that a click chooses.
	Pick string
}

type word struct {
	X, Y        unit
	Class, Text string
}

// shades is the number of steps in the colours of loads, and in those of tables.
const shades = 5

// shade is 0 for next to nothing, such as the probes on an idle link.
func shade(prefix string, share float64) string {
	const nothing = 0.002
	return fmt.Sprint(prefix, min(int(math.Ceil((share-nothing)*shades)), shades))
}

// figure is nil for a blank drawing. picks has the endpoint that a click on a node chooses.
func (s *scene) figure(picks map[fabric.NodeID]string) *figure {
	if len(s.drawing.Marks) == 0 {
		return nil
	}
	f := &figure{Width: drawing.Width, Height: unit(s.drawing.Height), Method: s.drawing.Method, Caption: s.caption()}
	for _, bundle := range s.drawing.Bundles {
		f.Lines = append(f.Lines, s.lines(bundle)...)
		f.Words = append(f.Words, s.parallels(bundle)...)
	}
	// What matters most is drawn last: of the classes, "asleep" comes first, and "link-fault" after the loads.
	slices.SortStableFunc(f.Lines, func(a, b line) int { return cmp.Compare(a.Class, b.Class) })
	bareMetal := s.bareMetal()
	for _, mark := range s.drawing.Marks {
		if s.isSwitch(mark.Nodes[0]) {
			s.drawSwitches(f, mark, picks)
			drawBareMetal(f, mark, bareMetal, picks)
		} else {
			s.drawHosts(f, mark, picks)
		}
		if mark.Label.W > 0 {
			f.Words = append(f.Words, wordAt(mark.Label.Point, "label", s.drawing.Names[mark.Nodes[0]]))
		}
	}
	if s.drawing.Marks[0].Cell > 0 {
		f.Words = append(f.Words, s.layerNames()...)
	}
	f.Legends = s.legends(f)
	return f
}

// layerNames says above each layer of blocks what it holds.
func (s *scene) layerNames() (words []word) {
	for marks := s.drawing.Marks; len(marks) > 0; {
		first, blocks, nodes, high := marks[0], 0, 0, 0.0
		for ; len(marks) > 0 && marks[0].Y == first.Y; marks = marks[1:] {
			blocks++
			nodes += len(marks[0].Nodes)
			high = max(high, marks[0].H)
		}
		name := counted(nodes, s.Nodes[first.Nodes[0]].Role.String())
		if blocks > 1 {
			name += ", in " + counted(blocks, "block")
		}
		words = append(words, wordAt(drawing.Point{X: drawing.Width / 2, Y: first.Y - high/2 - 13}, "label layer", name))
	}
	return words
}

func (s *scene) caption() string {
	caption := map[drawing.Method]string{drawing.Coordinates: "By coordinates.", drawing.Forces: "Laid out by forces."}[s.drawing.Method]
	switch {
	case s.drawing.Marks[0].Cell > 0:
		caption += " Each square is a switch, and each line all the links between two blocks."
	case s.drawing.Method != drawing.Layers && s.drawing.Grouped():
		caption += " Switches that lie close together share a circle, which counts them, and has the colour of the fullest."
	}
	if slices.ContainsFunc(s.drawing.Marks, func(mark drawing.Mark) bool { return mark.Hosts != nil }) {
		caption += " Hosts count with their switches."
	}
	return strings.TrimSpace(caption)
}

func wordAt(p drawing.Point, class, text string) word {
	return word{X: unit(p.X), Y: unit(p.Y), Class: class, Text: text}
}

func shapeOf(box drawing.Box, radius float64, class, tip string) shape {
	return shape{X: unit(box.X - box.W/2), Y: unit(box.Y - box.H/2), W: unit(box.W), H: unit(box.H), R: unit(radius), Class: class, Tip: tip}
}
