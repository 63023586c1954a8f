package agent

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	// DefaultNewFlowRate is how many flows an endpoint may start in a second. It may save up two seconds' worth.
	DefaultNewFlowRate = 100
	// heldBytes bounds the frames that wait for one endpoint's paths.
	heldBytes = 2 << 20
	// A request is repeated, in case the planner was away, until the frames are given up.
	askInterval = 500 * time.Millisecond
	holdTimeout = 6 * time.Second
	// Held frames leave in bursts that the socket of a userspace Open vSwitch has room for.
	releaseBurst    = 16
	releaseInterval = 2 * time.Millisecond
)

// pendingQueue gets the frames of flows that have no rule yet. It asks for a path, keeps them meanwhile, and
// then sends them on in order. It does that as soon as the rule is known, without waiting for the node
// to install it, and forwards the frames that keep coming until then.
type pendingQueue struct {
	rate float64
	// ask must not block.
	ask func(flow.Key)
	// snoop is given what an endpoint says of its groups.
	snoop   func(source fabric.MAC, records []frames.Record)
	dropped *dropLog

	// mu guards the fields below, and the senders and their flows.
	mu      sync.Mutex
	rules   *flow.Interpreter
	devices map[fabric.Port]device
	senders map[fabric.MAC]*pendingSender
}

// pendingSender is one endpoint. It has a socket, a rate and a budget of its own, so that however it
// behaves, the other endpoints' first frames are neither crowded out nor kept waiting.
type pendingSender struct {
	socket  *os.File
	index   int // of the interface that the socket is on
	limiter *rate.Limiter
	flows   map[flow.Key]*pendingFlow
	bytes   int
}

type pendingFlow struct {
	frames [][]byte
	since  time.Time
	// retry asks again or, once the flow is releasing, sends the next burst.
	retry     *time.Timer
	releasing bool
}

func newPendingQueue(flowsPerSecond float64, ask func(flow.Key), snoop func(fabric.MAC, []frames.Record), dropped *dropLog) *pendingQueue {
	return &pendingQueue{rate: flowsPerSecond, ask: ask, snoop: snoop, senders: map[fabric.MAC]*pendingSender{}, dropped: dropped}
}

// update follows a pipeline, and releases the flows that it has a rule for.
func (q *pendingQueue) update(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	var flows []flow.Rule
	for _, rule := range pipeline.Rules {
		if _, isFlow := rule.Flow(); isFlow {
			rule.Table = flow.TableForward // where the interpreter begins
			flows = append(flows, rule)
		}
	}
	sources := map[fabric.MAC]bool{}
	for _, endpoint := range pipeline.Endpoints {
		if endpoint.Source != 0 {
			sources[endpoint.Source] = true
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.rules, q.devices = flow.NewInterpreter(flows), devices
	for source, s := range q.senders {
		for key, f := range s.flows {
			if !f.releasing {
				q.releaseLocked(s, key, f)
			}
		}
		if !sources[source] || s.index != devices[flow.AgentPort].Index {
			q.closeSenderLocked(source)
		}
	}
	for source := range sources {
		if q.senders[source] == nil {
			if err := q.openSenderLocked(source); err != nil {
				return fmt.Errorf("listen for new flows: %w", err)
			}
		}
	}
	return nil
}

// askAgain repeats requests now, as a new generation may have paths that the last one lacked. It leaves half of each
// endpoint's allowance for its new flows.
func (q *pendingQueue) askAgain() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, s := range q.senders {
		for key, f := range s.flows {
			if !f.releasing && s.limiter.Tokens() > float64(s.limiter.Burst())/2 && s.limiter.Allow() {
				q.ask(key)
			}
		}
	}
}

func (q *pendingQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for source := range q.senders {
		q.closeSenderLocked(source)
	}
}

func (q *pendingQueue) closeSenderLocked(source fabric.MAC) {
	s := q.senders[source]
	for key := range s.flows {
		q.dropped.add(flow.NoPath, s.forget(key)...)
	}
	_ = s.socket.Close() // only ends its reader
	delete(q.senders, source)
}

func (q *pendingQueue) openSenderLocked(source fabric.MAC) error {
	socket, err := openHeld(source)
	if err != nil {
		return err
	}
	s := &pendingSender{
		socket: socket, index: q.devices[flow.AgentPort].Index, flows: map[flow.Key]*pendingFlow{},
		limiter: rate.NewLimiter(rate.Limit(q.rate), max(1, int(2*q.rate))),
	}
	q.senders[source] = s
	go readHeld(socket, func(frame []byte) { q.take(s, frame) })
	return nil
}

// forwardLocked sends a frame on if its flow has a rule.
func (q *pendingQueue) forwardLocked(s *pendingSender, frame []byte) bool {
	result := q.rules.Run(flow.AgentPort, frame)
	for _, out := range result.Sent {
		var failure error
		raw, err := s.socket.SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { failure = outgoing{q.devices[out.Port].Index, out.Frame}.send(int(fd)) })
		}
		if err != nil || failure != nil {
			q.dropped.add(flow.PortDown, frame)
		}
	}
	if len(result.Matched) > 0 && result.Dropped != flow.NotDropped {
		q.dropped.add(result.Dropped, frame)
	}
	return len(result.Matched) > 0
}

// releaseLocked sends the next burst of a flow's frames, if it has a rule.
func (q *pendingQueue) releaseLocked(s *pendingSender, key flow.Key, f *pendingFlow) {
	sent := 0
	for ; sent < min(releaseBurst, len(f.frames)) && q.forwardLocked(s, f.frames[sent]); sent++ {
		s.bytes -= len(f.frames[sent])
	}
	f.frames, f.releasing = f.frames[sent:], sent > 0
	switch {
	case len(f.frames) == 0:
		s.forget(key)
	case f.releasing:
		f.retry.Reset(releaseInterval)
	}
}

func (q *pendingQueue) take(s *pendingSender, frame []byte) {
	key := flow.Key{Label: frames.Dst(frame)}
	if key.Label.IsMulticast() {
		group, records := frames.Multicast(frame)
		key = (flow.Key{Label: frames.Src(frame), Group: group})
		if !group.IsMulticast() {
			q.snoop(key.Label, records)
			return
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	f := s.flows[key]
	if f == nil && q.forwardLocked(s, frame) {
		return
	}
	if s.bytes+len(frame) > heldBytes || f == nil && !s.limiter.Allow() {
		q.dropped.add(flow.TooManyFlows, frame)
		return
	}
	if f == nil {
		f = &pendingFlow{since: time.Now()}
		f.retry = time.AfterFunc(askInterval, func() { q.wake(s, key, f) })
		s.flows[key] = f
		q.ask(key)
	}
	f.frames, s.bytes = append(f.frames, slices.Clone(frame)), s.bytes+len(frame)
}

func (q *pendingQueue) wake(s *pendingSender, key flow.Key, f *pendingFlow) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case s.flows[key] != f:
	case f.releasing:
		q.releaseLocked(s, key, f)
		if !f.releasing {
			f.retry.Reset(askInterval) // the rule has gone again
		}
	case time.Since(f.since) > holdTimeout:
		q.dropped.add(flow.NoPath, s.forget(key)...)
	default:
		f.retry.Reset(askInterval)
		if s.limiter.Allow() {
			q.ask(key)
		}
	}
}

// forget ends the holding of a flow, and returns its frames.
func (s *pendingSender) forget(key flow.Key) [][]byte {
	f := s.flows[key]
	f.retry.Stop()
	delete(s.flows, key)
	for _, frame := range f.frames {
		s.bytes -= len(frame)
	}
	return f.frames
}

func flowMessage(key flow.Key) *api.Flow {
	return &api.Flow{Label: uint64(key.Label), Group: key.Group.AsSlice()}
}
