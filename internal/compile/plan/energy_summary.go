package plan

import (
	"time"

	"github.com/tinyfib/tinyfib/energy"
	"github.com/tinyfib/tinyfib/fabric"
)

// EnergySummary is the JSON of an energy plan. Its own figures are those of the period whose tables are shown.
type EnergySummary struct {
	// Sleep is "links" or "arcs".
	Sleep string `json:"sleep"`
	// Arcs counts both directions of the links between switches.
	Arcs int `json:"arcs"`
	// Program names the integer program, if one was used. Bound and Optimal then hold only within it.
	Program energy.Method `json:"program,omitempty"`
	PeriodSummary
	Periods []PeriodSummary `json:"periods,omitempty"`
}

// PeriodSummary describes one period.
type PeriodSummary struct {
	Name      string `json:"period,omitempty"`
	Start     string `json:"start,omitempty"`
	AwakeArcs int    `json:"awake_arcs"`
	// Saving is the share of the arcs that sleep.
	Saving float64 `json:"saving"`
	// Bound is a number of awake arcs that no routing can go below, and Optimal says that this one reaches
	// it. With [EnergySummary.Program], both hold only for routings that fit that program's rule forms.
	Bound   int  `json:"bound"`
	Optimal bool `json:"optimal"`
	// Changes counts the arcs that sleep or wake as the period begins.
	Changes int             `json:"changes,omitempty"`
	Routed  energy.Measures `json:"routed"`
	AllOn   energy.Measures `json:"all_on"`
	Asleep  []Arc           `json:"asleep"`
}

// Arc is one direction of a link.
type Arc struct {
	From     string      `json:"from"`
	FromPort fabric.Port `json:"from_port"`
	To       string      `json:"to"`
	ToPort   fabric.Port `json:"to_port"`
}

// SleepingArcs tells, for each link, whether it sleeps from A to B and then from B to A. It is nil if none does.
func (p *Plan) SleepingArcs() []bool {
	if period := p.period(); period != nil {
		return period.Asleep
	}
	return nil
}

func (p *Plan) summariseEnergy() {
	if p.period() == nil {
		return
	}
	f, periods := p.Fabric, p.Day.Periods
	all := &EnergySummary{Sleep: "links", Arcs: 2 * p.Summary.Links}
	if p.Options.GetEnergy().GetArcs() {
		all.Sleep = "arcs"
	}
	if method := energyMethods[p.Options.GetEnergy().GetMethod()]; method == energy.ILPDefault || method == energy.ILPMulti {
		all.Program = method
	}
	for i, period := range periods {
		s := PeriodSummary{AwakeArcs: period.Routed.AwakeArcs, Bound: period.Bound, Optimal: period.Optimal, Routed: period.Routed, AllOn: period.AllOn, Asleep: []Arc{}}
		for arc, asleep := range period.Asleep {
			from, to := f.Links[arc/2].A, f.Links[arc/2].B
			if arc%2 == 1 {
				from, to = to, from
			}
			if asleep {
				s.Asleep = append(s.Asleep, Arc{f.Nodes[from.Node].Name, from.Port, f.Nodes[to.Node].Name, to.Port})
			}
			if asleep != periods[(i+len(periods)-1)%len(periods)].Asleep[arc] {
				s.Changes++
			}
		}
		s.Saving = float64(len(s.Asleep)) / float64(max(1, all.Arcs))
		if len(f.Schedule) > 0 {
			s.Name, s.Start = period.Name, time.Time{}.Add(period.Start).Format("15:04")
			all.Periods = append(all.Periods, s)
		}
		if i == p.Power.Period {
			all.PeriodSummary = s
		}
	}
	p.Summary.Energy = all
	p.Summary.MeanStretch, p.Summary.MaxStretch = max(1, all.Routed.Stretch.Mean), max(1, all.Routed.Stretch.Max)
}
