package planner

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/api"
)

// These are the simulation's events in orders that have gone wrong, so that no change of the seeds loses them.

func simulate(t *testing.T, schemes []string, events func(*scenario)) {
	for _, scheme := range schemes {
		for seed := range uint64(4) {
			t.Run(fmt.Sprint(scheme, seed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					s := newScenario(t, seed, scheme)
					events(s)
					s.healAndSettle()
				})
			})
		}
	}
}

func TestAFailingHostAndChurnDoNotKeepAnEndpointFromBeingReady(t *testing.T) {
	simulate(t, schemes, func(s *scenario) {
		s.agent(s.site.spareHost()).setHealth(failing)
		s.toggleChurn()
		for range 4 {
			s.addPod()
		}
	})
}

func TestEditsAndNewsOfLinksDoNotWaitForARollout(t *testing.T) {
	simulate(t, schemes[:1], func(s *scenario) {
		s.agent("b").setHealth(failing)
		s.recableUntilRollout()
		s.addPod()
		s.cutCable()
		s.expectProgress()
	})
}

func TestNothingWaitsForACompile(t *testing.T) {
	simulate(t, schemes, func(s *scenario) {
		s.apply(s.blueprint, true, time.Minute)
		s.run(time.Millisecond)
		s.cutTree()
		s.expectProgress()
		s.addPod()
	})
}

func TestAFlappingLinkDoesNotPutOffTheRepairOfBroadcast(t *testing.T) {
	simulate(t, schemes, func(s *scenario) {
		s.flap(s.site.cables[len(s.site.cables)-1])
		s.run(50 * time.Millisecond)
		s.cutTree()
		s.expectProgress()
	})
}

func TestAHostThatComesBackWithoutAnAgentHasNoEndpointUp(t *testing.T) {
	simulate(t, schemes, (*scenario).removeAndReturnHost)
}

func TestAFailedWriteDelaysNoNews(t *testing.T) {
	simulate(t, schemes[:1], func(s *scenario) {
		s.disk.setFailing(true)
		s.cutTree()
		s.run(300 * time.Millisecond)
		s.site.cables[len(s.site.cables)-1].cut = true
		s.cablesChanged()
		s.within(600*time.Millisecond, "passing on a failed link", s.checkTold)
		s.disk.setFailing(false)
	})
}

func (s *scenario) recableUntilRollout() {
	for _, spares := range [][]*simCable{nil, s.site.cables, nil} {
		b := s.blueprint
		b.spares, b.spareHost, b.options = spares, !s.blueprint.spareHost, &api.PlanOptions{}
		s.apply(b, false, 0)
		s.awaitCalls()
		if s.planner.generation().applied.trailing() != nil {
			return
		}
	}
	s.check(errors.New("no recabling has needed a rollout"))
}

// cutTree cuts a cable between switches that broadcast crosses.
func (s *scenario) cutTree() {
	a := s.planner.generation().applied
	for i, link := range a.Fabric.Links {
		if a.Fabric.JoinsSwitches(link) && a.hosts.Floods(i) {
			c, _ := s.site.cableAt(a.name(link.A.Node), link.A.Interface)
			s.cut(c)
			return
		}
	}
	s.cut(s.site.cables[slices.IndexFunc(s.site.cables, func(c *simCable) bool { return !c.spare })])
}
