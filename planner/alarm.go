package planner

import (
	"cmp"
	"fmt"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

const (
	// nearCeiling is the share of the ceiling at which a measured load wakes the links.
	nearCeiling = 0.9
	// stillBusy is the share of the traffic at that moment that keeps them awake.
	stillBusy = 0.7
)

// loadWarnings tells of an energy plan whose own demands would wake the links.
func (a *applied) loadWarnings() []string {
	for i := 0; a.Day != nil && i < len(a.Day.Periods); i++ {
		period, alarm := a.Day.Periods[i], nearCeiling*cmp.Or(a.Options.GetEnergy().GetCeiling(), 1)
		if peak := period.Routed.Utilisation.Max; peak >= alarm && len(period.Sleeping) > 0 {
			return []string{fmt.Sprintf("the plan loads a link to %.0f%%, and all links wake at %.0f%%: they sleep only while traffic is below the demands", 100*peak, 100*alarm)}
		}
	}
	return nil
}

// WakeLinks implements [scheduler.Planner]. It does nothing without an energy plan.
func (s *server) WakeLinks(why string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.alarmLocked(why)
}

func (s *server) alarmLocked(why string) {
	if a := s.current.applied; a != nil && a.Day != nil {
		s.power.alarm, s.power.alarmUntil = why, time.Now().Add(plan.WakeHold(a.Options))
	}
}

// noteLoads takes what a switch has measured. Waking spreads the load, so it is the traffic that enters
// the fabric, not the load of a link, that tells when the links can sleep again.
func (s *server) noteLoads(name string, loads *api.Loads) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a, g := s.current.applied, &s.power
	node, known := a.node(name)
	if !known || a.Day == nil {
		delete(g.entering, name)
		return
	}
	options, total := a.Options.GetEnergy(), 0.0
	g.entering[name] = 0
	for port, bits := range loads.GetBitsPerSecond() {
		plug := a.plugs.At(node, fabric.Port(port))
		if plug == nil || !a.Fabric.JoinsSwitches(a.Fabric.Links[plug.Arc/2]) {
			g.entering[name] += bits
			continue
		}
		capacity := a.Fabric.Links[plug.Arc/2].Capacity * cmp.Or(options.GetLoadUnit(), 1)
		if capacity > 0 && bits >= nearCeiling*cmp.Or(options.GetCeiling(), 1)*capacity {
			s.alarmLocked(fmt.Sprintf("the link from %s to %s was loaded to %.0f%%", a.Fabric.Nodes[plug.Far.Node].Name, name, 100*bits/capacity))
			g.busy = -1
		}
	}
	for _, bits := range g.entering {
		total += bits
	}
	switch {
	case time.Now().After(g.alarmUntil):
		g.busy = 0
	case g.busy < 0 && total > 0:
		g.busy = total
	case g.busy > 0 && total >= stillBusy*g.busy:
		s.alarmLocked(g.alarm)
	}
}
