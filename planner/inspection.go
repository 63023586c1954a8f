package planner

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// inspection is the part of a session that serves Monitor and Dump. Its fields are guarded by the server's mutex.
type inspection struct {
	// able is set if the agent can be asked, and asking is signalled when there may be something to ask it.
	able   bool
	asking chan struct{}

	// watch is the last that was sent. watching has the reasons that the agent has confirmed, and problem what it said then.
	watch    *api.Watch
	watching inspect.Reasons
	problem  string
	// pace holds an agent to the limit, should it not do so itself.
	pace *rate.Limiter

	reading *reading
}

func newInspection(hello *api.Hello) inspection {
	i := inspection{able: hello.GetInspects(), asking: make(chan struct{}, 1), pace: rate.NewLimiter(nodeDropRate, 2*nodeDropRate)}
	signal(i.asking) // someone may be watching already
	return i
}

// ask sends the agent what watchers and dumps now want of it.
func (f *feeder) ask() error {
	var messages []*api.PlannerMessage
	f.mu.Lock()
	own := f.own
	if watch := f.watchFor(f.node); own.able && (watch.GetReasons() != own.watch.GetReasons() || watch.GetPerSecond() != own.watch.GetPerSecond()) {
		own.watch, own.watching = watch, own.watching&inspect.Reasons(watch.GetReasons())
		messages = append(messages, &api.PlannerMessage{Kind: &api.PlannerMessage_Watch{Watch: watch}})
	}
	if r := own.reading; r != nil && !r.asked {
		r.asked, messages = true, append(messages, &api.PlannerMessage{Kind: &api.PlannerMessage_ReadRequest{ReadRequest: r.request}})
	}
	f.mu.Unlock()
	for _, message := range messages {
		if err := f.stream.Send(message); err != nil {
			return err
		}
	}
	return nil
}

// watchFor needs the mutex.
func (s *server) watchFor(node string) *api.Watch {
	watch, nodes := &api.Watch{Id: rand.Uint64() | 1}, 0
	for _, w := range s.watchers {
		if nodes += cmp.Or(len(w.nodes), len(s.current.applied.Fabric.Nodes)); w.wants(node) {
			watch.Reasons |= uint64(w.reasons)
		}
	}
	if watch.GetReasons() != 0 {
		watch.PerSecond = uint32(min(nodeDropRate, max(leastDropRate, fabricDropRate/max(1, min(nodes, len(s.current.applied.Fabric.Nodes))))))
	}
	return watch
}

// noteInspection takes what an agent sends for Monitor and Dump. It is all put down to the node of its stream.
func (s *server) noteInspection(node string, own *session, message *api.AgentMessage) {
	if message.GetCaptures() == nil && message.GetReading() == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if part := message.GetReading(); part != nil {
		own.reading.add(part)
		return
	}
	batch := message.GetCaptures()
	if own.watch != nil && batch.GetWatch() == own.watch.GetId() {
		own.watching, own.problem = inspect.Reasons(own.watch.GetReasons()), fmt.Sprintf("%.500s", batch.GetProblem())
	}
	if _, known := s.current.applied.node(node); !known {
		return
	}
	allowed := min(len(batch.GetCaptures()), int(own.pace.Tokens()))
	own.pace.AllowN(time.Now(), allowed)
	for _, c := range batch.GetCaptures()[:allowed] {
		// A copy, so that a queue holds no more of a frame than it may.
		c.Frame, c.DroppedBy = slices.Clone(c.GetFrame()[:min(len(c.GetFrame()), inspect.SnapLength)]), fmt.Sprintf("%.16s", c.GetDroppedBy())
	}
	for _, w := range s.watchers {
		if w.wants(node) {
			w.add(node, batch, allowed)
		}
	}
}
