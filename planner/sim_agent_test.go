package planner

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// health is how an agent is. Its node goes on forwarding in every case.
type health string

const (
	healthy health = ""
	// frozen keeps its stream, but reads and says nothing.
	frozen health = "frozen"
	// failing reads and reports, but cannot install.
	failing health = "failing"
	dead    health = "dead"
)

// silenceTime is how long the neighbours of an agent that sends no probes take to notice.
const silenceTime = 1200 * time.Millisecond

// simAgent is a node and its agent. It hears of far links only from the planner, as behind a switch that passes no LLDP on.
type simAgent struct {
	*world
	name   string
	health health
	// silent is set once its probes have been missing for silenceTime.
	silent bool

	stream *simStream // nil while it has none
	// dialing and busy are set while a timer is due to connect, and to install.
	dialing, busy bool
	// sessions counts its streams. Each report bears the number, in place of a count of rules.
	sessions uint32

	goal, installed simGoal
	told            map[flow.Link]flow.Trouble

	// ports, rules and stranded are of the installed pipeline, steered around faults.
	ports    []flow.Port
	rules    *flow.Interpreter
	stranded []fabric.MAC
	results  map[string]flow.Result // of rules, by port and frame
	avoided  map[flow.Link]flow.Trouble
	steered  *flow.Pipeline
}

type simGoal struct {
	generation, revision uint64
	pipeline             *flow.Pipeline
}

// simStream is both ends of a stream. Few messages fit on the way down, so a frozen agent blocks its sender.
type simStream struct {
	ctx    context.Context
	cancel func()
	up     chan *api.AgentMessage
	down   chan *api.PlannerMessage
	// sending is called by the planner's goroutine.
	sending func(*api.PlannerMessage)
	woken   wait.Signal

	receiver rpc.Receiver
	reporter rpc.Reporter
	sent     *api.Report
}

// Receive goes on after the context has ended, as a message may already be on its way then.
func (s *simStream) Receive() (*api.AgentMessage, error) {
	if message, open := <-s.up; open {
		return message, nil
	}
	return nil, io.EOF
}

func (s *simStream) Send(message *api.PlannerMessage) error {
	s.sending(message)
	select {
	case s.down <- proto.CloneOf(message):
		s.woken.Raise()
		return nil
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

func (w *world) agent(name string) *simAgent {
	all := w.agents
	if w.site.isPlain(name) {
		all = w.bridges
	}
	return all[slices.IndexFunc(all, func(a *simAgent) bool { return a.name == name })]
}

func (a *simAgent) runs() bool { return a.health == healthy || a.health == failing }

func (a *simAgent) connect() {
	if a.dialing || a.stream != nil {
		return
	}
	a.dialing = true
	a.after(time.Millisecond+a.upTo(100*time.Millisecond), func() {
		a.dialing = false
		p := a.planner
		if p == nil || !a.runs() {
			return
		}
		s := &simStream{up: make(chan *api.AgentMessage, 256), down: make(chan *api.PlannerMessage, 2), woken: a.woken}
		s.sending = func(message *api.PlannerMessage) { a.checkStored(p, message.GetUpdate()) }
		s.ctx, s.cancel = context.WithCancel(p.ctx)
		s.up <- s.reporter.Hello(a.name)
		a.stream = s
		a.sessions++
		go p.serveAgent(s.ctx, s, a.name) //nolint:errcheck // it ends with the stream
	})
}

// checkStored fails the test if an update has what a restart would forget.
func (a *simAgent) checkStored(p *simPlanner, update *api.Update) {
	if stored := a.disk.generation(); update.GetGeneration() > stored {
		a.fail(fmt.Errorf("%s is sent generation %d, and the disk has %d", a.name, update.GetGeneration(), stored))
	}
	for _, rule := range update.GetAdded() {
		current := p.generation()
		if flow.Table(rule.GetTable()) != flow.TableFlow || len(rule.GetMatch()) == 0 || current.number != a.disk.generation() || p.ctx.Err() != nil {
			continue
		}
		dst, known := current.applied.hosts.Destination(fabric.MAC(rule.GetMatch()[0].GetValueLow()))
		if known && update.GetGeneration() == current.number && a.disk.get(store.Flows, a.name+" "+current.applied.name(dst)) == nil {
			a.fail(fmt.Errorf("%s is sent a flow to %s that is not on the disk", a.name, current.applied.name(dst)))
		}
	}
}

// disconnect lets the last report arrive once more, and late.
func (a *simAgent) disconnect() {
	s := a.stream
	if s == nil {
		return
	}
	s.cancel()
	a.stream = nil
	late := &api.AgentMessage{Kind: &api.AgentMessage_Report{Report: proto.CloneOf(s.sent)}}
	time.AfterFunc(a.upTo(300*time.Millisecond), func() {
		if late.GetReport().GetRules() != 0 {
			s.up <- late
		}
		close(s.up)
	})
	if a.runs() {
		a.told = nil
		a.react()
	}
}

func (a *simAgent) setHealth(h health) {
	a.logf("%s is %q", a.name, h)
	a.health = h
	switch h {
	case dead:
		a.disconnect()
		a.goal = a.installed
	case healthy, failing:
		if a.stream == nil {
			a.told = nil
		}
		a.silent = false
		a.connect()
		a.cablesChanged()
	}
	a.after(silenceTime, func() {
		if !a.runs() && !a.silent {
			a.silent = true
			a.cablesChanged()
		}
	})
}

func (a *simAgent) receive() {
	for a.stream != nil && a.runs() && len(a.stream.down) > 0 {
		message := <-a.stream.down
		if told := message.GetTroubles(); told != nil {
			a.told = map[flow.Link]flow.Trouble{}
			for link, trouble := range told.GetLinks() {
				a.told[flow.Link(link)] = flow.Trouble(trouble)
			}
		}
		if update := message.GetUpdate(); update != nil {
			a.stream.reporter.Hear(update)
			pipeline, err := a.stream.receiver.Apply(update)
			a.check(err)
			if !update.GetMore() {
				a.goal = simGoal{generation: update.GetGeneration(), revision: update.GetRevision(), pipeline: pipeline}
				a.stream.sent = &api.Report{}
			}
		}
		a.react()
	}
}

// react has the agent install and report after a while, which is sometimes long.
func (a *simAgent) react() {
	if a.busy {
		return
	}
	a.busy = true
	delay := a.upTo(10 * time.Millisecond)
	if a.oneIn(20) {
		delay = a.upTo(200 * time.Millisecond)
	}
	a.after(delay, func() {
		a.busy = false
		if a.runs() {
			a.install()
			a.report()
		}
	})
}

// cablesChanged is for any change that the ends of a cable would notice.
func (w *world) cablesChanged() {
	w.rulesChanged = true
	for _, a := range w.agents {
		a.react()
	}
}

func (a *simAgent) port(iface string) (flow.Port, bool) {
	at := slices.IndexFunc(a.ports, func(p flow.Port) bool { return p.Interface == iface })
	if at < 0 {
		return flow.Port{}, false
	}
	return a.ports[at], true
}

// hasCarrier is for a port with a cable.
func (a *simAgent) hasCarrier(port flow.Port) bool {
	cable, far := a.site.cableAt(a.name, port.Interface)
	theirs, _ := a.agent(far).port(interfaceTo(a.name))
	return !cable.cut && !port.Asleep && !theirs.Asleep
}

func (a *simAgent) install() {
	if a.health == healthy {
		if a.goal.generation != a.installed.generation {
			a.logf("    %s installs generation %d", a.name, a.goal.generation)
		}
		a.installed = a.goal
	}
	pipeline := a.installed.pipeline
	if pipeline == nil {
		return
	}
	isAsleep := func(p flow.Port) bool { return p.Asleep }
	if !slices.Equal(a.ports, pipeline.Ports) && slices.ContainsFunc(slices.Concat(a.ports, pipeline.Ports), isAsleep) {
		a.cablesChanged()
	}
	a.ports = pipeline.Ports
	faults := map[flow.Link]flow.Trouble{}
	maps.Copy(faults, a.told)
	for _, port := range a.ports {
		if port.Link != 0 && !port.Asleep && !a.hasCarrier(port) {
			faults[port.Link] = flow.Failed
		}
	}
	if pipeline == a.steered && maps.Equal(faults, a.avoided) {
		return
	}
	steered, stranded := pipeline.Avoiding(faults)
	a.rules, a.stranded, a.results = flow.NewInterpreter(steered.Rules), stranded, map[string]flow.Result{}
	a.steered, a.avoided = pipeline, faults
	a.rulesChanged = true
}

// report says nothing on a stream that has had no update yet.
func (a *simAgent) report() {
	if a.stream == nil || a.stream.sent == nil {
		return
	}
	report := &api.Report{Generation: a.installed.generation, Revision: a.installed.revision, Rules: a.sessions, Memberships: &api.Memberships{Complete: true}}
	if a.health == failing {
		report.Error = "the switch refuses the rules"
	}
	for _, port := range a.ports {
		switch {
		case port.Endpoint != "":
			report.EndpointsUp = append(report.EndpointsUp, port.Endpoint)
			if joined := a.membership(port); joined != nil {
				report.Memberships.Joined = append(report.Memberships.Joined, joined)
			}
		case port.Link == 0 || port.Asleep:
		case !a.hasCarrier(port):
			report.PortsDown = append(report.PortsDown, uint32(port.Number))
		case a.agent(port.FarNode).silent:
			report.PortsSilent = append(report.PortsSilent, uint32(port.Number))
		}
	}
	for _, label := range a.stranded {
		report.Stranded = append(report.Stranded, uint64(label))
	}
	if !proto.Equal(report, a.stream.sent) {
		a.stream.sent = report
		a.tell(a.stream.reporter.Message(report))
	}
}

func (a *simAgent) tell(message *api.AgentMessage) {
	if a.stream != nil && a.runs() {
		a.stream.up <- proto.CloneOf(message)
	}
}

func (a *simAgent) forward(port fabric.Port, frame []byte) flow.Result {
	if a.site.isPlain(a.name) {
		return a.flood(port, frame)
	}
	key := string(rune(port)) + string(frame)
	result, known := a.results[key]
	if !known {
		result = a.rules.Run(port, frame)
		a.results[key] = result
	}
	return result
}

// membership is what the agent makes of a guest's IGMP report, which it gets only under a scheme that routes groups.
func (a *simAgent) membership(port flow.Port) *api.Flow {
	guest := a.site.guest(port.Endpoint)
	sent := a.forward(port.Number, frames.IP(guest.Party, simGroup, flow.ProtoIGMP, make([]byte, 8))).Sent
	if len(sent) != 1 || sent[0].Port != flow.AgentPort {
		return nil
	}
	return &api.Flow{Label: uint64(frames.Src(sent[0].Frame)), Group: simGroup.Addr.AsSlice()}
}
