package planner

import (
	"context"
	"maps"
	"slices"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/metrics"
)

const countersTimeout = 3 * time.Second

// Status implements [api.PlannerHandler].
func (s *server) Status(ctx context.Context, request *connect.Request[api.StatusRequest]) (*connect.Response[api.StatusResponse], error) {
	var counters map[string]*api.Counters
	if request.Msg.GetCounters() || request.Msg.GetPolicy() {
		counters = s.gatherCounters(ctx)
	}
	status := s.status()
	if a := s.generation().applied; a != nil && request.Msg.GetPolicy() {
		status.Policies = a.PolicyStatus(counters)
	}
	if request.Msg.GetCounters() {
		for _, node := range status.GetNodes() {
			node.Counters = withoutMatched(counters[node.GetName()])
		}
	}
	return connect.NewResponse(status), nil
}

// status asks no agent.
func (s *server) status() *api.StatusResponse {
	flows := s.flowStatus()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.statusLocked(flows)
}

// flowStatus must be called without s.mu.
func (s *server) flowStatus() *api.FlowStatus {
	if a := s.generation().applied; a != nil {
		return a.flows.Status()
	}
	return nil
}

func (s *server) statusLocked(flows *api.FlowStatus) *api.StatusResponse {
	current := s.current
	status := &api.StatusResponse{Generation: current.number, Settled: len(s.pendingUp)+len(s.claims)+len(s.addressClaims)+s.underlayReviews == 0, Flows: flows}
	unknown := maps.Clone(s.sessions)
	if current.applied != nil {
		status.Scheme, status.Power = string(current.applied.Summary.Scheme), s.powerStatusLocked(current.applied)
		status.Settled = status.Settled && s.atRestLocked()
		warnings := s.underlayWarningsLocked()
		for id, node := range current.applied.Fabric.Nodes {
			rules := current.applied.Summary.Rules[id] + current.applied.flows.TableRules(fabric.NodeID(id))
			if !node.HasAgent() {
				status.Nodes = append(status.Nodes, &api.NodeStatus{
					Name: node.Name, Role: node.Role.String(), Kind: node.Kind.String(), TableRules: uint32(rules), TableSize: uint32(node.TableSize),
				})
				continue
			}
			// A node hears only of the generations that change it.
			report := s.reports[node.Name]
			if !s.isCurrentLocked(node.Name) {
				status.Settled = false
			} else if report.GetGeneration() != current.number {
				report = proto.CloneOf(report)
				report.Generation = current.number
			}
			report = s.withoutAbsentLocked(report)
			report = withWarnings(report, warnings[node.Name])
			status.Nodes = append(status.Nodes, &api.NodeStatus{
				Name: node.Name, Role: node.Role.String(), Connected: s.sessions[node.Name] != nil, Report: report, Rival: s.rivalLocked(node.Name),
				Behind: current.applied.fences.IsBehind(node.Name), Fenced: current.applied.fences.IsFenced(node.Name),
				TableRules: uint32(rules), TableSize: uint32(node.TableSize), EndpointsDown: current.applied.endpointsOn(fabric.NodeID(id), report.GetPortsDown()),
			})
			delete(unknown, node.Name)
		}
	}
	status.Strangers = slices.Sorted(maps.Keys(unknown))
	return status
}

// withoutAbsentLocked leaves out of a report that it hears no probes from nodes whose agents are away, as they send none.
func (s *server) withoutAbsentLocked(report *api.Report) *api.Report {
	if len(report.GetUnheard()) == 0 {
		return report
	}
	report = proto.CloneOf(report)
	report.Unheard = slices.DeleteFunc(report.Unheard, func(unheard *api.Unheard) bool { return s.sessions[unheard.GetNode()] == nil })
	return report
}

var faultStates = map[flow.Trouble]metrics.State{flow.Failed: metrics.Down, flow.Silent: metrics.Silent, flow.Damped: metrics.Damped}

func (s *server) linkStatesLocked(a *applied) []metrics.State {
	states := slices.Repeat([]metrics.State{metrics.Up}, len(a.Fabric.Links))
	for i, link := range a.Fabric.Links {
		if s.sessions[a.name(link.A.Node)] == nil && s.sessions[a.name(link.B.Node)] == nil {
			states[i] = metrics.Unknown
		}
	}
	for _, link := range a.asleep {
		states[link] = metrics.Asleep
	}
	// Reports are of the leading fabric, whose links may have other indexes.
	leading := a.leading()
	for link, fault := range s.linkFaultsLocked(leading) {
		if same, kept := a.linkIndex()[linkName(leading.Fabric, link)]; kept {
			states[same] = faultStates[fault]
		}
	}
	return states
}

// endpointsOn names the endpoints on some of a node's ports.
func (a *applied) endpointsOn(node fabric.NodeID, ports []uint32) map[uint32]string {
	if len(ports) == 0 {
		return nil
	}
	names := map[uint32]string{}
	for _, i := range a.hosts.Local(node) {
		if port := uint32(a.hosts.Port(i)); slices.Contains(ports, port) {
			names[port] = a.Fabric.Endpoints[i].Name
		}
	}
	return names
}

// withoutMatched leaves out what only the planner can read. It copies, as callers may share an answer.
func withoutMatched(c *api.Counters) *api.Counters {
	if c == nil {
		return nil
	}
	return &api.Counters{
		Forwarded: c.GetForwarded(), Answered: c.GetAnswered(), Missed: c.GetMissed(), Dropped: c.GetDropped(),
		ReceivedBytes: c.GetReceivedBytes(), UnixNanos: c.GetUnixNanos(), KernelDatapath: c.GetKernelDatapath(),
	}
}

// gatherCounters asks all agents at once, and returns the answers that come in time.
func (s *server) gatherCounters(ctx context.Context) map[string]*api.Counters {
	ctx, cancel := context.WithTimeout(ctx, countersTimeout)
	defer cancel()
	answers := map[string]chan *api.Counters{}
	s.mu.Lock()
	for node, own := range s.sessions {
		answers[node] = make(chan *api.Counters, 1)
		own.waiting = append(own.waiting, answers[node])
		own.askCounters.Raise()
	}
	s.mu.Unlock()
	counters := map[string]*api.Counters{}
	for node, answer := range answers {
		select {
		case counters[node] = <-answer:
		case <-ctx.Done():
			if len(answer) > 0 {
				counters[node] = <-answer
			}
		}
	}
	return counters
}
