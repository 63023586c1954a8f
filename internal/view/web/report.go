package web

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/view/drawing"
)

// Report is the page of a plan.
type Report struct {
	// Source is the file or the generator.
	Source string
	Fabric *fabric.Fabric
	// Plan is nil if there is none, and Problem may then say why.
	Plan    *plan.Plan
	Problem error
	// Trials is nil if the other schemes have not been tried.
	Trials []plan.Trial
}

// Write writes a page that needs no other file.
func (r Report) Write(w io.Writer) error {
	s := &scene{Fabric: r.Fabric, drawing: drawing.Of(r.Fabric), states: make([]linkState, len(r.Fabric.Links))}
	p := page{Title: filepath.Base(r.Source), Subtitle: "Not planned"}
	if r.Plan != nil || r.Trials != nil {
		p.Panels = append(p.Panels, r.schemes())
	}
	if r.Problem != nil {
		p.Notices = append(p.Notices, notice{bad, r.Problem.Error()})
	}
	if r.Plan != nil {
		r.describe(s, &p)
	}
	p.Figure = s.figure(nil)
	return p.write(w)
}

func (r Report) describe(s *scene, p *page) {
	summary := r.Plan.Summary
	s.rules, s.load = summary.Rules, load{format: amount, ofCapacity: summary.PeakUtilisation > 0 || summary.Energy != nil && summary.Energy.Routed.Utilisation.Max > 0}
	s.load.byArc, s.load.estimated = r.Plan.Loads()
	if s.load.estimated {
		s.load.format = estimate
	}
	sleeping := r.Plan.SleepingArcs()
	for arc := range sleeping {
		if sleeping[arc] {
			s.states[arc/2] += asleepToB + linkState(arc%2)
		}
	}
	s.complete()

	p.Subtitle = "Planned with " + string(summary.Scheme)
	if summary.Construction != "" {
		p.Subtitle += " (" + summary.Construction + ")"
	}
	routed := stat{Name: "Demands routed", Value: whole(summary.Routed), Detail: "all, and verified", Tone: good}
	if summary.Routed < summary.Demands {
		routed.Detail, routed.Tone = "of "+whole(summary.Demands), bad
	}
	if err := summary.Shortfall(); err != nil {
		p.Notices = append(p.Notices, notice{bad, err.Error()})
	}
	for _, warning := range r.Plan.Warnings {
		p.Notices = append(p.Notices, notice{warn, warning})
	}
	p.Stats = []stat{
		{Name: "Switches", Value: whole(summary.Switches), Detail: counted(summary.Links, "link") + " between them", Tone: plain},
		{Name: "Hosts", Value: whole(summary.Hosts), Detail: counted(summary.Endpoints, "endpoint"), Tone: plain}, routed, s.fullestTable(),
	}
	loads, busiest := r.loads(s)
	p.Stats = append(p.Stats, busiest)
	p.Panels = append(p.Panels, s.tablePanel(), loads)
	if energy := summary.Energy; energy != nil {
		p.Stats = append(p.Stats, stat{Name: "Asleep", Value: percent(energy.Saving), Detail: whole(len(energy.Asleep)) + " of " + whole(energy.Arcs) + " link directions", Tone: plain})
		note := fmt.Sprintf("%s directions stay awake, and at least %s must.", whole(energy.AwakeArcs), whole(energy.Bound))
		p.Panels = append(p.Panels, s.linkPanel("Sleeping links", note))
		if len(energy.Periods) > 0 {
			p.Panels = append(p.Panels, periods(energy))
		}
	} else {
		p.Panels = append(p.Panels, panel{ID: "links", Title: "Sleeping links", Note: "None: --energy finds the links that the demands can do without.", Wide: true})
	}
}

func (r Report) loads(s *scene) (panel, stat) {
	note := "In the demands' unit."
	if len(r.Fabric.Demands)+len(r.Fabric.Schedule) == 0 {
		note = "Every pair of hosts sends " + amount(cmp.Or(r.Plan.Options.GetUnitLoad(), 1)) + " each way."
	}
	if !s.load.estimated {
		arcs := s.busiestArcs()
		return s.loadPanel(note, arcs), s.busiestLink(arcs)
	}
	var bundles []drawing.Bundle
	means := map[int]float64{}
	for _, bundle := range s.drawing.Bundles {
		if s.JoinsSwitches(s.Links[bundle.Links[0]]) {
			bundles = append(bundles, bundle)
			means[bundle.Links[0]] = s.loadOf(bundle.Links).mean
		}
	}
	slices.SortStableFunc(bundles, func(a, b drawing.Bundle) int { return cmp.Compare(means[b.Links[0]], means[a.Links[0]]) })
	p := panel{
		ID: "loads", Title: "Link load", Note: note + " Estimated from a sample of the pairs, for each line of the drawing.",
		Head: []cell{text("Links"), {}, number("Mean load")},
	}
	return p.fill(len(bundles), func(i int) []cell {
		first := bundles[i].Links[0]
		return []cell{text(whole(len(bundles[i].Links)) + " like " + s.arcName(2*first, "–")), bar(means[first]/cmp.Or(s.load.full, 1), plain), number(estimate(means[first]))}
	}), stat{Name: "Busiest links", Value: estimate(s.load.full), Detail: "from a sample of the pairs", Tone: plain}
}

func periods(energy *plan.EnergySummary) panel {
	p := panel{
		ID: "periods", Title: "Through the day", Note: "The rest of this page shows " + energy.Name + ".",
		Head: []cell{text("Period"), text("From, UTC"), {}, number("Asleep"), number("Busiest link")},
	}
	return p.fill(len(energy.Periods), func(i int) []cell {
		period := energy.Periods[i]
		return []cell{text(period.Name), text(period.Start), bar(period.Saving, plain), number(percent(period.Saving)), number(percent(period.Routed.Utilisation.Max))}
	})
}

func (r Report) schemes() panel {
	p := panel{ID: "schemes", Title: "Schemes side by side", Wide: true, Head: []cell{
		text("Scheme"), {}, number("Most rules"), number("Mean"), number("Routed"), number("Stretch"), number("Peak load"), text("Fits"), text("Asks of the switches"),
	}}
	trials, most := r.Trials, 1
	if trials == nil {
		trials, p.Note = []plan.Trial{r.Plan.Trial()}, "On a fabric this large the other schemes take long, so they were not tried: tinyfib compare --report does."
	} else if r.Plan != nil && r.Plan.Day != nil || errors.As(r.Problem, new(*plan.UnfitError)) {
		p.Note = "The schemes that are not drawn are planned with every link awake."
	}
	for _, trial := range trials {
		most = max(most, trial.MaxRules)
	}
	return p.fill(len(trials), func(i int) []cell {
		t := trials[i]
		row := []cell{text(string(t.Scheme)), {}, number("–"), number("–"), number("–"), number("–"), number("–"), {Text: "yes", Tone: good}, text(t.Needs)}
		if r.Plan != nil && t.Scheme == r.Plan.Summary.Scheme {
			row[0].Text += " (drawn)"
		}
		if t.Switches > 0 {
			copy(row[1:], []cell{
				bar(float64(t.MaxRules)/float64(most), plain), number(whole(t.MaxRules)), number(english.Sprintf("%.1f", t.MeanRules)),
				number(whole(t.Routed)), number(fmt.Sprintf("%.2f", t.MeanStretch)),
			})
		}
		if t.PeakLoad > 0 {
			row[6].Text = amount(t.PeakLoad)
		}
		if !t.Fits {
			row[7] = cell{Text: "no: " + t.Problem, Tone: bad}
		}
		return row
	})
}
