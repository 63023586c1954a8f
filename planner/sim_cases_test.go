package planner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"connectrpc.com/connect"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/planner/internal/rollout"
	"github.com/tinyfib/tinyfib/topology"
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

func TestAFlappingHostStarvesNoCompile(t *testing.T) {
	simulate(t, schemes, func(s *scenario) {
		s.flap(s.site.cables[slices.IndexFunc(s.site.cables, func(c *simCable) bool { return c.ends[0] == s.site.spareHost() })])
		b := s.blueprint
		b.spares, b.options = s.site.cables[:len(s.site.cables)/2], &api.PlanOptions{Scheme: b.options.GetScheme(), Seed: 7}
		s.call("an apply whose every compile is slow", 30*time.Second, func(ctx context.Context, p *server) error {
			f, _, err := topology.Parse("fabric", []byte(s.site.file(b)))
			if err != nil {
				return err
			}
			application := &application{server: p, file: f, options: b.options}
			return p.betweenRollouts(ctx, func() error {
				return p.replan(ctx, func(base *applied) (*applied, error) {
					time.Sleep(3 * time.Second)
					next, err := application.compile(ctx, base)
					if err != nil {
						return nil, err
					}
					return next, next.joinRollout(base)
				})
			})
		}, func(error) { s.blueprint = b })
		for len(s.calls) > 0 {
			s.run(100 * time.Millisecond)
		}
		s.restartPlanner()
	})
}

func TestLinksWakeWhileLabelsAreHeld(t *testing.T) {
	simulate(t, schemes[:1], func(s *scenario) {
		b := blueprint{options: &api.PlanOptions{Energy: &api.EnergyOptions{Method: "paper"}}, spares: s.site.cables, spareHost: true}
		s.apply(b, false, 0)
		s.awaitCalls()
		s.within(repairLimit, "coming to rest", s.checkSettled)
		s.agent("x").setHealth(dead)
		b.spareHost = false
		s.apply(b, false, 0)
		s.run(5 * time.Second)
		s.call("waking", editLimit, func(ctx context.Context, p *server) error {
			_, err := p.SetPower(ctx, connect.NewRequest(&api.SetPowerRequest{Awake: true}))
			return err
		}, func(error) {})
		s.within(time.Second, "waking", func() error {
			if a := s.planner.generation().applied; len(a.asleep) > 0 || !a.isHolding() {
				return fmt.Errorf("%v sleep, and the rollout is %+v", a.asleep, a.change)
			}
			return nil
		})
	})
}

func TestNoHostAnswersForAGuestThatItCannotReach(t *testing.T) {
	simulate(t, schemes, func(s *scenario) {
		host, asker := s.site.spareHost(), s.agent(s.site.hosts[0])
		s.agent(host).setHealth(dead)
		for _, c := range s.site.cables {
			if c.ends[0] == host {
				s.cut(c)
			}
		}
		s.run(100 * time.Millisecond)
		s.restartPlanner()
		s.within(tellLimit, "giving the dead host's guest up", func() error {
			from := s.site.guest("vm-" + asker.name)
			port, _ := asker.port(s.endpoint(from.name).GetEndpoint().GetInterface())
			if asker.send(port, frames.AddressRequest(from.Party, s.site.guest("vm-"+host).Addr)).reaches(from) || s.endpoint("vm-"+host).GetUp() {
				return errors.New("it is answered for, or listed as up")
			}
			return nil
		})
	})
}

func TestAHostsOnlyCableConcernsOnlyItsPeers(t *testing.T) {
	simulate(t, schemes[:2], func(s *scenario) {
		s.apply(blueprint{options: &api.PlanOptions{Scheme: s.blueprint.options.GetScheme()}, spareHost: true}, false, 0)
		s.awaitCalls()
		s.within(repairLimit, "coming to rest", s.checkSettled)
		cable := s.site.cables[slices.IndexFunc(s.site.cables, func(c *simCable) bool { return c.ends[0] == "x" })]
		before := s.planner.generation().number
		for _, change := range []func(){func() { s.cut(cable) }, s.mendCables} {
			change()
			s.run(time.Second)
			s.check(s.checkSettled())
		}
		s.planner.mu.Lock()
		wholeAt, now := s.planner.wholeAt, s.planner.current.number
		s.planner.mu.Unlock()
		if wholeAt > before || now != before+2 {
			s.check(fmt.Errorf("from generation %d to %d, every node's rules were last worked out in %d", before, now, wholeAt))
		}
	})
}

func TestANodeWithoutAnAgentKeepsItsLabelsThroughARecabling(t *testing.T) {
	held := 0
	defer func() {
		if held < 12 {
			t.Errorf("only %d rollouts came to hold", held)
		}
	}()
	for _, away := range []string{"x", "a", "b", "c"} {
		simulate(t, schemes[:1], func(s *scenario) {
			s.holdFor(away)
			for i := range 40 {
				s.run(300 * time.Millisecond)
				s.check(s.checkDelivered(false))
				if i == 30 {
					s.restartPlanner()
				}
			}
			if change := s.planner.generation().applied.change; change != nil && change.Phase == rollout.Holding {
				held++
			}
			s.agent(away).setHealth(healthy)
			for range 100 {
				s.run(10 * time.Millisecond)
				s.check(s.checkDelivered(false))
			}
		})
	}
}

// holdFor takes the spare cables between switches out of the file while an agent is away, and reports whether the old
// labels are then held.
func (s *scenario) holdFor(away string) bool {
	s.apply(blueprint{options: &api.PlanOptions{}, spares: s.site.cables, spareHost: true}, false, 0)
	s.awaitCalls()
	s.within(repairLimit, "coming to rest", s.checkSettled)
	s.agent(away).setHealth(dead)
	b := s.blueprint
	b.spares = slices.DeleteFunc(slices.Clone(b.spares), func(c *simCable) bool { return slices.Contains(s.site.switches, c.ends[0]) })
	s.apply(b, false, 0)
	s.awaitCalls()
	return s.planner.generation().applied.change != nil
}

// deliverFor fails if a frame is lost at any time.
func (s *scenario) deliverFor(d time.Duration) {
	checked := s.planner.generation()
	for end, fine := time.Now().Add(d), 0; time.Now().Before(end); fine-- {
		if g := s.planner.generation(); g != checked {
			checked, fine = g, 20
		}
		if fine > 0 {
			s.run(2 * time.Millisecond)
			s.check(s.checkDelivered(false))
		} else {
			s.run(5 * time.Millisecond)
		}
	}
	s.check(s.checkDelivered(false))
}

func TestANodeWithoutAnAgentKeepsItsLabelsThroughFurtherChanges(t *testing.T) {
	replaced := 0
	for _, away := range []string{"x", "b"} {
		simulate(t, schemes[:1], func(s *scenario) {
			if !s.holdFor(away) {
				return
			}
			// The first of these comes while the rollout still prepares.
			b, fewer := s.blueprint, s.blueprint.spares
			for _, spares := range [][]*simCable{s.site.cables, fewer, s.site.cables} {
				b.spares = spares
				s.apply(b, false, 0)
				s.deliverFor(5 * time.Second)
				s.restartPlanner()
			}
			if a := s.planner.generation().applied; a.isHolding() && a.fences.IsFiltered(away) {
				replaced++
			}
			s.agent(away).setHealth(healthy)
			s.deliverFor(3 * time.Second)
		})
	}
	if replaced < 6 {
		t.Errorf("only %d plans were replaced", replaced)
	}
}

func TestARepairKeepsTheLabelsOfANodeWithoutAnAgent(t *testing.T) {
	repaired := 0
	for _, away := range []string{"x", "y"} {
		simulate(t, schemes[:1], func(s *scenario) {
			if !s.holdFor(away) {
				return
			}
			// With all cables, some pairs have no path by the ring alone.
			b := s.blueprint
			b.spares = s.site.cables
			s.apply(b, false, 0)
			s.run(5 * time.Second)
			for _, c := range s.site.cables {
				if c.spare {
					s.cut(c)
				}
			}
			s.run(2 * time.Second)
			a := s.planner.generation().applied
			if len(a.Power.Failed) > 0 {
				repaired++
			}
			if !a.isHolding() || a.fences.IsFenced(away) {
				s.check(fmt.Errorf("the rollout is %+v, and the fences are %+v", a.change, a.fences))
			}
		})
	}
	if repaired < 2 {
		t.Errorf("only %d failures needed new labels", repaired)
	}
}

func TestMulticastTreesOutlastARestartAndAnApply(t *testing.T) {
	simulate(t, []string{"portstack"}, func(s *scenario) {
		s.run(time.Second)
		b := s.blueprint
		b.options = &api.PlanOptions{Scheme: "portstack", Seed: 7}
		for _, disturb := range []func(){s.restartPlanner, func() { s.apply(b, false, 0) }, s.addPod, s.restartPlanner} {
			disturb()
			for range 300 {
				s.run(2 * time.Millisecond)
				s.check(s.checkDelivered(true))
			}
		}
	})
}

// checkDelivered fails unless each guest of the file reaches every other at once, and if asked to, also by multicast.
func (s *scenario) checkDelivered(multicast bool) error {
	for _, a := range s.agents {
		for _, port := range a.ports {
			if port.Endpoint == "" {
				continue
			}
			from := s.site.guest(port.Endpoint)
			for _, p := range s.site.probes(from) {
				j := a.send(port, p.frame)
				for _, to := range s.site.listed {
					meant := p.to == to || p.to == nil && multicast && to != from
					if meant && slices.Contains(s.site.listed, from) && !j.reaches(to) {
						return fmt.Errorf("a frame from %s %s misses %s, and goes by %v", from.name, p, to.name, j.way)
					}
				}
			}
		}
	}
	return nil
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
