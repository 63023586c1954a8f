package planner

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/planner/internal/wait"
)

// inspection is the part of a session that serves Monitor, Dump, Discover and live traces. Its fields are guarded by the server's mutex.
type inspection struct {
	// able is set if the agent serves Monitor and Dump, tracesLive if it serves live traces, and surveys if it serves Discover.
	able, tracesLive, surveys bool
	// asking is signalled when there may be something to ask the agent.
	asking wait.Signal

	// watch is the last that was sent. watching has the reasons that the agent has confirmed, and problem what it said then.
	watch    *api.Watch
	watching inspect.Reasons
	problem  string
	// pace holds an agent to the limit, should it not do so itself.
	pace *rate.Limiter

	reading     *reading
	liveQueries []*liveQuery
	survey      *survey
}

func newInspection(hello *api.Hello) inspection {
	i := inspection{
		able:       hello.GetInspects(),
		tracesLive: slices.Contains(hello.GetFeatures(), rpc.LiveTraceFeature),
		surveys:    slices.Contains(hello.GetFeatures(), rpc.SurveyFeature),
		asking:     wait.NewSignal(),
		pace:       rate.NewLimiter(nodeDropRate, 2*nodeDropRate),
	}
	i.asking.Raise() // someone may be watching already
	return i
}

// ask sends the agent what watchers, dumps and live traces now want of it.
func (f *streamSender) ask() error {
	f.mu.Lock()
	messages := f.own.takeRequestsLocked(f.watchForLocked(f.node))
	f.mu.Unlock()
	for _, message := range messages {
		if err := f.stream.Send(message); err != nil {
			return err
		}
	}
	return nil
}

// takeRequestsLocked returns those that the agent has not been sent, and counts them as sent.
func (i *inspection) takeRequestsLocked(watch *api.Watch) (messages []*api.PlannerMessage) {
	changed := watch.GetReasons() != i.watch.GetReasons() || watch.GetPerSecond() != i.watch.GetPerSecond()
	if i.able && changed {
		i.watch = watch
		i.watching &= inspect.Reasons(watch.GetReasons())
		messages = append(messages, &api.PlannerMessage{Kind: &api.PlannerMessage_Watch{Watch: watch}})
	}
	if r := i.reading; r != nil && !r.asked {
		r.asked = true
		messages = append(messages, &api.PlannerMessage{Kind: &api.PlannerMessage_ReadRequest{ReadRequest: r.request}})
	}
	if q := i.survey; q != nil && !q.sent {
		q.sent = true
		messages = append(messages, &api.PlannerMessage{Kind: &api.PlannerMessage_Survey{Survey: q.request}})
	}
	for _, q := range i.liveQueries {
		if !q.sent {
			q.sent = true
			messages = append(messages, &api.PlannerMessage{Kind: &api.PlannerMessage_LiveTrace{LiveTrace: q.request}})
		}
	}
	return messages
}

// watchForLocked merges what all watchers want of a node.
func (s *server) watchForLocked(node string) *api.Watch {
	watch := &api.Watch{Id: rand.Uint64() | 1}
	watched := 0
	for _, w := range s.watchers {
		watched += cmp.Or(len(w.nodes), len(s.current.applied.Fabric.Nodes))
		if w.wants(node) {
			watch.Reasons |= uint64(w.reasons)
		}
	}
	if watch.GetReasons() != 0 {
		watched = min(watched, len(s.current.applied.Fabric.Nodes))
		share := fabricDropRate / max(1, watched)
		watch.PerSecond = uint32(min(nodeDropRate, max(leastDropRate, share)))
	}
	return watch
}

// noteInspection takes what an agent sends for Monitor, Dump, Discover and live traces. It is all put down to the node of its stream.
func (s *server) noteInspection(node string, own *session, message *api.AgentMessage) {
	if message.GetCaptures() == nil && message.GetReading() == nil && message.GetLiveTrace() == nil && message.GetSurvey() == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch kind := message.GetKind().(type) {
	case *api.AgentMessage_Reading:
		own.reading.add(kind.Reading)
	case *api.AgentMessage_LiveTrace:
		own.takeLiveResultLocked(kind.LiveTrace)
	case *api.AgentMessage_Survey:
		s.noteSurveyLocked(own, kind.Survey)
	case *api.AgentMessage_Captures:
		s.noteCapturesLocked(node, own, kind.Captures)
	}
}

func (s *server) noteCapturesLocked(node string, own *session, batch *api.Captures) {
	if own.watch != nil && batch.GetWatch() == own.watch.GetId() {
		own.watching = inspect.Reasons(own.watch.GetReasons())
		own.problem = fmt.Sprintf("%.500s", batch.GetProblem())
	}
	if _, known := s.current.applied.node(node); !known {
		return
	}
	allowed := min(len(batch.GetCaptures()), int(own.pace.Tokens()))
	own.pace.AllowN(time.Now(), allowed)
	for _, c := range batch.GetCaptures()[:allowed] {
		// A copy, so that a queue holds no more of a frame than it may.
		c.Frame = slices.Clone(c.GetFrame()[:min(len(c.GetFrame()), inspect.SnapLength)])
		c.DroppedBy = fmt.Sprintf("%.16s", c.GetDroppedBy())
	}
	for _, w := range s.watchers {
		if w.wants(node) {
			w.add(node, batch, allowed)
		}
	}
}
