package planner

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
)

// Trace implements [api.PlannerHandler].
func (s *server) Trace(ctx context.Context, request *connect.Request[api.TraceRequest]) (*connect.Response[api.TraceResponse], error) {
	s.mu.Lock()
	current, reports := s.current, maps.Clone(s.reports)
	faults := s.faults.byID()
	s.mu.Unlock()
	if current.applied == nil {
		return nil, connect.NewError(connect.CodeFailedPrecondition, errNoFabric)
	}
	var warnings []string
	// The user wants to see where the frame of a guest that has the label cached is lost. Open vSwitch cannot show that.
	if a := *current.applied; len(a.partition.severed) > 0 && !request.Msg.GetLive() {
		warnings = append(warnings, "failed links split the fabric, and no host answers for the guests beyond them; this trace does")
		a.partition = partition{}
		current = &generation{number: current.number, applied: &a, endpointStatus: current.endpointStatus}
	}
	trace, visits, err := current.applied.TraceVisits(request.Msg, current.in(current.applied), func(id fabric.NodeID) flow.Pipeline {
		node := current.applied.Fabric.Nodes[id].Name
		pipeline, _ := current.pipeline(node)
		pipeline.Rules = append(pipeline.Rules, current.applied.flowRules(node).List...)
		s.mu.Lock()
		behind := !s.isCurrentLocked(node) && !current.applied.isAgentless(node)
		s.mu.Unlock()
		if behind {
			warnings = append(warnings, fmt.Sprintf("%s has not acknowledged generation %d, so it may hold other rules than these", node, current.number))
		}
		pipeline, _ = pipeline.Avoiding(faults)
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
	if request.Msg.GetLive() {
		atAgentless := func(visit plan.Visit) bool { return current.applied.isAgentless(visit.Shown.GetNode()) }
		if err := s.askLive(ctx, newLiveQueries(slices.DeleteFunc(visits, atAgentless), reports)); err != nil {
			return nil, err
		}
		if now := s.generation().number; now != current.number {
			warnings = append(warnings, fmt.Sprintf("generation %d has replaced %d during the trace, so a difference may be none: trace again", now, current.number))
		}
	}
	trace.Warnings = warnings
	return connect.NewResponse(trace), nil
}
