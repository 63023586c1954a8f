package fabric

import (
	"fmt"
	"slices"
	"time"
)

func (v *validator) demand(i int) error {
	d := v.Demands[i]
	if !v.hasNode(d.Src) || !v.hasNode(d.Dst) {
		return fmt.Errorf("demand %d is from node %d to node %d, but there are %d nodes", i, d.Src, d.Dst, len(v.Nodes))
	}
	var fault string
	switch {
	case d.Src == d.Dst:
		fault = "it never leaves the node: remove it"
	case !isAmount(d.Load):
		fault = fmt.Sprintf("load %g is not allowed: give a finite number, 0 or more", d.Load)
	case !v.shareNetwork(d.Src, d.Dst):
		fault = "the two have no endpoints in a common network: add such endpoints, or remove the demand"
	case !claim(v.pairs, [2]NodeID{d.Src, d.Dst}):
		fault = "the pair is listed twice: add the loads"
	default:
		return nil
	}
	return fmt.Errorf("demand from %s to %s: %s", v.Nodes[d.Src].Name, v.Nodes[d.Dst].Name, fault)
}

// shareNetwork takes bounded time, since a node has at most MaxEndpointsPerNode endpoints.
func (v *validator) shareNetwork(a, b NodeID) bool {
	return slices.ContainsFunc(v.tenants[a], func(n NetworkID) bool { return slices.Contains(v.tenants[b], n) })
}

// maxPeriods bounds a schedule, since each period takes a search of its own.
const maxPeriods = 48

func (v *validator) period(i int) error {
	p := v.Schedule[i]
	if err := claimName(v.periodNames, "period", p.Name); err != nil {
		return err
	}
	switch {
	case i >= maxPeriods:
		return fmt.Errorf("period %s is one too many: a schedule has at most %d", p.Name, maxPeriods)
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
