package planner

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// TestSimulationWithPlainSwitches is [TestSimulation] where one or two switches have no agent. They have learnt
// nothing, and so flood every frame, which is the most harm that such a switch can do.
func TestSimulationWithPlainSwitches(t *testing.T) {
	seeds := uint64(testenv.Cases(int(*simSeeds / 5)))
	for seed := *simFirst; seed < *simFirst+seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, seed)
				w.makePlain("b")
				if len(w.site.switches) > 3 && w.oneIn(2) {
					w.makePlain("d")
				}
				w.begin("labels").suffer()
			})
		})
	}
}

// makePlain takes a switch's agent away for good. The site loses its cables between plain switches, as leaving one out
// of the file would not unplug it.
func (w *world) makePlain(name string) {
	w.agent(name).health = dead
	w.site.plain = append(w.site.plain, name)
	w.site.cables = slices.DeleteFunc(w.site.cables, func(c *simCable) bool { return w.site.isPlain(c.ends[0]) && w.site.isPlain(c.ends[1]) })
	w.agents = slices.DeleteFunc(w.agents, func(a *simAgent) bool { return a.name == name })
	w.bridges = append(w.bridges, &simAgent{world: w, name: name})
	for _, b := range w.bridges {
		b.ports = nil
		for _, c := range w.site.cables {
			if near := slices.Index(c.ends[:], b.name); near >= 0 {
				b.ports = append(b.ports, flow.Port{Number: fabric.Port(len(b.ports) + 1), Interface: interfaceTo(c.ends[1-near]), FarNode: c.ends[1-near]})
			}
		}
	}
}

func (s site) isPlain(name string) bool { return slices.Contains(s.plain, name) }

// flood is what a plain switch does. It spares a switch whose rules could be taken for a later plan's: no one can fence
// that off there, so only what a plain switch has learnt keeps frames from it. docs/plain.md says so.
func (a *simAgent) flood(in fabric.Port, frame []byte) (result flow.Result) {
	for _, port := range a.ports {
		if port.Number != in && !a.isUnfenceable(port.FarNode) {
			result.Sent = append(result.Sent, flow.Sent{Port: port.Number, Frame: frame})
		}
	}
	return result
}

func (w *world) isUnfenceable(node string) bool {
	if w.planner != nil && w.planner.generation().applied != nil {
		w.fences = w.planner.generation().applied.fences
	}
	return slices.Contains(w.site.switches, node) && (w.fences.IsFenced(node) || w.fences.IsFiltered(node))
}
