package main

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// stagedPlanner is a real planner of any version, with stand-ins for its agents.
type stagedPlanner struct {
	t       *testing.T
	program program
	client  api.PlannerClient
	socket  string
	kill    func()
	agents  map[string]*stagedAgent
	// acknowledged is the last generation that the agents may acknowledge.
	acknowledged atomic.Uint64
}

const (
	noGeneration  = 0
	anyGeneration = math.MaxUint64
	// unplugged is the endpoint whose port the agents never report up.
	unplugged = "unplugged"
)

var stagedNodes = []string{"leaf1", "leaf2", "spine1", "spine2", "h1", "h2", "h3"}

// stagePlanner starts a planner on a store, and connects agents that acknowledge nothing yet.
func stagePlanner(t *testing.T, tinyfib program, storeFlag string) *stagedPlanner {
	t.Helper()
	p := &stagedPlanner{t: t, program: tinyfib, socket: "unix:" + filepath.Join(testenv.ShortDir(t), "sock"), agents: map[string]*stagedAgent{}}
	p.kill = daemon(t, tinyfib.command("planner", storeFlag, "--listen", p.socket))
	var err error
	p.client, err = rpc.Dial(rpc.Address(p.socket))
	testenv.Check(t, err)
	p.await(func(*api.StatusResponse) bool { return true })
	for _, node := range stagedNodes {
		p.agents[node] = p.connect(t.Context(), node)
	}
	return p
}

func (p *stagedPlanner) must(args ...string) string {
	p.t.Helper()
	return p.program.must(p.t, append(args, "--planner", p.socket)...)
}

func (p *stagedPlanner) await(holds func(*api.StatusResponse) bool) (status *api.StatusResponse) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		response, err := p.client.Status(p.t.Context(), connect.NewRequest(&api.StatusRequest{}))
		if err != nil {
			return err
		}
		status = response.Msg
		if !holds(status) {
			return fmt.Errorf("the status is still %v", status)
		}
		return nil
	})
	return status
}

func (p *stagedPlanner) status() *api.StatusResponse {
	p.t.Helper()
	return p.await(func(*api.StatusResponse) bool { return true })
}

// acknowledge lets the agents acknowledge all generations up to one.
func (p *stagedPlanner) acknowledge(generation uint64) {
	p.acknowledged.Store(generation)
	for _, agent := range p.agents {
		agent.report(generation)
	}
}

func (p *stagedPlanner) settle() {
	p.t.Helper()
	p.acknowledge(anyGeneration)
	p.await((*api.StatusResponse).GetSettled)
}

// endpoints describes the endpoints, apart from what agents say of them.
func (p *stagedPlanner) endpoints() (facts []string) {
	p.t.Helper()
	response, err := p.client.ListEndpoints(p.t.Context(), connect.NewRequest(&api.ListEndpointsRequest{}))
	testenv.Check(p.t, err)
	for _, status := range response.Msg.GetEndpoints() {
		e := status.GetEndpoint()
		facts = append(facts, fmt.Sprintf("endpoint %s on %s:%d:%s id=%s network=%s mac=%s addresses=%v routes=%v virtual=%v holds=%v dynamic=%t",
			e.GetName(), e.GetNode(), e.GetPort(), e.GetInterface(), e.GetIfaceId(), e.GetNetwork(), e.GetMac(),
			e.GetAddresses(), e.GetRoutes(), e.GetVirtual(), status.GetHolds(), status.GetDynamic()))
	}
	return facts
}

// contents describes the endpoints, the flows, and all that each node has been sent. The labels are in the rules.
func (p *stagedPlanner) contents() []string {
	p.t.Helper()
	status := p.status()
	facts := append(p.endpoints(), fmt.Sprintf("scheme %s, %d flows, asleep %v", status.GetScheme(), status.GetFlows().GetRouted(), status.GetPower().GetAsleep()))
	for node, agent := range p.agents {
		facts = append(facts, prefixed(node, describePipeline(agent.awaitPipeline(p.t)))...)
	}
	return facts
}

func describePipeline(pipeline *flow.Pipeline) []string {
	facts := []string{fmt.Sprint("table size ", pipeline.TableSize)}
	for _, port := range pipeline.Ports {
		facts = append(facts, fmt.Sprintf("port %d %s endpoint=%s id=%s asleep=%t link=%d to %s:%s",
			port.Number, port.Interface, port.Endpoint, port.IfaceID, port.Asleep, port.Link, port.FarNode, port.FarInterface))
	}
	for _, rule := range pipeline.Rules {
		facts = append(facts, rule.String())
	}
	for _, path := range slices.Concat(pipeline.Paths...) {
		facts = append(facts, fmt.Sprintf("path %s by port %d over %v", path.Label, path.Port, path.Links))
	}
	return facts
}

// stagedAgent speaks an agent's side of the stream, and installs nothing.
type stagedAgent struct {
	// mu guards sending on the stream, and the fields below it.
	mu       sync.Mutex
	stream   *connect.BidiStreamForClient[api.AgentMessage, api.PlannerMessage]
	update   *api.Update
	pipeline *flow.Pipeline
	failure  error
}

func (p *stagedPlanner) connect(ctx context.Context, node string) *stagedAgent {
	a := &stagedAgent{stream: p.client.Sync(ctx), failure: fmt.Errorf("%s has no rules yet", node)}
	a.send(&api.AgentMessage{Kind: &api.AgentMessage_Hello{Hello: &api.Hello{Node: node}}})
	go func() {
		var receiver rpc.Receiver
		for {
			message, err := a.stream.Receive()
			if err != nil {
				return
			}
			if update := message.GetUpdate(); update != nil {
				a.mu.Lock()
				a.update = update
				a.pipeline, a.failure = receiver.Apply(update)
				a.mu.Unlock()
				a.report(p.acknowledged.Load())
			}
		}
	}()
	return a
}

func (a *stagedAgent) send(message *api.AgentMessage) {
	a.mu.Lock()
	defer a.mu.Unlock()
	_ = a.stream.Send(message) // whoever waits for its effect notices
}

// report acknowledges the last update, unless that is of a later generation than the limit.
func (a *stagedAgent) report(limit uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pipeline == nil || a.update.GetGeneration() > limit {
		return
	}
	report := &api.Report{Generation: a.update.GetGeneration(), Revision: a.update.GetRevision()}
	for _, port := range a.pipeline.Ports {
		if port.Endpoint != "" && port.Endpoint != unplugged {
			report.EndpointsUp = append(report.EndpointsUp, port.Endpoint)
		}
	}
	_ = a.stream.Send(&api.AgentMessage{Kind: &api.AgentMessage_Report{Report: report}}) // as in send
}

func (a *stagedAgent) awaitPipeline(t *testing.T) (pipeline *flow.Pipeline) {
	t.Helper()
	testenv.Eventually(t, func() error {
		a.mu.Lock()
		defer a.mu.Unlock()
		pipeline = a.pipeline
		return a.failure
	})
	return pipeline
}

// startFlow asks for a path, under a scheme that routes by flow.
func (p *stagedPlanner) startFlow(from, to string) {
	p.t.Helper()
	// A host puts its own label on what it admits.
	for _, rule := range p.agents[to].awaitPipeline(p.t).Rules {
		for _, action := range rule.Actions {
			if rule.Table == flow.TableAdmit && action.Op == flow.OpSetEthSrc {
				p.agents[from].send(&api.AgentMessage{Kind: &api.AgentMessage_NewFlow{NewFlow: &api.Flow{Label: action.Arg}}})
				return
			}
		}
	}
	p.t.Fatalf("%s has no label", to)
}
