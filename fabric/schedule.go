package fabric

import (
	"fmt"
	"time"
)

// MaxPeriods bounds a schedule, since each period takes a search of its own.
const MaxPeriods = 48

// Period is a part of the day with its own traffic. It lasts until the next one starts, and the last
// one runs on past midnight.
type Period struct {
	Name string
	// Start is the time since midnight UTC, in whole seconds.
	Start time.Duration
	// Scale multiplies the demands, and is above 0.
	Scale float64
	// Demands is empty for the fabric's own, or all pairs.
	Demands []Demand
}

func (v *validator) period(i int) error {
	p := v.Schedule[i]
	if err := claimName(v.periodNames, "period", p.Name); err != nil {
		return err
	}
	switch {
	case i >= MaxPeriods:
		return fmt.Errorf("period %s is one too many: a schedule has at most %d", p.Name, MaxPeriods)
	case p.Start < 0 || p.Start >= 24*time.Hour || p.Start%time.Second != 0:
		return fmt.Errorf("period %s starts %v after midnight: give whole seconds, under 24 hours", p.Name, p.Start)
	case i > 0 && p.Start <= v.Schedule[i-1].Start:
		return fmt.Errorf("period %s must start later than period %s", p.Name, v.Schedule[i-1].Name)
	case !isAmount(p.Scale) || p.Scale == 0:
		return fmt.Errorf("period %s has the scale %g: give a finite number above 0", p.Name, p.Scale)
	}
	own := validator{Fabric: &Fabric{Nodes: v.Nodes, Demands: p.Demands}, pairs: map[[2]NodeID]struct{}{}, tenants: v.tenants}
	for j := range p.Demands {
		if err := own.demand(j); err != nil {
			return fmt.Errorf("period %s: %w", p.Name, err)
		}
	}
	return nil
}
