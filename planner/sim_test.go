package planner

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

var (
	simSeeds = flag.Uint64("sim.seeds", 300, "how many seeds TestSimulation runs")
	simFirst = flag.Uint64("sim.first", 0, "the first of them")
)

// What the planner promises, in simulated time.
const (
	editLimit = time.Second
	// applyLimit allows for a slow compile, and for two rollouts that each wait twice for a frozen node.
	applyLimit = 80 * time.Second
	// tellLimit is for the hosts to hear of a cut cable, and readyLimit for a new endpoint. Both hold however other agents are.
	tellLimit, readyLimit = 1500 * time.Millisecond, 3 * time.Second
	// repairLimit is for all traffic to flow again, while all agents are well. A link that is woken may take half of it.
	repairLimit = 6 * time.Second
)

var schemes = []string{"labels", "wildcard", "portstack", "perhop"}

// TestSimulation runs the planner through seeded faults. A seed fixes the site and the events. It does not fix the
// order of goroutines that are due at the same instant, so repeat a seed that has failed with -count.
func TestSimulation(t *testing.T) {
	seeds := uint64(testenv.Cases(int(*simSeeds)))
	for seed := *simFirst; seed < *simFirst+seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				// Labels have the most steps, so they get every other seed.
				newScenario(t, seed, schemes[seed%2*(1+seed/2%3)]).suffer()
			})
		})
	}
}

// scenario is an operator, and the bad luck that befalls a world.
type scenario struct {
	*world
	blueprint blueprint
	applying  bool
	// churning is set while a pod is edited about twice a second.
	churning bool
}

// placement is where the last edit has put a pod; the node is empty if it was deleted.
type placement struct {
	node string
	// certain is set once the edit has been acknowledged, and editing while it is under way.
	certain, editing bool
}

func newScenario(t *testing.T, seed uint64, scheme string) *scenario {
	return newWorld(t, seed).begin(scheme)
}

// begin applies a first fabric.
func (w *world) begin(scheme string) *scenario {
	s := &scenario{world: w}
	s.blueprint = blueprint{options: s.options(scheme), spares: s.someSpares(), spareHost: true}
	s.apply(s.blueprint, false, 0)
	s.awaitCalls()
	s.within(repairLimit, "the start", s.checkSettled)
	s.expectProgress()
	return s
}

// suffer has random events happen, and then lets all heal.
func (s *scenario) suffer() {
	for range 16 {
		pick(s.random, events)(s)
		if s.oneIn(2) {
			s.run(s.upTo(300 * time.Millisecond))
		} else {
			s.expectProgress()
		}
	}
	s.healAndSettle()
}

// events lists the more telling ones twice.
var events = []func(*scenario){
	(*scenario).cutCable, (*scenario).cutCable, (*scenario).mendCables, (*scenario).flapCable, (*scenario).flapCable,
	(*scenario).harmAgent, (*scenario).harmAgent, (*scenario).restartAgent, (*scenario).healAgents, (*scenario).healAgents,
	(*scenario).restartPlanner, (*scenario).failDisk,
	(*scenario).recable, (*scenario).recable, (*scenario).changeScheme, (*scenario).dryRun, (*scenario).removeAndReturnHost, (*scenario).recableTwice,
	(*scenario).addPod, (*scenario).addPod, (*scenario).editSomePod, (*scenario).toggleChurn, (*scenario).idleFlows,
}

func (s *scenario) options(scheme string) *api.PlanOptions {
	if s.site.plain != nil {
		return &api.PlanOptions{Spread: s.oneIn(4)}
	}
	options := &api.PlanOptions{Scheme: scheme, Spread: scheme == "labels" && s.oneIn(4)}
	if scheme != "portstack" && s.oneIn(5) {
		options.Energy = &api.EnergyOptions{Method: "paper"}
	}
	return options
}

func (s *scenario) someSpares() []*simCable {
	return slices.DeleteFunc(slices.Clone(s.site.cables), func(c *simCable) bool { return !c.spare || s.oneIn(2) })
}

func (s *scenario) allWell() bool {
	return !slices.ContainsFunc(s.agents, func(a *simAgent) bool { return a.health != healthy })
}

// expectProgress waits for what is due in bounded time.
func (s *scenario) expectProgress() {
	s.check(s.checkPlaced())
	s.within(tellLimit, "passing on a failed link", s.checkTold)
	if s.allWell() {
		s.within(repairLimit, "repair", s.checkReachable)
	}
}

func (s *scenario) awaitCalls() {
	for s.applying {
		s.run(50 * time.Millisecond)
	}
}

func (s *scenario) healAndSettle() {
	s.churning = false
	s.healAgents()
	s.mendCables()
	s.awaitCalls()
	s.expectProgress()
	s.within(repairLimit, "coming to rest", func() error { return errors.Join(s.checkReachable(), s.checkSettled()) })
}

func (s *scenario) cutCable() { s.cut(pick(s.random, s.site.cables)) }

func (s *scenario) cut(c *simCable) {
	s.logf("%s is cut", c)
	c.cut, c.flapping = true, false
	s.cablesChanged()
}

func (s *scenario) mendCables() {
	s.logf("all cables are mended")
	for _, c := range s.site.cables {
		c.cut, c.flapping = false, false
	}
	s.cablesChanged()
}

func (s *scenario) flapCable() {
	if slices.ContainsFunc(s.site.cables, func(c *simCable) bool { return c.flapping }) {
		return
	}
	s.flap(pick(s.random, s.site.cables))
}

func (s *scenario) flap(c *simCable) {
	s.logf("%s begins to flap", c)
	c.flapping = true
	var flap func()
	flap = func() {
		if !c.flapping {
			return
		}
		c.cut = !c.cut
		s.rulesChanged = true
		s.agent(c.ends[0]).react()
		s.agent(c.ends[1]).react()
		s.after(100*time.Millisecond, flap)
	}
	flap()
}

func (s *scenario) harmAgent() {
	pick(s.random, s.agents).setHealth(pick(s.random, []health{frozen, failing, dead}))
}

func (s *scenario) restartAgent() {
	a := pick(s.random, s.agents)
	a.setHealth(dead)
	a.setHealth(healthy)
}

func (s *scenario) healAgents() {
	for _, a := range s.agents {
		if a.health != healthy {
			a.setHealth(healthy)
		}
	}
}

func (s *scenario) restartPlanner() {
	s.logf("the planner crashes")
	s.stopPlanner()
	s.run(10*time.Millisecond + s.upTo(500*time.Millisecond))
	s.logf("the planner starts")
	s.startPlanner()
	for _, a := range s.agents {
		a.connect()
	}
}

// failDisk has the disk refuse writes for a moment, during another event.
func (s *scenario) failDisk() {
	s.logf("the disk fails")
	s.disk.setFailing(true)
	pick(s.random, []func(){s.cutCable, s.editSomePod, s.recable})()
	s.run(s.upTo(400 * time.Millisecond))
	s.logf("the disk works again")
	s.disk.setFailing(false)
}

func (s *scenario) apply(b blueprint, dryRun bool, compileTime time.Duration) {
	if s.applying {
		return
	}
	s.applying = true
	request := &api.ApplyRequest{Fabric: s.site.file(b), Options: proto.CloneOf(b.options), DryRun: dryRun}
	s.call(fmt.Sprintf("apply of %v; dry run: %t; compiling for %s", b, dryRun, compileTime), applyLimit, func(ctx context.Context, p *server) error {
		_, err := p.Apply(withSlowCompile(ctx, compileTime), connect.NewRequest(request))
		return err
	}, func(err error) {
		s.applying = false
		if err == nil && !dryRun {
			s.blueprint = b
		}
	})
}

func (s *scenario) compileTime() time.Duration {
	return pick(s.random, []time.Duration{0, 0, 0, 300 * time.Millisecond, 3 * time.Second})
}

func (s *scenario) recable() {
	b := s.blueprint
	b.spares, b.spareHost = s.someSpares(), !s.oneIn(4)
	s.apply(b, false, s.compileTime())
}

// recableTwice does so without one agent, and lets something else happen while the second plan takes over.
func (s *scenario) recableTwice() {
	s.awaitCalls()
	s.harmAgent()
	s.recable()
	s.awaitCalls()
	s.run(4 * time.Second)
	s.recable()
	s.run(s.upTo(400 * time.Millisecond))
	pick(s.random, []func(){s.harmAgent, s.healAgents, s.restartPlanner, s.cutCable, s.editSomePod})()
}

func (s *scenario) changeScheme() {
	b := s.blueprint
	b.options = s.options(pick(s.random, schemes))
	s.apply(b, false, s.compileTime())
}

// dryRun compiles for longer than any limit, while something else is due.
func (s *scenario) dryRun() {
	s.apply(s.blueprint, true, 2*repairLimit)
	s.run(time.Millisecond)
	pick(s.random, []func(){s.cutCable, s.addPod})()
}

// removeAndReturnHost takes a host without an agent out of the fabric, and puts it back.
func (s *scenario) removeAndReturnHost() {
	s.awaitCalls()
	host, b := s.site.spareHost(), s.blueprint
	s.agent(host).setHealth(dead)
	for _, present := range []bool{false, true} {
		b.spareHost = present
		s.apply(b, false, 0)
		s.awaitCalls()
	}
	s.run(100 * time.Millisecond)
	if e := s.endpoint("vm-" + host); e.GetUp() {
		s.check(fmt.Errorf("no agent has seen this endpoint since its host came back: %v", e))
	}
	s.agent(host).setHealth(healthy)
}

// edit puts a pod on a node, or deletes it if that is empty.
func (s *scenario) edit(pod *simGuest, node string) {
	if s.planner == nil || s.placed[pod.name].editing {
		return
	}
	s.placed[pod.name] = placement{node: node, editing: true}
	s.call(fmt.Sprintf("putting %s on %q", pod.name, node), editLimit, func(ctx context.Context, p *server) (err error) {
		if node != "" {
			_, err = p.PutEndpoint(ctx, connect.NewRequest(&api.PutEndpointRequest{Endpoint: pod.on(node)}))
			return err
		}
		_, err = p.DeleteEndpoint(ctx, connect.NewRequest(&api.DeleteEndpointRequest{Name: pod.name}))
		if connect.CodeOf(err) == connect.CodeNotFound {
			return nil
		}
		return err
	}, func(err error) { s.placed[pod.name] = placement{node: node, certain: err == nil} })
}

func (s *scenario) placeFor(pod *simGuest) string {
	if pod.port != 0 {
		return pod.node
	}
	return pick(s.random, s.site.hosts[:len(s.site.hosts)-1])
}

// addPod leaves the first two pods to the churn.
func (s *scenario) addPod() {
	pod := pick(s.random, s.site.pods[2:])
	node := s.placeFor(pod)
	s.edit(pod, node)
	for s.placed[pod.name].editing {
		s.run(10 * time.Millisecond)
	}
	s.within(readyLimit, "readiness", func() error { return s.checkReady(pod.name, node) })
}

func (s *scenario) editSomePod() { s.moveOrDelete(pick(s.random, s.site.pods)) }

func (s *scenario) moveOrDelete(pod *simGuest) {
	if s.placed[pod.name].node != "" && !s.oneIn(3) {
		s.edit(pod, "")
	} else {
		s.edit(pod, s.placeFor(pod))
	}
}

func (s *scenario) toggleChurn() {
	s.churning = !s.churning
	s.logf("pods churn: %t", s.churning)
	var churn func()
	churn = func() {
		if s.churning {
			s.moveOrDelete(pick(s.random, s.site.pods[:2]))
			s.after(300*time.Millisecond+s.upTo(500*time.Millisecond), churn)
		}
	}
	churn()
}

// idleFlows has one host report that all of its flows have gone quiet.
func (s *scenario) idleFlows() {
	a := s.agent(pick(s.random, s.site.hosts))
	s.logf("the flows of %s are idle", a.name)
	for _, port := range a.ports {
		if port.Endpoint == "" {
			continue
		}
		if joined := a.membership(port); joined != nil {
			a.tell(&api.AgentMessage{Kind: &api.AgentMessage_IdleFlow{IdleFlow: joined}})
		}
		from := s.site.guest(port.Endpoint)
		for _, p := range s.site.probes(from) {
			if sent := a.forward(port.Number, p.frame).Sent; p.to != nil && len(sent) == 1 {
				a.tell(&api.AgentMessage{Kind: &api.AgentMessage_IdleFlow{IdleFlow: flowOf(sent[0].Frame)}})
			}
		}
	}
}
