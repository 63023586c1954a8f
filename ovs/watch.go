package ovs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ofp"
)

const (
	redialInterval = 50 * time.Millisecond
	// A switch that has been silent for quietTime is asked for an echo, and is given up if it stays so as long again.
	quietTime = 5 * time.Second
	// driftGap keeps a fight with another program over a flow from taking all of a CPU.
	driftGap = 20 * time.Millisecond
)

type flowEvent uint16

const (
	flowAdded    flowEvent = 1
	flowRemoved  flowEvent = 2
	flowModified flowEvent = 3
)

type flowChange struct {
	event  flowEvent
	cookie uint64
}

// watch is a standing connection with a flow monitor. It tells the flow reconciler's changes from others' by
// being told of each beforehand.
type watch struct {
	ctx    context.Context
	bridge Bridge
	drift  chan struct{}
	// hung is set while ovs-vswitchd takes connections but does not answer.
	alive, hung atomic.Bool
	// unseen is set if flows may have changed while there was no connection.
	unseen  atomic.Bool
	dialing sync.Mutex

	mu       sync.Mutex
	expected map[flowChange]int
	// lost is set if the flows must be compared one by one, and doubt if counting them will do.
	lost, doubt bool
	// tainted has the cookies that no longer vouch for their flows.
	tainted   map[uint64]bool
	signalled time.Time
}

func startWatch(ctx context.Context, b Bridge) *watch {
	w := &watch{ctx: ctx, bridge: b, drift: make(chan struct{}, 1), expected: map[flowChange]int{}, tainted: map[uint64]bool{}, lost: true}
	go w.redial()
	return w
}

// connect does nothing if there is a connection.
func (w *watch) connect() error {
	w.dialing.Lock()
	defer w.dialing.Unlock()
	if w.alive.Load() {
		return nil
	}
	c, err := w.dial()
	if w.hung.Store(errors.Is(err, os.ErrDeadlineExceeded)); err != nil {
		return fmt.Errorf("ovs-vswitchd does not serve bridge %s: %w", w.bridge.Name, err)
	}
	w.unseen.Store(true)
	w.alive.Store(true)
	w.lose()
	go func() {
		stop := context.AfterFunc(w.ctx, func() { _ = c.Close() })
		w.hung.Store(errors.Is(w.listen(c), os.ErrDeadlineExceeded))
		stop()
		_ = c.Close() // it has failed already
		w.alive.Store(false)
		w.lose()
		w.redial()
	}()
	return nil
}

// redial returns once there is a connection.
func (w *watch) redial() {
	for w.ctx.Err() == nil {
		if time.Sleep(redialInterval); w.connect() == nil {
			return
		}
	}
}

func (w *watch) dial() (connection, error) {
	c, err := dial(w.ctx, w.bridge.socket())
	if err != nil {
		return connection{}, err
	}
	defer context.AfterFunc(w.ctx, func() { _ = c.Close() })()
	if err = c.SetDeadline(time.Now().Add(2 * quietTime)); err == nil {
		_, err = c.exchange(message(ofp.Hello, nil), ofp.Hello)
	}
	if err == nil {
		const addsRemovalsAndChanges = 2 | 4 | 8
		request := append(wire.AppendUint32(wire.AppendUint32(make([]byte, 4), ofp.None), ofp.None), 0, addsRemovalsAndChanges, ofp.AllTables, 0)
		// Before 3.0, Open vSwitch refuses. The connection then still shows its end.
		if _, err = c.multipart(ofp.FlowMonitor, append(request, ofp.Match()...)); errors.As(err, new(refusal)) {
			err = nil
		}
	}
	if err != nil {
		return connection{}, errors.Join(err, c.Close())
	}
	return c, nil
}

// listen returns why the connection has failed.
func (w *watch) listen(c connection) error {
	for asked := false; ; {
		if err := c.SetDeadline(time.Now().Add(quietTime)); err != nil {
			return err
		}
		if _, err := c.in.Peek(1); errors.Is(err, os.ErrDeadlineExceeded) && !asked {
			asked = true
			_ = c.SetDeadline(time.Now().Add(quietTime)) // the next read fails if either does
			_, _ = c.Write(message(ofp.EchoRequest, nil))
			continue
		}
		kind, body, err := c.receive()
		if asked = false; err != nil {
			return err
		}
		if kind == ofp.EchoRequest {
			_, _ = c.Write(message(ofp.EchoReply, body)) // as above
		}
		if kind == ofp.MultipartReply && len(body) >= ofp.MultipartHeader && ofp.Multipart(wire.Uint16(body)) == ofp.FlowMonitor {
			w.note(body[ofp.MultipartHeader:])
		}
	}
}

// note reads a flow monitor's updates. One that pauses catches up by itself, so that needs no care.
func (w *watch) note(updates []byte) {
	const fullUpdate = 24
	w.mu.Lock()
	defer w.mu.Unlock()
	for update := range ofp.Records(updates, 0, 8) {
		if len(update) < fullUpdate {
			continue
		}
		change, table := flowChange{flowEvent(wire.Uint16(update[2:])), wire.Uint64(update[16:])}, flow.Table(update[4])
		own := ofp.Own(change.cookie)
		switch {
		case change.event < flowAdded || change.event > flowModified:
		case w.expected[change] > 0:
			if w.expected[change]--; w.expected[change] == 0 {
				delete(w.expected, change)
			}
		case own && change.event != flowRemoved:
			w.tainted[change.cookie], w.lost = true, true
			w.signal()
		// A flow that takes the place of another is reported, but that one's end is not.
		case own || change.event != flowRemoved && (table == flow.TableForward || table >= flow.TableAdmit && table <= flow.TablePolicy):
			w.doubt = true
			w.signal()
		}
	}
}

// signal needs the lock.
func (w *watch) signal() {
	now := time.Now()
	if w.signalled.After(now) {
		return
	}
	wait := max(0, w.signalled.Add(driftGap).Sub(now))
	w.signalled = now.Add(wait)
	time.AfterFunc(wait, func() {
		select {
		case w.drift <- struct{}{}:
		default:
		}
	})
}

func (w *watch) lose() {
	w.fail(nil)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.signal()
}

// fail notes that no one knows what the bridge holds.
func (w *watch) fail(stillTainted map[uint64]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lost = true
	clear(w.expected)
	maps.Copy(w.tainted, stillTainted)
}

func (w *watch) expect(gone, come []uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for event, cookies := range map[flowEvent][]uint64{flowRemoved: gone, flowAdded: come} {
		for _, cookie := range cookies {
			w.expected[flowChange{event, cookie}]++
		}
	}
}

// take clears the doubt.
func (w *watch) take() (lost, doubt bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	doubt, w.doubt = w.doubt, false
	return w.lost, doubt
}

// reset is called before all flows are compared.
func (w *watch) reset() (tainted map[uint64]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	tainted, w.tainted, w.lost, w.doubt = w.tainted, map[uint64]bool{}, false, false
	return tainted
}
