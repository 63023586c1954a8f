package ovs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

const (
	// tapCookie is not a rule's, so a flow reconciler takes a tap's flows for another owner's, and leaves them alone.
	tapCookie = 0x7f1c << 48
	// tapController keeps the frames from the bridge's other controllers.
	tapController = 0x7f1b
	// Each reason has a meter, from firstMeter on, so that a flood for one hides no other.
	firstMeter, meterRate, meterBurst = 0x7f00, 1000, 100
	// tapLease, in seconds, is how long a tap's flows outlast a process that is killed.
	tapLease = 5
	// A tap reads its meters at each tick, and renews its flows at every few.
	tapTick, ticksPerRenewal = 200 * time.Millisecond, 5
)

// ErrOpening is the problem of a tap that has not got as far as to succeed or to fail.
var ErrOpening = errors.New("ovs-vswitchd has yet to answer")

// Tap gets copies of the frames that tinyfib's rules drop on a bridge. The datapath meters them, so a flood
// reaches neither ovs-vswitchd nor this process.
type Tap struct {
	bridge Bridge
	stop   context.CancelFunc
	done   chan struct{}
	// tookMisses is for the goroutine, until that is done.
	tookMisses bool

	// mu guards the rest.
	mu      sync.Mutex
	problem error
	drops   map[flow.Reason][]inspect.Drop
	dropped map[flow.Reason]uint64
}

// Tap opens one in the background, and again whenever it fails, until it is closed.
func (b Bridge) Tap() *Tap {
	ctx, stop := context.WithCancel(context.Background())
	t := &Tap{bridge: b, stop: stop, done: make(chan struct{}), problem: ErrOpening, drops: map[flow.Reason][]inspect.Drop{}, dropped: map[flow.Reason]uint64{}}
	go func() {
		defer close(t.done)
		for ctx.Err() == nil {
			t.setProblem(t.serve(ctx))
			select {
			case <-ctx.Done():
			case <-time.After(ticksPerRenewal * tapTick):
			}
		}
	}()
	return t
}

// Take returns the drops that were copied since the last call, by the bridge's port numbers, and why there
// may be none. The counts are of all drops since the tap was opened, and lag a little.
func (t *Tap) Take() (drops []inspect.Drop, dropped map[flow.Reason]uint64, problem error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer clear(t.drops)
	return slices.Concat(slices.Collect(maps.Values(t.drops))...), maps.Clone(t.dropped), t.problem
}

// Close takes the tap off the bridge. If that does not answer at once, the flows end with their lease.
func (t *Tap) Close() {
	t.stop()
	<-t.done
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = t.bridge.openFlow(ctx, session.removeTap)
	if t.tookMisses {
		_ = t.bridge.setMisses(ctx, dropOnMiss) // else they go to an empty table
	}
}

func (t *Tap) setProblem(problem error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.problem = problem
}

// serve returns why its session has failed.
func (t *Tap) serve(ctx context.Context) error {
	s, err := t.bridge.dial(ctx, ofp.Version14, tapLease*time.Second, func(m ofp.Message) error {
		if m.Type == ofp.PacketIn {
			t.noteFrame(m.Body)
		}
		return nil
	})
	if err != nil {
		return err
	}
	defer s.Close()
	// A client is told nothing unasked until it sets a length for frames. That message also sets the whole bridge's fragment mode.
	mode, err := s.fragments()
	if err != nil {
		return err
	}
	const setControllerID = 20
	identify := ofp.Message{Type: ofp.Experimenter, Body: wire.AppendUint64(wire.AppendUint32(slices.Clone(niciraVendor), setControllerID), tapController)}
	misses := t.bridge.ownsMisses(ctx, s)
	t.tookMisses = t.tookMisses || misses
	flows := tapFlows(misses && t.bridge.setMisses(ctx, continueOnMiss) == nil)
	setUp := []ofp.Message{identify, configMessage(mode, ofp.WholeFrame)}
	if err := s.confirm(slices.Concat(setUp, meterMods(deleteMeter), meterMods(addMeter), flows)...); err != nil {
		return fmt.Errorf("add the meters and flows that copy drops: %w", err)
	}
	// Without this, cached drops go unseen for some milliseconds more, which is no reason to give up.
	_ = t.bridge.DropCache(ctx)
	t.setProblem(nil)
	return t.keep(s, flows)
}

// keep reads the meters and renews the flows, until the session fails.
func (t *Tap) keep(s session, flows []ofp.Message) error {
	ticks := time.Tick(tapTick)
	metered := map[flow.Reason]uint64{}
	for n := 1; ; n++ {
		select {
		case <-s.Done():
			return s.Err()
		case <-ticks:
		}
		stats, err := s.Multipart(ofp.MeterStats, wire.AppendUint64(nil, ofp.None<<32)) // of all meters
		if err != nil {
			return err
		}
		t.noteMeters(stats, metered)
		if n%ticksPerRenewal != 0 {
			continue
		}
		if err := s.confirm(flows...); err != nil {
			return err
		}
	}
}

func (t *Tap) noteFrame(packetIn []byte) {
	match, frame, err := ofp.CutPacketIn(packetIn)
	if err != nil {
		return // it is counted as left out
	}
	drop := inspect.Drop{Time: time.Now(), Frame: slices.Clone(frame[:min(len(frame), inspect.SnapLength)]), Length: len(frame)}
	for test := range ofp.Tests(match) {
		switch value := ofp.Number(test.Value); test.Field {
		case ofp.InPort:
			drop.Port = int(value)
		case ofp.Metadata:
			drop.Counter = value
		case ofp.Register(reasonRegister):
			drop.Reason = flow.Reason(value)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.drops[drop.Reason]) < meterRate {
		t.drops[drop.Reason] = append(t.drops[drop.Reason], drop)
	}
}

// noteMeters takes what each meter had counted before, and updates that.
func (t *Tap) noteMeters(stats []byte, metered map[flow.Reason]uint64) {
	const fixedPart = 40
	t.mu.Lock()
	defer t.mu.Unlock()
	for meter := range ofp.Records(stats, 4, fixedPart) {
		if len(meter) < fixedPart {
			continue
		}
		if n, frames := wire.Uint32(meter)-firstMeter, wire.Uint64(meter[16:]); n <= uint32(flow.LastReason()) {
			why := flow.Reason(n)
			t.dropped[why] += frames - min(frames, metered[why])
			metered[why] = frames
		}
	}
}
