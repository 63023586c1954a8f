package planner

import (
	"context"
	"errors"
	"time"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

const (
	// longestBacklog is the most changes to rules that are kept for an agent that does not take them. Thousands
	// may be that far behind at once.
	longestBacklog = 250
	// portTimeout is the longest that an unhurried delta waits.
	portTimeout = 150 * time.Millisecond
)

// session is one agent's stream. It has a goroutine of its own, and what is due to it is merged, so a slow
// agent skips generations and holds up no one. No pipeline is kept for it: thousands would not fit.
type session struct {
	askCounters, revised, faultsChanged wait.Signal
	inspection
	// address is where the agent connects from, and end closes its stream.
	address string
	end     context.CancelCauseFunc
	// missing is what the agent is too old for.
	missing []flow.Feature

	// hearing is held while a message is acted on, and guards ended. A stream may still yield messages once its
	// session has ended, and they must not pass for those of the node's next one.
	hearing wait.Mutex
	ended   bool

	// These are guarded by the server's mutex. If all of due has been sent but for its whole part, the agent
	// has the node's pipeline in base, which is nil at first.
	due  nodeDelta
	base *generation
	// lingers is set if due has not been signalled.
	lingers bool
	// waiting holds those who want the agent's next counters.
	waiting []chan<- *api.Counters
}

func newSession(hello *api.Hello) *session {
	return &session{
		askCounters: wait.NewSignal(), revised: wait.NewSignal(), faultsChanged: wait.NewSignal(),
		inspection: newInspection(hello), missing: missingFeatures(hello), hearing: wait.NewMutex(), due: nodeDelta{whole: true},
	}
}

// post adds what makes the next generation differ from an old one.
func (own *session) post(old *generation, d nodeDelta) {
	if added, removed := own.due.rules.Size(); added+removed > longestBacklog {
		d = nodeDelta{whole: true}
	}
	if d.whole && !own.due.whole {
		own.base = old
	}
	own.due = own.due.then(d)
	own.lingers = d.unhurried
	if !own.lingers {
		own.revised.Raise()
	}
}

// flush sends what is still waiting for a port to come up.
func (s *server) flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flushing = false
	for _, own := range s.sessions {
		if own.lingers {
			own.revised.Raise()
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
	return s.serveAgent(ctx, stream, stream.Peer().Addr)
}

func (s *server) serveAgent(ctx context.Context, stream agentStream, address string) error {
	first, err := stream.Receive()
	if err != nil {
		return err
	}
	node := first.GetHello().GetNode()
	if !fabric.ValidName(node) {
		return connect.NewError(connect.CodeInvalidArgument, errors.New("a stream opens with a hello that names the node"))
	}
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	own := newSession(first.GetHello())
	own.address, own.end = address, end
	if address == "" || address == "@" {
		own.address = "the planner's own machine"
	}
	if err := s.admit(ctx, node, own); err != nil {
		return err
	}
	defer s.leave(node, own)
	go func() {
		defer end(nil)
		s.listenTo(node, own, stream)
	}()
	err = (&streamSender{server: s, node: node, own: own, stream: stream, brief: first.GetHello().GetBrief()}).run(ctx)
	if evicted := context.Cause(ctx); connect.CodeOf(evicted) == connect.CodeAlreadyExists {
		return evicted
	}
	return err
}

// join returns the session that the node has already, if any.
func (s *server) join(node string, own *session) (incumbent *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions[node] != nil {
		return s.sessions[node]
	}
	s.sessions[node] = own
	if c, clashed := s.clashes[node]; clashed {
		s.clashes[node] = clash{at: c.at}
	}
	// What an earlier agent acknowledged says nothing about this one.
	delete(s.reports, node)
	own.revised.Raise()
	if len(s.told.GetLinks()) > 0 {
		own.faultsChanged.Raise()
	}
	s.log.Info("agent connected", "node", node)
	return nil
}

func (s *server) leave(node string, own *session) {
	own.hearing.Lock()
	own.ended = true
	own.hearing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, node)
	delete(s.power.entering, node)
	s.forgetIfGoneLocked(node)
	s.clock.release(node)
	s.changes.Notify()
	s.noteLinkChangeLocked()
	s.log.Info("agent disconnected", "node", node)
}

func (s *server) listenTo(node string, own *session, stream agentStream) {
	for {
		message, err := stream.Receive()
		if err != nil {
			return
		}
		s.hear(node, own, message)
	}
}

func (s *server) hear(node string, own *session, message *api.AgentMessage) {
	own.hearing.Lock()
	defer own.hearing.Unlock()
	if own.ended {
		return
	}
	switch kind := message.GetKind().(type) {
	case *api.AgentMessage_Report:
		if believed := s.noteReport(node, kind.Report); !believed {
			return
		}
	case *api.AgentMessage_Loads:
		s.noteLoads(node, kind.Loads)
	case *api.AgentMessage_Claim:
		s.noteClaim(node, kind.Claim)
	case *api.AgentMessage_Counters:
		s.noteCounters(own, kind.Counters)
	default:
		s.noteInspection(node, own, message)
	}
	if a := s.generation().applied; a != nil {
		a.flows.Hear(node, message)
	}
}

func (s *server) noteCounters(own *session, counters *api.Counters) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, waiter := range own.waiting {
		waiter <- counters
	}
	own.waiting = nil
}

// Revised implements [scheduler.Planner].
func (s *server) Revised(node string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if own := s.sessions[node]; own != nil {
		own.revised.Raise()
	}
}

// IsAway implements [scheduler.Planner].
func (s *server) IsAway(node string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sessions[node] == nil
}
