package planner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
)

const (
	// longestBacklog is the most changes to rules that are kept for an agent that does not take them. Thousands
	// may be that far behind at once.
	longestBacklog = 250
	// portPatience is the longest that unhurried news waits.
	portPatience = 150 * time.Millisecond
)

// session is one agent's stream. It has a goroutine of its own, and what is due to it is merged, so a slow
// agent skips generations and holds up no one. No pipeline is kept for it: thousands would not fit.
type session struct {
	askCounters, revised, troubled chan struct{}
	inspection

	// These are guarded by the server's mutex. If all of due has been sent but for its whole part, the agent
	// has the node's pipeline in base, which is nil at first.
	due  news
	base *generation
	// lingers is set if due has not been signalled.
	lingers bool
	// waiting holds those who want the agent's next counters.
	waiting []chan<- *api.Counters
}

// post adds what makes the next generation differ from an old one.
func (own *session) post(old *generation, n news) {
	if added, removed := own.due.delta.Size(); added+removed > longestBacklog {
		n = news{whole: true}
	}
	if n.whole && !own.due.whole {
		own.base, n = old, news{whole: true}
	}
	if own.due, own.lingers = own.due.then(n), n.unhurried; !own.lingers {
		signal(own.revised)
	}
}

// hurry sends what is still waiting for a port to come up.
func (s *server) hurry() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hurrying = false
	for _, own := range s.sessions {
		if own.lingers {
			signal(own.revised)
		}
	}
}

// agentStream is the planner's end of an agent's stream.
type agentStream interface {
	Receive() (*api.AgentMessage, error)
	Send(*api.PlannerMessage) error
}

// Sync implements [api.PlannerHandler].
func (s *server) Sync(ctx context.Context, stream *connect.BidiStream[api.AgentMessage, api.PlannerMessage]) error {
	return s.serveAgent(ctx, stream)
}

func (s *server) serveAgent(ctx context.Context, stream agentStream) error {
	first, err := stream.Receive()
	if err != nil {
		return err
	}
	node := first.GetHello().GetNode()
	if !fabric.ValidName(node) {
		return connect.NewError(connect.CodeInvalidArgument, errors.New("a stream opens with a hello that names the node"))
	}
	own := &session{askCounters: make(chan struct{}, 1), revised: make(chan struct{}, 1), troubled: make(chan struct{}, 1), due: news{whole: true}}
	own.inspection = newInspection(first.GetHello())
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
	return (&feeder{server: s, node: node, own: own, stream: stream, brief: first.GetHello().GetBrief()}).feed(ctx)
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
	if signal(own.revised); len(s.told.GetLinks()) > 0 {
		signal(own.troubled)
	}
	s.log.Info("agent connected", "node", node)
	return true
}

func (s *server) leave(node string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, node)
	delete(s.power.entering, node)
	s.clock.excuse(node)
	s.changes.notify()
	s.noteLinkNews()
	s.log.Info("agent disconnected", "node", node)
}

func (s *server) listenTo(node string, own *session, stream agentStream) {
	for {
		message, err := stream.Receive()
		if err != nil {
			return
		}
		if report := message.GetReport(); report != nil {
			s.noteReport(node, report)
		}
		s.noteInspection(node, own, message)
		if loads := message.GetLoads(); loads != nil {
			s.noteLoads(node, loads)
		}
		if claim := message.GetClaim(); claim != nil {
			s.noteClaim(node, claim)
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
