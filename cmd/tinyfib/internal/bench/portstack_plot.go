package bench

import (
	"fmt"
	"html"
	"io"
	"math"
	"strings"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench/simulate"
)

// PortstackChart is one of the paper's five measures, against the rate.
type PortstackChart struct {
	// Name suits a file.
	Name           string
	xLabel, yLabel string
	source         string
	points         []PortstackPoint
	// value is NaN where there is nothing to draw.
	value func(PortstackPoint, simulate.Scheme) float64
}

// Charts returns the counterparts of the paper's figures 12, 13, 15, 16 and 17.
func (s PortstackSweep) Charts() []PortstackChart {
	const flows, groups = "new flows per slot", "new groups per slot"
	firstRejection := func(p PortstackPoint, scheme simulate.Scheme) float64 {
		if slot := p.Of(scheme).FirstRejectionSlot; slot != nil {
			return float64(*slot)
		}
		return math.NaN()
	}
	rejected := func(p PortstackPoint, scheme simulate.Scheme) float64 { return p.Of(scheme).RejectedPercent() }
	messages := func(p PortstackPoint, scheme simulate.Scheme) float64 { return p.Of(scheme).MessagesPerFlow() }
	return []PortstackChart{
		{"first-rejection", flows, "slot of the first rejection", s.Source, s.Unicast, firstRejection},
		{"rejected", flows, "flows rejected (%)", s.Source, s.Unicast, rejected},
		{"messages", flows, "messages per accepted flow", s.Source, s.Unicast, messages},
		{"groups", groups, "groups accepted (perhop = 1)", s.Source, s.Multicast, PortstackPoint.AcceptedRatio},
		{"group-messages", groups, "messages per group (perhop = 1)", s.Source, s.Multicast, PortstackPoint.MessageRatio},
	}
}

// lineStyles differ in their markers and dashes as well as their colours, as lines often coincide. A marker is a
// path that starts at its point.
var lineStyles = map[simulate.Scheme]struct{ colour, marker, dashes string }{
	simulate.PerHop:    {"#606060", "m0,-3.5 l3,5.5 h-6 z", "none"},
	simulate.MaxHop:    {"#e69f00", "m-2.5,-2.5 h5 v5 h-5 z", "none"},
	simulate.JumpFlow:  {"#009e73", "m-2.5,-2.5 l5,5 m0,-5 l-5,5", "4 3"},
	simulate.PortStack: {"#0072b2", "m-1.5,0 a1.5,1.5 0 1 0 3,0 a1.5,1.5 0 1 0 -3,0", "none"},
}

// These are the edges of a chart's plotting area, in points from the page's top left corner.
const plotLeft, plotRight, plotTop, plotBottom = 64.0, 372.0, 26.0, 240.0

type pagePoint struct{ x, y float64 }

// WriteSVG draws a line for each scheme. A plotting library would load its fonts at the start of every command.
func (c PortstackChart) WriteSVG(w io.Writer) error {
	xMax, yMax := 1.03*c.points[len(c.points)-1].Rate, 1.0
	for _, scheme := range simulate.Schemes() {
		for _, point := range c.points {
			if y := c.value(point, scheme); !math.IsNaN(y) {
				yMax = max(yMax, 1.05*y)
			}
		}
	}
	place := func(x, y float64) pagePoint {
		return pagePoint{x: plotLeft + x/xMax*(plotRight-plotLeft), y: plotBottom - y/yMax*(plotBottom-plotTop)}
	}
	var svg strings.Builder
	svg.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="480pt" height="280pt" viewBox="0 0 480 280" font-family="serif" font-size="12" text-anchor="middle">` + "\n")
	svg.WriteString(`<rect width="480" height="280" fill="white"/>` + "\n")
	for _, x := range roundTicks(xMax) {
		fmt.Fprintf(&svg, `<path d="M%.1f,%g V%g" stroke="#e0e0e0"/>`+"\n", place(x, 0).x, plotTop, plotBottom)
		writeText(&svg, pagePoint{x: place(x, 0).x, y: plotBottom + 13}, `font-size="10"`, fmt.Sprintf("%.7g", x))
	}
	for _, y := range roundTicks(yMax) {
		fmt.Fprintf(&svg, `<path d="M%g,%.1f H%g" stroke="#e0e0e0"/>`+"\n", plotLeft, place(0, y).y, plotRight)
		writeText(&svg, pagePoint{x: plotLeft - 5, y: place(0, y).y + 3}, `font-size="10" text-anchor="end"`, fmt.Sprintf("%.7g", y))
	}
	fmt.Fprintf(&svg, `<path d="M%g,%g V%g H%g" fill="none" stroke="black" stroke-width="0.5"/>`+"\n", plotLeft, plotTop, plotBottom, plotRight)
	middle := place(xMax/2, yMax/2)
	writeText(&svg, pagePoint{x: middle.x, y: plotTop - 9}, "", c.source)
	writeText(&svg, pagePoint{x: middle.x, y: plotBottom + 29}, "", c.xLabel)
	writeText(&svg, pagePoint{x: -middle.y, y: 18}, `transform="rotate(-90)"`, c.yLabel)

	for row, scheme := range simulate.Schemes() {
		var line []pagePoint
		for _, point := range c.points {
			if y := c.value(point, scheme); !math.IsNaN(y) {
				line = append(line, place(point.Rate, y))
			}
		}
		writeLine(&svg, scheme, line)
		legend := plotTop + 8 + 16*float64(row)
		writeLine(&svg, scheme, []pagePoint{{x: plotRight + 12, y: legend}, {x: plotRight + 32, y: legend}})
		writeText(&svg, pagePoint{x: plotRight + 40, y: legend + 4}, `text-anchor="start"`, string(scheme))
	}
	svg.WriteString("</svg>\n")
	_, err := io.WriteString(w, svg.String())
	return err
}

func writeText(svg *strings.Builder, at pagePoint, attributes, text string) {
	fmt.Fprintf(svg, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", at.x, at.y, attributes, html.EscapeString(text))
}

func writeLine(svg *strings.Builder, scheme simulate.Scheme, line []pagePoint) {
	style := lineStyles[scheme]
	var points, markers strings.Builder
	for _, point := range line {
		fmt.Fprintf(&points, "%.1f,%.1f ", point.x, point.y)
		fmt.Fprintf(&markers, "M%.1f,%.1f %s ", point.x, point.y, style.marker)
	}
	fmt.Fprintf(svg, `<g fill="none" stroke="%s" stroke-width="1.5"><polyline points="%s" stroke-dasharray="%s"/><path d="%s"/></g>`+"\n",
		style.colour, &points, style.dashes, &markers)
}

// roundTicks marks an axis that starts at 0 in steps of 1, 2 or 5 times a power of ten.
func roundTicks(top float64) (ticks []float64) {
	const most = 7
	unit, step := math.Pow10(int(math.Floor(math.Log10(top/most)))), 0.0
	for _, multiple := range [...]float64{1, 2, 5, 10} {
		step = multiple * unit
		if most*step >= top {
			break
		}
	}
	for i := 0.0; i <= most && i*step <= top; i++ {
		ticks = append(ticks, i*step)
	}
	return ticks
}
