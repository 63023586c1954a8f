package planner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

const countersTimeout = 3 * time.Second

// Status implements [api.PlannerHandler].
func (s *server) Status(ctx context.Context, request *connect.Request[api.StatusRequest]) (*connect.Response[api.StatusResponse], error) {
	var counters map[string]*api.Counters
	if request.Msg.GetCounters() || request.Msg.GetPolicy() {
		counters = s.gatherCounters(ctx)
	}
	var policies []*api.PolicyStatus
	if fabric := s.generation().applied; fabric != nil && request.Msg.GetPolicy() {
		policies = fabric.PolicyStatus(counters)
	}
	if !request.Msg.GetCounters() {
		counters = nil
	}
	var flows *api.FlowStatus
	if fabric := s.generation().applied; fabric != nil && fabric.traffic != nil {
		flows = fabric.traffic.status()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.current
	status := &api.StatusResponse{Generation: current.number, Settled: s.portNews == s.portsCommitted, Flows: flows, Policies: policies}
	strangers := maps.Clone(s.sessions)
	if current.applied != nil {
		status.Scheme, status.Power = string(current.applied.Summary.Scheme), s.powerStatus(current.applied)
		status.Settled = status.Settled && s.acknowledged() && len(current.applied.stale) == 0 && !current.applied.clearing && s.powerSettled(current.applied)
		for id, node := range current.applied.Fabric.Nodes {
			rules := current.applied.Summary.Rules[id]
			if traffic := current.applied.traffic; traffic != nil {
				rules += traffic.board.tableRules(fabric.NodeID(id))
			}
			status.Nodes = append(status.Nodes, &api.NodeStatus{
				Name: node.Name, Role: node.Role.String(), Connected: s.sessions[node.Name] != nil, Report: s.reports[node.Name], Counters: withoutMatched(counters[node.Name]),
				TableRules: uint32(rules), TableSize: uint32(node.TableSize),
			})
			delete(strangers, node.Name)
		}
	}
	status.Strangers = slices.Sorted(maps.Keys(strangers))
	return connect.NewResponse(status), nil
}

// withoutMatched leaves out what only the planner can read. It copies, as callers may share an answer.
func withoutMatched(c *api.Counters) *api.Counters {
	if c == nil {
		return nil
	}
	return &api.Counters{Forwarded: c.GetForwarded(), Answered: c.GetAnswered(), Missed: c.GetMissed(), Dropped: c.GetDropped()}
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
		signal(own.askCounters)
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

// Trace implements [api.PlannerHandler].
func (s *server) Trace(_ context.Context, request *connect.Request[api.TraceRequest]) (*connect.Response[api.TraceResponse], error) {
	s.mu.Lock()
	current, reports := s.current, maps.Clone(s.reports)
	s.mu.Unlock()
	if current.applied == nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errors.New("no fabric has been applied yet: run `tinyfib apply FILE`"))
	}
	var warnings []string
	trace, err := current.applied.Trace(request.Msg, func(id fabric.NodeID) flow.Pipeline {
		node := current.applied.Fabric.Nodes[id].Name
		pipeline, _ := current.pipeline(node)
		flows, _ := current.applied.flowRules(node)
		pipeline.Rules = append(pipeline.Rules, flows...)
		if reports[node].GetGeneration() != current.number {
			warnings = append(warnings, fmt.Sprintf("%s has not acknowledged generation %d, so it may hold other rules than these", node, current.number))
		}
		working := map[fabric.Port]fabric.Port{}
		for _, port := range pipeline.Ports {
			if !slices.Contains(reports[node].GetPortsDown(), uint32(port.Number)) {
				working[port.Number] = port.Number
			}
		}
		return pipeline.Renumber(working)
	})
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	trace.Warnings = warnings
	return connect.NewResponse(trace), nil
}
