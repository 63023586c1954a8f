package web

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// course returns a bundle's line, moved sideways.
func course(b drawing.Bundle, aside float64) string {
	length := max(math.Hypot(b.To.X-b.From.X, b.To.Y-b.From.Y), 1)
	leftX, leftY := (b.To.Y-b.From.Y)/length, (b.From.X-b.To.X)/length
	x, y := aside*leftX, aside*leftY
	d := fmt.Sprintf("M%v %v", unit(b.From.X+x), unit(b.From.Y+y))
	if b.Bow != 0 {
		return d + fmt.Sprintf("Q%v %v %v %v", unit((b.From.X+b.To.X)/2+2*b.Bow*leftX+x), unit((b.From.Y+b.To.Y)/2+2*b.Bow*leftY+y), unit(b.To.X+x), unit(b.To.Y+y))
	}
	return d + fmt.Sprintf("L%v %v", unit(b.To.X+x), unit(b.To.Y+y))
}

// lines has one for the links of a bundle that work, one for those that sleep, and one for those that have a fault.
func (s *scene) lines(b drawing.Bundle) (lines []line) {
	counts, load := s.count(b.Links), s.loadOf(b.Links)
	var classes []string
	if counts[up]+counts[unknown]+counts[asleepToB]+counts[asleepToA] > 0 {
		class := shade("load", load.drawn(s.load.estimated)/cmp.Or(s.load.full, 1))
		if load.limited {
			class = strings.TrimSpace(shade("load", load.use) + " " + string(toneOf(load.use)))
		}
		classes = append(classes, class)
	}
	if counts[asleep]+counts[asleepToB]+counts[asleepToA] > 0 {
		classes = append(classes, "asleep")
	}
	if counts[damped]+counts[silent]+counts[down] > 0 {
		classes = append(classes, "link-fault")
	}
	for i, class := range classes {
		lines = append(lines, line{D: course(b, 5*(float64(i)-float64(len(classes)-1)/2)), Class: class, Tip: s.bundleTip(b, counts, load)})
	}
	return lines
}

// parallels counts the links of a bundle between two single nodes, if there are several. It keeps away from the
// middle, where the lines of a Clos cross.
func (s *scene) parallels(b drawing.Bundle) []word {
	if len(b.Links) == 1 || len(s.drawing.Marks[b.Marks[0]].Nodes)+len(s.drawing.Marks[b.Marks[1]].Nodes) > 2 {
		return nil
	}
	const along = 0.35
	dx, dy := b.To.X-b.From.X, b.To.Y-b.From.Y
	aside := 4 * along * (1 - along) * b.Bow / max(math.Hypot(dx, dy), 1)
	return []word{wordAt(drawing.Point{X: b.From.X + along*dx + aside*dy, Y: b.From.Y + along*dy - aside*dx}, "label parallel", "×"+whole(len(b.Links)))}
}

func (s *scene) bundleTip(b drawing.Bundle, counts [len(linkStates)]int, load linkLoad) string {
	var tip []string
	if len(b.Links) == 1 {
		link := b.Links[0]
		tip = append(tip, s.arcName(2*link, "–")+", "+s.stateText(link))
		for arc := 2 * link; s.load.byArc != nil && arc < 2*link+2; arc++ {
			_, to := s.ends(arc)
			tip = append(tip, "to "+s.name(to.Node)+": "+s.loadText(arc))
		}
		return strings.Join(tip, "\n")
	}
	tip = append(tip, counted(len(b.Links), "link")+", such as "+s.arcName(2*b.Links[0], "–"))
	for state, count := range counts {
		if count > 0 && linkState(state) != up {
			tip = append(tip, whole(count)+" "+linkState(state).String())
		}
	}
	if s.load.byArc != nil {
		tip = append(tip, "mean load "+s.load.format(load.mean))
		if !s.load.estimated {
			tip = append(tip, "highest load "+s.load.format(load.most))
		}
	}
	return strings.Join(tip, "\n")
}

func (s *scene) loadText(arc int) string {
	text := s.load.format(s.load.byArc[arc])
	if capacity := s.capacity(arc); capacity > 0 {
		return text + " (" + percent(s.load.byArc[arc]/capacity) + ")"
	}
	return text
}
