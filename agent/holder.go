package agent

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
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

// holder gets the frames of flows that have no rule yet. It asks for a path, keeps them meanwhile, and
// then sends them on in order. It does that as soon as the rule is known, without waiting for the node
// to install it, and forwards the frames that keep coming until then.
type holder struct {
	rate float64
	// ask must not block.
	ask func(gate)
	// snoop is given what an endpoint says of its groups.
	snoop func(source fabric.MAC, records []frames.Record)

	mu      sync.Mutex
	gates   *flow.Interpreter
	devices map[fabric.Port]device
	senders map[fabric.MAC]*heldSender
	dropped map[flow.Reason]uint64
	// copies is nil unless someone is watching the drops.
	copies map[flow.Reason][]inspect.Drop
}

// heldSender is one endpoint. It has a socket, a rate and a budget of its own, so that however it
// behaves, the other endpoints' first frames are neither crowded out nor kept waiting.
type heldSender struct {
	socket  *os.File
	index   int // of the interface that the socket is on
	limiter *rate.Limiter
	flows   map[gate]*heldFlow
	bytes   int
}

type heldFlow struct {
	frames [][]byte
	since  time.Time
	// retry asks again or, once the flow is releasing, sends the next burst.
	retry     *time.Timer
	releasing bool
}

func newHolder(flowsPerSecond float64, ask func(gate), snoop func(fabric.MAC, []frames.Record)) *holder {
	return &holder{rate: flowsPerSecond, ask: ask, snoop: snoop, senders: map[fabric.MAC]*heldSender{}, dropped: map[flow.Reason]uint64{}}
}

// update follows a pipeline, and releases the flows that it has a rule for.
func (h *holder) update(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	var gates []flow.Rule
	for _, rule := range pipeline.Rules {
		if _, ok := gateOf(rule); ok {
			rule.Table = flow.TableForward
			gates = append(gates, rule)
		}
	}
	sources := map[fabric.MAC]bool{}
	for _, own := range senders(pipeline) {
		sources[own.label] = true
	}
	delete(sources, 0)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.gates, h.devices = flow.NewInterpreter(gates), devices
	for source, s := range h.senders {
		for key, f := range s.flows {
			if !f.releasing {
				h.release(s, key, f)
			}
		}
		if !sources[source] || s.index != devices[flow.AgentPort].Index {
			h.closeSender(source)
		}
	}
	for source := range sources {
		if h.senders[source] == nil {
			if err := h.openSender(source); err != nil {
				return fmt.Errorf("listen for new flows: %w", err)
			}
		}
	}
	return nil
}

// askAgain repeats requests now, as a new generation may have paths that the last one lacked. It leaves half of each
// endpoint's allowance for its new flows.
func (h *holder) askAgain() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range h.senders {
		for key, f := range s.flows {
			if !f.releasing && s.limiter.Tokens() > float64(s.limiter.Burst())/2 && s.limiter.Allow() {
				h.ask(key)
			}
		}
	}
}

func (h *holder) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for source := range h.senders {
		h.closeSender(source)
	}
}

func (h *holder) closeSender(source fabric.MAC) {
	s := h.senders[source]
	for key := range s.flows {
		h.drop(flow.NoPath, s.forget(key)...)
	}
	_ = s.socket.Close() // only ends its reader
	delete(h.senders, source)
}

func (h *holder) openSender(source fabric.MAC) error {
	socket, err := openHeld(source)
	if err != nil {
		return err
	}
	s := &heldSender{
		socket: socket, index: h.devices[flow.AgentPort].Index, flows: map[gate]*heldFlow{},
		limiter: rate.NewLimiter(rate.Limit(h.rate), max(1, int(2*h.rate))),
	}
	h.senders[source] = s
	go readHeld(socket, func(frame []byte) { h.take(s, frame) })
	return nil
}

// forward sends a frame on if its flow has a rule.
func (h *holder) forward(s *heldSender, frame []byte) bool {
	result := h.gates.Run(flow.AgentPort, frame)
	for _, out := range result.Sent {
		var failure error
		raw, err := s.socket.SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { failure = outgoing{h.devices[out.Port].Index, out.Frame}.send(int(fd)) })
		}
		if err != nil || failure != nil {
			h.drop(flow.PortDown, frame)
		}
	}
	if len(result.Matched) > 0 && result.Dropped != flow.NotDropped {
		h.drop(result.Dropped, frame)
	}
	return len(result.Matched) > 0
}

// release sends the next burst of a flow's frames, if it has a rule.
func (h *holder) release(s *heldSender, key gate, f *heldFlow) {
	sent := 0
	for ; sent < min(releaseBurst, len(f.frames)) && h.forward(s, f.frames[sent]); sent++ {
		s.bytes -= len(f.frames[sent])
	}
	switch f.frames, f.releasing = f.frames[sent:], sent > 0; {
	case len(f.frames) == 0:
		s.forget(key)
	case f.releasing:
		f.retry.Reset(releaseInterval)
	}
}

func (h *holder) take(s *heldSender, frame []byte) {
	key := gate{label: frames.Dst(frame)}
	if key.label.IsMulticast() {
		group, records := frames.Multicast(frame)
		if key = (gate{frames.Src(frame), group}); !group.IsMulticast() {
			h.snoop(key.label, records)
			return
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	f := s.flows[key]
	if f == nil && h.forward(s, frame) {
		return
	}
	if s.bytes+len(frame) > heldBytes || f == nil && !s.limiter.Allow() {
		h.drop(flow.TooManyFlows, frame)
		return
	}
	if f == nil {
		f = &heldFlow{since: time.Now()}
		f.retry = time.AfterFunc(askInterval, func() { h.wake(s, key, f) })
		s.flows[key] = f
		h.ask(key)
	}
	f.frames, s.bytes = append(f.frames, slices.Clone(frame)), s.bytes+len(frame)
}

func (h *holder) wake(s *heldSender, key gate, f *heldFlow) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case s.flows[key] != f:
	case f.releasing:
		if h.release(s, key, f); !f.releasing {
			f.retry.Reset(askInterval) // the rule has gone again
		}
	case time.Since(f.since) > holdTimeout:
		h.drop(flow.NoPath, s.forget(key)...)
	default:
		if f.retry.Reset(askInterval); s.limiter.Allow() {
			h.ask(key)
		}
	}
}

// forget ends the holding of a flow, and returns its frames.
func (s *heldSender) forget(key gate) [][]byte {
	f := s.flows[key]
	f.retry.Stop()
	delete(s.flows, key)
	for _, frame := range f.frames {
		s.bytes -= len(frame)
	}
	return f.frames
}

func (h *holder) drops() map[flow.Reason]uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.dropped)
}

// drop counts frames that the holder gives up, and copies them while someone is watching. It needs the lock.
func (h *holder) drop(why flow.Reason, lost ...[]byte) {
	h.dropped[why] += uint64(len(lost))
	for _, frame := range lost {
		if h.copies != nil && len(h.copies[why]) < 2*largestBatch {
			h.copies[why] = append(h.copies[why], inspect.Drop{
				Time: time.Now(), Port: int(frames.Src(frame)), Reason: why, Frame: slices.Clone(frame[:min(len(frame), inspect.SnapLength)]), Length: len(frame),
			})
		}
	}
}

func (h *holder) copyDrops(on bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.copies = nil; on {
		h.copies = map[flow.Reason][]inspect.Drop{}
	}
}

func (h *holder) takeDrops() ([]inspect.Drop, map[flow.Reason]uint64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	defer clear(h.copies)
	return slices.Concat(slices.Collect(maps.Values(h.copies))...), maps.Clone(h.dropped), nil
}
