package planner

import (
	"context"
	"errors"
	"fmt"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/plan"
	"github.com/tinyfib/tinyfib/internal/rpc"
)

// session is one agent's stream. It has a goroutine of its own and always sends the latest
// generation, so a slow agent skips generations and holds up no one.
type session struct {
	askCounters, revised chan struct{}
	// waiting holds those who want the agent's next counters. It is guarded by the server's mutex.
	waiting []chan<- *api.Counters
}

type agentStream = connect.BidiStream[api.AgentMessage, api.PlannerMessage]

// Sync implements [api.PlannerHandler].
func (s *server) Sync(ctx context.Context, stream *agentStream) error {
	first, err := stream.Receive()
	if err != nil {
		return err
	}
	node := first.GetHello().GetNode()
	if node == "" {
		return connect.NewError(connect.CodeInvalidArgument, errors.New("a stream opens with a hello that names the node"))
	}
	own := &session{askCounters: make(chan struct{}, 1), revised: make(chan struct{}, 1)}
	if !s.join(node, own) {
		return connect.NewError(connect.CodeAlreadyExists, fmt.Errorf("another agent is connected as %s: stop it, or give this one another --node", node))
	}
	defer s.leave(node)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		s.listenTo(node, own, stream)
	}()
	return s.feed(ctx, node, own, stream)
}

func (s *server) join(node string, own *session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions[node] != nil {
		return false
	}
	s.sessions[node] = own
	// What an earlier agent acknowledged says nothing about this one.
	delete(s.reports, node)
	s.log.Info("agent connected", "node", node)
	return true
}

func (s *server) leave(node string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, node)
	delete(s.power.entering, node)
	s.log.Info("agent disconnected", "node", node)
}

func (s *server) listenTo(node string, own *session, stream *agentStream) {
	for {
		message, err := stream.Receive()
		if err != nil {
			return
		}
		if report := message.GetReport(); report != nil {
			s.noteReport(node, report)
		}
		if loads := message.GetLoads(); loads != nil {
			s.noteLoads(node, loads)
		}
		if fabric := s.generation().applied; fabric != nil && fabric.traffic != nil {
			fabric.traffic.hear(node, message)
		}
		if counters := message.GetCounters(); counters != nil {
			s.mu.Lock()
			for _, waiter := range own.waiting {
				waiter <- counters
			}
			own.waiting = nil
			s.mu.Unlock()
		}
	}
}

// feed sends nothing for a node that the fabric has not had during this session, so that neither a
// planner without state nor a mistyped name wipes a node that is forwarding.
func (s *server) feed(ctx context.Context, node string, own *session, stream *agentStream) error {
	var sender rpc.Sender
	var sent *generation
	for {
		current := s.generation()
		var pipeline *flow.Pipeline
		if current != sent {
			if next, known := current.pipeline(node); known || sent != nil {
				pipeline, sent = &next, current
			}
		}
		if sent != nil {
			rules, revision := current.applied.flowRules(node)
			update, err := sender.Update(pipeline, rules)
			if err != nil {
				return err
			}
			update.Generation, update.Revision, update.Measure = current.number, revision, current.applied.Day != nil
			update.IdleTimeoutMs = uint32(plan.IdleTimeout(current.applied.options).Milliseconds())
			if err := stream.Send(&api.PlannerMessage{Kind: &api.PlannerMessage_Update{Update: update}}); err != nil {
				return err
			}
		}
		for changed := false; !changed; {
			select {
			case <-ctx.Done():
				return nil
			case <-current.replaced:
				changed = true
			case <-own.revised:
				changed = true
			case <-own.askCounters:
				if err := stream.Send(&api.PlannerMessage{Kind: &api.PlannerMessage_CountersRequest{CountersRequest: &api.CountersRequest{}}}); err != nil {
					return err
				}
			}
		}
	}
}

// wake has a node's session, if it has one, send its rules for flows.
func (s *server) wake(node string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if own := s.sessions[node]; own != nil {
		signal(own.revised)
	}
}

// isAway reports whether a node has no agent to install rules.
func (s *server) isAway(node string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sessions[node] == nil
}

// signal fills a channel of capacity one, unless it is full.
func signal(pending chan<- struct{}) {
	select {
	case pending <- struct{}{}:
	default:
	}
}
