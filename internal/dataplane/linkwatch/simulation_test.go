package linkwatch

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

const latency = 100 * time.Microsecond

type faults = map[flow.Link]flow.Trouble

type simNode struct {
	name     string
	relays   bool
	plugs    []*plug
	guestMTU int
	// machine is nil while the agent is away.
	machine *machine
	next    time.Time
	// skew is how far its clock is ahead.
	skew time.Duration
}

// plug is a port as it really is.
type plug struct {
	Cable
	node *simNode
	far  *plug
	// hub stands in for far, if the cable leads to a plain switch.
	hub *hub
	// mute loses all that is sent.
	mute bool
	// consumes loses the LLDP that arrives.
	consumes bool
	// sent counts probes, and twins their copies.
	sent, twins int
}

type flight struct {
	at    time.Time
	to    *plug
	frame []byte
}

// world runs machines on simulated cables and time.
type world struct {
	t       *testing.T
	now     time.Time
	random  *rand.Rand
	loss    float64
	nodes   []*simNode
	links   []*plug
	flights []flight
}

func newWorld(t *testing.T, seed uint64) *world {
	return &world{t: t, now: time.Unix(1_800_000_000, 0), random: rand.New(rand.NewPCG(seed, 0))}
}

func (w *world) add(relays bool) *simNode {
	n := &simNode{name: fmt.Sprint("n", len(w.nodes)), relays: relays}
	w.nodes = append(w.nodes, n)
	return n
}

// join returns a's end of a new cable.
func (w *world) join(a, b *simNode) *plug {
	link := flow.Link(len(w.links) + 1)
	attach := func(n, far *simNode) *plug {
		iface := fmt.Sprint("l", link)
		n.plugs = append(n.plugs, &plug{Cable: cable(fabric.Port(len(n.plugs)+1), link, iface, far.name, iface), node: n})
		return n.plugs[len(n.plugs)-1]
	}
	near, far := attach(a, b), attach(b, a)
	near.far, far.far = far, near
	w.links = append(w.links, near)
	return near
}

// line starts a row of switches, and returns the cables between them.
func (w *world) line(switches int) []*plug {
	for last := w.add(true); len(w.nodes) < switches; {
		last = w.join(last, w.add(true)).far.node
	}
	w.startAll()
	return w.links
}

func (w *world) fatTree() {
	cores := []*simNode{w.add(true), w.add(true), w.add(true), w.add(true)}
	for range 4 {
		edges := []*simNode{w.add(true), w.add(true)}
		for i, edge := range edges {
			w.join(w.add(false), edge)
			w.join(w.add(false), edge)
			middle := w.add(true)
			for _, other := range slices.Concat(edges, cores[2*i:2*i+2]) {
				w.join(middle, other)
			}
		}
	}
	w.startAll()
}

func (w *world) startAll() {
	for _, n := range w.nodes {
		w.start(n)
	}
	w.run(time.Second)
}

func (w *world) start(n *simNode) {
	n.machine = newMachine(n.name, DefaultInterval)
	w.configure(n)
}

func (w *world) configure(n *simNode) {
	var cables []Cable
	for _, p := range n.plugs {
		cables = append(cables, p.Cable)
	}
	w.step(n, func(now time.Time) {
		n.machine.setCables(now, cables, n.relays)
		n.machine.guestMTU = n.guestMTU
	})
}

func (w *world) carrier(p *plug, carrier bool) {
	p.Carrier, p.far.Carrier = carrier, carrier
	for _, p := range []*plug{p, p.far} {
		w.step(p.node, func(now time.Time) { p.node.machine.setCarrier(now, p.Number, carrier) })
	}
}

func (w *world) deliver(to *plug, frame []byte) {
	w.step(to.node, func(now time.Time) { to.node.machine.receive(now, to.Number, frame) })
}

func (w *world) step(n *simNode, event func(now time.Time)) {
	if n.machine == nil {
		return
	}
	now := w.now.Add(n.skew)
	event(now)
	n.machine.settle(now)
	frames, next := n.machine.transmit(now)
	n.next = next.Add(-n.skew)
	for _, out := range frames {
		from := n.plugs[out.port-1]
		if from.hub != nil {
			from.hub.carry(w, from, out.frame)
			continue
		}
		twin := binary.BigEndian.Uint16(out.frame[12:]) == TwinEtherType
		if twin {
			from.twins++
		} else {
			from.sent++
		}
		consumed := from.far.consumes && !twin
		if len(out.frame) > 1400 {
			w.t.Fatalf("a frame has %d octets", len(out.frame))
		}
		if from.Carrier && !from.mute && !consumed && w.random.Float64() >= w.loss {
			w.flights = append(w.flights, flight{w.now.Add(latency), from.far, out.frame})
		}
	}
}

func (w *world) run(span time.Duration) {
	for end := w.now.Add(span); w.now.Before(end); {
		w.now = end
		if len(w.flights) > 0 && w.flights[0].at.Before(w.now) {
			w.now = w.flights[0].at
		}
		for _, n := range w.nodes {
			if n.machine != nil && n.next.Before(w.now) {
				w.now = n.next
			}
		}
		for len(w.flights) > 0 && !w.flights[0].at.After(w.now) {
			f := w.flights[0]
			w.flights = w.flights[1:]
			w.deliver(f.to, f.frame)
		}
		for _, n := range w.nodes {
			if !n.next.After(w.now) {
				w.step(n, func(time.Time) {})
			}
		}
	}
}

func (w *world) sees(n *simNode, want View) {
	w.t.Helper()
	if diff := cmp.Diff(want, n.machine.view, cmpopts.EquateEmpty()); diff != "" {
		w.t.Fatalf("view of %s (-want +got):\n%s", n.name, diff)
	}
}

func (w *world) know(want faults, nodes ...*simNode) {
	w.t.Helper()
	for _, n := range nodes {
		if diff := cmp.Diff(want, n.machine.view.Troubles, cmpopts.EquateEmpty()); diff != "" {
			w.t.Fatalf("faults known to %s (-want +got):\n%s", n.name, diff)
		}
	}
}

func (w *world) holdsNoRecords() {
	w.t.Helper()
	for _, n := range w.nodes {
		if held := len(n.machine.db.log) + len(n.machine.db.byEnd); held > 0 {
			w.t.Fatalf("%s still holds records", n.name)
		}
	}
}

// truth is what the nodes should know of a world that has been left alone: what all ends say whose records can get there.
func (w *world) truth(n *simNode) faults {
	want, reached := faults{}, []*simNode{n}
	for i := 0; i < len(reached); i++ {
		for _, p := range reached[i].plugs {
			switch {
			case !p.Carrier:
				want[p.Link] = flow.Failed
			case p.far.mute || p.far.node.machine == nil:
				want[p.Link] = flow.Silent
			case (i == 0 || reached[i].relays) && !slices.Contains(reached, p.far.node):
				reached = append(reached, p.far.node)
			}
		}
	}
	return want
}
