// Package linkwatch finds the cables of a fabric that are cut, silent, flapping, too narrow or plugged into the wrong port,
// without the planner. Each node probes its own cables with LLDP. What it finds travels in the same frames, and is
// flooded as in a link-state protocol, but only for ends that have a fault.
package linkwatch

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// DefaultInterval is the time between probes.
const DefaultInterval = 300 * time.Millisecond

// Config describes the node that watches.
type Config struct {
	Node string
	// Interval is the time between probes, or 0 for [DefaultInterval]. Nodes need not agree on it.
	Interval time.Duration
	// Send puts a frame on a cable, or loses it. It must not wait.
	Send func(port fabric.Port, frame []byte)
}

// Cable is a port of the node. One whose Link is 0 is ignored.
type Cable struct {
	flow.Port
	Carrier bool
	// MTU is 0 if unknown.
	MTU int
	// Attachments and Stations are those of a port on a segment.
	Attachments []flow.Attachment
	Stations    []fabric.MAC
}

// Miscabling is a port on which LLDP names another neighbour than the fabric does. The names are printable.
type Miscabling struct {
	Port                  fabric.Port
	FarNode, FarInterface string
}

// View is what a node knows. Nothing in it is changed once it is handed out.
type View struct {
	// Failed, Silent and Damped are the node's own ports, in order, each in one list at most. A port on which
	// another agent's probes arrive by mistake has failed; other equipment's names are too loose for that.
	Failed, Silent, Damped []fabric.Port
	Miscabled              []Miscabling
	Narrow                 []Narrowing
	// WithoutLLDP are the ports on which only the twins of probes arrive. They are in use like any other.
	WithoutLLDP []fabric.Port
	Unheard     []Unheard
	// Gone are the cables on the node's segments from which nothing has come for some seconds, not even an echo.
	Gone []flow.Link
	// Troubles has the link faults of the whole fabric.
	Troubles map[flow.Link]flow.Trouble
}

// Watcher watches one node's cables. Its methods may be called from any goroutine, and none but Run waits.
type Watcher struct {
	send          func(fabric.Port, []byte)
	wake, changed chan struct{}

	// mu guards machine and alarm.
	mu      sync.Mutex
	machine *machine
	// alarm is when Run next wakes by itself.
	alarm time.Time
}

// New returns a watcher with no cables. It does nothing until it is run.
func New(config Config) *Watcher {
	return &Watcher{
		send: config.Send, wake: make(chan struct{}, 1), changed: make(chan struct{}, 1),
		machine: newMachine(config.Node, cmp.Or(config.Interval, DefaultInterval)),
	}
}

// SetCables replaces the node's cables, and says whether it floods other nodes' records, as switches do.
// A cable that has not changed keeps its history, so this may be called at every turn.
func (w *Watcher) SetCables(cables []Cable, relays bool) {
	w.step(func(now time.Time) { w.machine.setCables(now, cables, relays) })
}

// SetGuestMTU gives the largest MTU among the ports of the node's own guests, or 0.
func (w *Watcher) SetGuestMTU(mtu int) {
	w.step(func(time.Time) { w.machine.guestMTU = mtu })
}

// SetFastReroute says whether the node chooses paths, as it does at first. If not, other nodes' faults are no change to it.
func (w *Watcher) SetFastReroute(on bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.machine.ignoresFaults = !on
}

// SetCarrier says whether a port has a carrier now.
func (w *Watcher) SetCarrier(port fabric.Port, carrier bool) {
	w.step(func(now time.Time) { w.machine.setCarrier(now, port, carrier) })
}

// SetListening says whether frames can be received at all, as they can at first. A node that cannot listen
// goes on sending, and calls no cable silent.
func (w *Watcher) SetListening(listening bool) {
	w.step(func(time.Time) { w.machine.cannotReceive = !listening })
}

// Receive takes a frame that has arrived on a port. It does not keep the slice.
func (w *Watcher) Receive(port fabric.Port, frame []byte) {
	w.step(func(now time.Time) { w.machine.receive(now, port, frame) })
}

// Changed is signalled when the view has.
func (w *Watcher) Changed() <-chan struct{} { return w.changed }

// View returns what the node knows now.
func (w *Watcher) View() View {
	w.mu.Lock()
	defer w.mu.Unlock()
	// The caller may just have told of a carrier, and must not be given a view from before.
	if w.machine.settle(time.Now()) {
		signal(w.changed)
		signal(w.wake)
	}
	return w.machine.view
}

// step acts on an event in the caller's goroutine, as waking another takes longer than flooding a record.
func (w *Watcher) step(event func(now time.Time)) {
	w.mu.Lock()
	now := time.Now()
	event(now)
	changed := w.machine.settle(now)
	frames, next := w.machine.transmit(now)
	sooner := next.Before(w.alarm)
	if sooner || w.alarm.IsZero() {
		w.alarm = next
	}
	w.mu.Unlock()
	// Others wait for the records, so they go out before the consumer gets busy with the view.
	for _, out := range frames {
		w.send(out.port, out.frame)
	}
	if changed {
		signal(w.changed)
	}
	if sooner {
		signal(w.wake)
	}
}

// Run probes until the context ends.
func (w *Watcher) Run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
		case <-timer.C:
		}
		w.step(func(time.Time) { w.alarm = time.Time{} })
		w.mu.Lock()
		timer.Reset(time.Until(w.alarm))
		w.mu.Unlock()
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
