package bench

import (
	"image/color"
	"io"
	"math"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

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

// WriteSVG draws a line for each scheme.
func (c PortstackChart) WriteSVG(w io.Writer) error {
	// Lines often coincide, so each differs in its marker and dashes as well as its colour.
	styles := map[simulate.Scheme]struct {
		colour color.Color
		marker draw.GlyphDrawer
		dashes []vg.Length
	}{
		simulate.PerHop:    {color.Gray{Y: 0x60}, draw.TriangleGlyph{}, nil},
		simulate.MaxHop:    {color.RGBA{0xe6, 0x9f, 0x00, 0xff}, draw.SquareGlyph{}, nil},
		simulate.JumpFlow:  {color.RGBA{0x00, 0x9e, 0x73, 0xff}, draw.CrossGlyph{}, []vg.Length{4, 3}},
		simulate.PortStack: {color.RGBA{0x00, 0x72, 0xb2, 0xff}, draw.CircleGlyph{}, nil},
	}
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = c.source, c.xLabel, c.yLabel
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, 1.03*c.points[len(c.points)-1].Rate, 0, 1
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(roundTicks), plot.TickerFunc(roundTicks)
	grid, legend := plotter.NewGrid(), plot.NewLegend()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xe0}, color.Gray{Y: 0xe0}
	p.Add(grid)
	for _, scheme := range simulate.Schemes() {
		var series plotter.XYs
		for _, point := range c.points {
			if y := c.value(point, scheme); !math.IsNaN(y) {
				series, p.Y.Max = append(series, plotter.XY{X: point.Rate, Y: y}), max(p.Y.Max, 1.05*y)
			}
		}
		line, markers, err := plotter.NewLinePoints(series)
		if err != nil {
			return err
		}
		style := styles[scheme]
		line.Color, line.Dashes, line.Width = style.colour, style.dashes, 1.5
		markers.Color, markers.Shape, markers.Radius = style.colour, style.marker, 3
		legend.Add(string(scheme), line, markers)
		if len(series) > 0 {
			p.Add(line, markers)
		}
	}
	const width, height, margin, legendWidth = 480, 280, 8, 100
	svg := vgsvg.New(width, height)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	page = draw.Crop(page, margin, -margin, margin, -margin)
	p.Draw(draw.Crop(page, 0, -legendWidth, 0, 0))
	legend.Top, legend.Left, legend.YOffs, legend.Padding = true, true, -2*margin, margin/2
	legend.Draw(draw.Crop(page, width-legendWidth-margin, 0, 0, 0))
	_, err := svg.WriteTo(w)
	return err
}

// roundTicks marks an axis that starts at 0 in steps of 1, 2 or 5 times a power of ten.
func roundTicks(_, top float64) (ticks []plot.Tick) {
	const most = 7
	unit, step := math.Pow10(int(math.Floor(math.Log10(top/most)))), 0.0
	for _, multiple := range [...]float64{1, 2, 5, 10} {
		step = multiple * unit
		if most*step >= top {
			break
		}
	}
	for i := 0.0; i <= most && i*step <= top; i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: strconv.FormatFloat(i*step, 'g', 7, 64)})
	}
	return ticks
}
