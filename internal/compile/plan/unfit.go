package plan

import (
	"fmt"

	"github.com/tinyfib/tinyfib/energy"
	"github.com/tinyfib/tinyfib/fabric"
)

// UnfitError is the error of an energy plan whose demands do not fit even with every link on. It wraps
// [ErrImpossible].
type UnfitError struct {
	error
	Summary UnfitSummary
}

func (e *UnfitError) Unwrap() error { return e.error }

// UnfitSummary is the JSON of `tinyfib plan` in place of a [Summary]. No rules were made, so it counts none.
type UnfitSummary struct {
	Scheme   Scheme `json:"scheme"`
	Switches int    `json:"switches"`
	Hosts    int    `json:"hosts"`
	Links    int    `json:"links"`
	// Period is the first of the schedule that was found not to fit; others may not fit either.
	Period string `json:"period,omitempty"`
	// Demands counts those of the period, and Routed those that fit together with every link on.
	Demands int `json:"demands"`
	Routed  int `json:"routed"`
	// Unfit lists all the rest.
	Unfit []Unfit `json:"unfit"`
}

// Unfit is a demand that cannot be routed beside the others.
type Unfit struct {
	Src  string  `json:"src"`
	Dst  string  `json:"dst"`
	Load float64 `json:"load"`
	// Limit is the kind of limit that the demand runs into, and Reason names the bottleneck in words.
	Limit  energy.Why `json:"limit"`
	Reason string     `json:"reason"`
}

func explainUnfit(f *fabric.Fabric, scheme Scheme, period fabric.Period, cause *energy.UnfitError) error {
	s := UnfitSummary{Scheme: scheme, Period: period.Name, Demands: len(period.Demands), Routed: len(period.Demands) - len(cause.Unfit)}
	s.Switches, s.Hosts, s.Links = count(f)
	for _, u := range cause.Unfit {
		s.Unfit = append(s.Unfit, Unfit{f.Nodes[u.Src].Name, f.Nodes[u.Dst].Name, u.Load, u.Why, u.Reason})
	}
	var err error = cause
	if len(f.Schedule) > 0 {
		err = fmt.Errorf("in period %s, %w", period.Name, cause)
	}
	return &UnfitError{explainEnergy(err), s}
}
