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
	// hangTimeout is how long ovs-vswitchd may leave echoes unanswered.
	hangTimeout = 10 * time.Second
	// driftGap keeps a fight with another program over a flow from taking all of a CPU.
	driftGap = 20 * time.Millisecond
)

var errHung = errors.New("ovs-vswitchd does not answer")

type flowEvent uint16

const (
	flowAdded    flowEvent = 1
	flowRemoved  flowEvent = 2
	flowModified flowEvent = 3
)

// watch is a flow reconciler's standing session, which has a flow monitor. The monitor abbreviates the changes
// that were made over that session, so all that it spells out are someone else's.
type watch struct {
	ctx    context.Context
	bridge Bridge
	drift  chan struct{}
	// session is nil while there is none.
	session atomic.Pointer[session]
	// hung is set while ovs-vswitchd takes connections but does not answer.
	hung atomic.Bool
	// unseen is set if flows may have changed while there was no session.
	unseen atomic.Bool
	// dialing is held while a session is opened.
	dialing sync.Mutex

	// mu guards the rest.
	mu sync.Mutex
	// lost is set if the flows must be compared one by one, and doubt if counting them will do.
	lost, doubt bool
	// tainted has the cookies that no longer vouch for their flows.
	tainted   map[uint64]bool
	signalled time.Time
}

func startWatch(ctx context.Context, b Bridge) *watch {
	w := &watch{ctx: ctx, bridge: b, drift: make(chan struct{}, 1), tainted: map[uint64]bool{}, lost: true}
	go w.redial()
	return w
}

// current returns the session, if there is one that works.
func (w *watch) current() (session, bool) {
	s := w.session.Load()
	if s == nil || s.Err() != nil {
		return session{}, false
	}
	return *s, true
}

// reach returns the session, or opens one. It does not wait again for a switch that has just hung.
func (w *watch) reach(ctx context.Context) (session, error) {
	if s, alive := w.current(); alive {
		return s, nil
	}
	if w.hung.Load() {
		return session{}, errHung
	}
	var s session
	connected := make(chan error, 1)
	go func() {
		var err error
		s, err = w.connect()
		connected <- err
	}()
	select {
	case err := <-connected:
		return s, err
	case <-ctx.Done():
		return session{}, ctx.Err()
	}
}

func (w *watch) connect() (session, error) {
	w.dialing.Lock()
	defer w.dialing.Unlock()
	if s, alive := w.current(); alive {
		return s, nil
	}
	s, err := w.dial()
	w.hung.Store(errors.Is(err, os.ErrDeadlineExceeded))
	if err != nil {
		return session{}, fmt.Errorf("ovs-vswitchd does not serve bridge %s: %w", w.bridge.Name, err)
	}
	w.unseen.Store(true)
	w.session.Store(&s)
	w.lose()
	go func() {
		<-s.Done()
		w.hung.Store(errors.Is(s.Err(), os.ErrDeadlineExceeded))
		w.lose()
		w.redial()
	}()
	return s, nil
}

// redial returns once there is a session.
func (w *watch) redial() {
	for w.ctx.Err() == nil {
		time.Sleep(redialInterval)
		if _, err := w.connect(); err == nil {
			return
		}
	}
}

func (w *watch) dial() (session, error) {
	s, err := w.bridge.dial(w.ctx, ofp.Version14, hangTimeout, func(m ofp.Message) error {
		if m.IsPartOf(ofp.FlowMonitor) {
			w.note(m.Body[ofp.MultipartHeader:])
		}
		return nil
	})
	if err != nil {
		return session{}, err
	}
	const addsRemovalsAndChanges = 2 | 4 | 8
	request := append(wire.AppendUint32(wire.AppendUint32(make([]byte, 4), ofp.None), ofp.None), 0, addsRemovalsAndChanges, ofp.AllTables, 0)
	_, err = s.Multipart(ofp.FlowMonitor, append(request, ofp.Match()...))
	// Before 3.0, Open vSwitch refuses. The session then still shows its end.
	if err != nil && !errors.As(err, new(ofp.Refusal)) {
		s.Close()
		return session{}, err
	}
	return s, nil
}

// note reads a flow monitor's updates. One that pauses catches up by itself. It may then spell out the
// reconciler's own changes too, which are only made once more.
func (w *watch) note(updates []byte) {
	const fullUpdate = 24
	w.mu.Lock()
	defer w.mu.Unlock()
	for update := range ofp.Records(updates, 0, 8) {
		if len(update) < fullUpdate {
			continue
		}
		event := flowEvent(wire.Uint16(update[2:]))
		table := flow.Table(update[4])
		cookie := wire.Uint64(update[16:])
		// A flow that takes the place of another is reported, but that one's end is not.
		mayDisplace := event != flowRemoved && table.Declared()
		switch {
		case event < flowAdded || event > flowModified:
		case ofp.Own(cookie) && event != flowRemoved:
			w.tainted[cookie] = true
			w.lost = true
			w.signalLocked()
		case ofp.Own(cookie) || mayDisplace:
			w.doubt = true
			w.signalLocked()
		}
	}
}

func (w *watch) signalLocked() {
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
	w.signalLocked()
}

// fail notes that no one knows what the bridge holds.
func (w *watch) fail(stillTainted map[uint64]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lost = true
	maps.Copy(w.tainted, stillTainted)
}

// take clears the doubt.
func (w *watch) take() (lost, doubt bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	doubt = w.doubt
	w.doubt = false
	return w.lost, doubt
}

// reset is called before all flows are compared.
func (w *watch) reset() (tainted map[uint64]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	tainted = w.tainted
	w.tainted = map[uint64]bool{}
	w.lost, w.doubt = false, false
	return tainted
}
