package linkwatch

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

const (
	// missedProbes is how many intervals a neighbour may stay unheard.
	missedProbes = 4
	// frameRate and frameBurst bound the probes a second on one port.
	frameRate  = 200
	frameBurst = 32
)

// machine is a node's whole logic. It has no clock and does no I/O: after any events, and at the time that
// transmit names, its owner calls settle and then transmit.
type machine struct {
	node     string
	interval time.Duration
	relays   bool
	// cannotReceive is set while the node cannot hear probes, and ignoresFaults while it chooses no paths, and so
	// has no use for other nodes' faults.
	cannotReceive, ignoresFaults bool
	// guestMTU is the largest among the node's own guests.
	guestMTU int
	demand   demand
	// ports is in order of number.
	ports []*port
	db    database
	view  View
	// settled is when settle last ran, and nextProbe when all ports are next probed.
	settled, nextProbe time.Time
}

type outgoing struct {
	port  fabric.Port
	frame []byte
}

func newMachine(node string, interval time.Duration) *machine {
	return &machine{node: node, interval: interval, db: database{byEnd: map[end]*entry{}}}
}

// holdTime is how long a neighbour may stay unheard.
func (m *machine) holdTime() time.Duration { return missedProbes * m.interval }

func (m *machine) port(number fabric.Port) *port {
	i, found := slices.BinarySearchFunc(m.ports, number, func(p *port, n fabric.Port) int { return cmp.Compare(p.Number, n) })
	if !found {
		return nil
	}
	return m.ports[i]
}

func (m *machine) setCables(now time.Time, cables []Cable, relays bool) {
	var ports []*port
	for _, cable := range cables {
		if cable.Link == 0 {
			continue
		}
		p := m.port(cable.Number)
		// Falling asleep and waking start afresh too, so that neither is a flap.
		if p == nil || p.Port != cable.Port {
			p = &port{Cable: cable, due: true, limit: rate.NewLimiter(frameRate, frameBurst)}
			p.end = end{link: cable.Link, second: cmp.Or(cmp.Compare(m.node, cable.FarNode), cmp.Compare(cable.Interface, cable.FarInterface)) > 0}
			if cable.FarKind != fabric.Programmed {
				// The second end is the switch's, for which others speak.
				p.segment, p.end.second, p.Attachments, p.Stations = &segment{own: cable.Link}, false, nil, nil
			}
			if cable.Carrier {
				p.graceUntil = now.Add(m.holdTime())
			}
		}
		if p.segment != nil {
			m.setSegment(now, p, cable)
		}
		p.due = p.due || p.MTU != cable.MTU
		p.MTU = cable.MTU
		p.setCarrier(now, cable.Carrier)
		ports = append(ports, p)
	}
	slices.SortFunc(ports, func(a, b *port) int { return cmp.Compare(a.Number, b.Number) })
	m.ports, m.relays = ports, relays
}

func (m *machine) setSegment(now time.Time, p *port, cable Cable) {
	if !slices.Equal(p.Attachments, cable.Attachments) {
		wasAlone := len(p.segment.peers) == 0
		p.segment.setPeers(now, cable.Attachments, m.interval)
		if wasAlone && p.Carrier {
			p.hearing, p.graceUntil = false, now.Add(m.holdTime())
		}
	}
	if !slices.Equal(p.Stations, cable.Stations) {
		p.segment.setStations(cable.Stations)
	}
	p.Attachments, p.Stations = cable.Attachments, cable.Stations
}

func (m *machine) setCarrier(now time.Time, number fabric.Port, carrier bool) {
	if p := m.port(number); p != nil {
		p.setCarrier(now, carrier)
	}
}

func (m *machine) receive(now time.Time, number fabric.Port, frame []byte) {
	p := m.port(number)
	if p == nil || p.Asleep {
		return
	}
	heard, ok := parse(frame)
	if !ok {
		return
	}
	if p.segment == nil {
		p.due = p.due || heard.port.wantsTwins && !p.far.wantsTwins && !heard.deaf
		p.hear(now, heard)
	} else if !p.hearOnSegment(now, heard) {
		return
	}
	// The wrong neighbour may be of another fabric, whose links have other numbers.
	if !heard.agent || p.miscabled() {
		return
	}
	if heard.deaf {
		p.due, p.told, p.knows = true, 0, 0
	}
	current := max(p.told, p.knows) >= m.db.urgent && !heard.deaf
	for _, r := range heard.records {
		m.db.learn(now, r, m.relays)
	}
	// A neighbour can wait for the next probe to hear its own records.
	if current {
		p.knows = m.db.urgent
	}
}

// settle draws the conclusions from all that has happened, and reports whether the view has changed.
func (m *machine) settle(now time.Time) (changed bool) {
	// A node that was held up has yet to read what arrived meanwhile, and must not blame its neighbours.
	idle := now.Sub(m.settled)
	stalled := idle > 2*m.interval
	m.settled = now
	for _, p := range m.ports {
		if p.segment != nil {
			m.settleSegment(now, p, idle)
		}
	}
	m.db.expire(now)
	m.weighMTUs()
	var view View
	own := make(map[end]bool, len(m.ports))
	for _, p := range m.ports {
		if stalled && p.hearing {
			p.heardUntil = later(p.heardUntil, now.Add(m.interval))
		}
		if m.cannotReceive && p.Carrier {
			p.hearing = true
			p.heardUntil = now.Add(m.holdTime())
			p.miscabling = nil
			p.recover(now)
		}
		p.advance(now)
		own[p.end] = true
		// An agent that has just started lets stand what it said in its last life, until it knows better.
		if p.undecided(now) {
			continue
		}
		fault := p.fault(now)
		m.db.originate(now, p.end, fault)
		switch {
		case fault == flow.Failed:
			view.Failed = append(view.Failed, p.Number)
		case fault != 0 && !p.hearing && !p.costedOut:
			view.Silent = append(view.Silent, p.Number)
		case fault == flow.Silent: // only the beats have stopped, which a busy sender can cause
		case fault != 0:
			view.Damped = append(view.Damped, p.Number)
		}
		if p.miscabling != nil {
			view.Miscabled = append(view.Miscabled, *p.miscabling)
		}
		if p.narrow {
			view.Narrow = append(view.Narrow, Narrowing{Port: p.Port, MTU: p.MTU, FarMTU: p.far.mtu, Needed: m.demand.mtu, Avoided: p.costedOut})
		}
		if p.segment != nil {
			m.reportUnheard(now, p, &view, own)
		}
		if p.consumesLLDP() {
			view.WithoutLLDP = append(view.WithoutLLDP, p.Number)
		}
	}
	m.db.withdrawStale(now, own)
	view.Troubles = m.withCrossings(m.db.faults())
	old := m.view
	m.view = view
	samePorts := slices.Equal(old.Failed, view.Failed) && slices.Equal(old.Silent, view.Silent) &&
		slices.Equal(old.Damped, view.Damped) && slices.Equal(old.Miscabled, view.Miscabled) &&
		slices.Equal(old.Narrow, view.Narrow) && slices.Equal(old.WithoutLLDP, view.WithoutLLDP) && slices.Equal(old.Unheard, view.Unheard) && slices.Equal(old.Gone, view.Gone)
	return !samePorts || !m.ignoresFaults && !maps.Equal(old.Troubles, view.Troubles)
}

// transmit returns the frames to send now, and when there is next something to do.
func (m *machine) transmit(now time.Time) (frames []outgoing, next time.Time) {
	periodic := !now.Before(m.nextProbe)
	if periodic {
		m.nextProbe = now.Add(m.interval)
	}
	next = m.nextProbe
	wakeAt := func(t time.Time) {
		if t.After(now) && t.Before(next) {
			next = t
		}
	}
	for _, p := range m.ports {
		if p.Asleep || !p.Carrier {
			continue
		}
		if p.segment == nil {
			p.due = p.due || periodic
		} else {
			wakeAt(m.scheduleSegment(now, p))
			announcements, again := p.segment.announce(now, m.interval, len(p.Attachments))
			for _, frame := range announcements {
				frames = append(frames, outgoing{port: p.Number, frame: frame})
			}
			wakeAt(again)
		}
		for ; p.due || max(p.told, p.knows) < m.db.urgent; p.due = false {
			if !p.limit.AllowN(now, 1) {
				wakeAt(now.Add(time.Second / frameRate))
				break
			}
			frames = append(frames, m.probe(now, p)...)
		}
		wakeAt(p.heardUntil)
		wakeAt(p.graceUntil)
		wakeAt(p.dampedUntil)
	}
	return frames, next
}

// probe returns a port's next probe, and its twin if either end misses the other's LLDP. A segment gets only the twin.
func (m *machine) probe(now time.Time, p *port) []outgoing {
	next := probe{
		node: m.node, iface: p.Interface, hold: m.holdTime(), deaf: !p.hearing,
		port:    portFacts{mtu: p.MTU, demand: demand{mtu: p.passed, hops: m.demand.hops}, stub: len(m.ports) == 1},
		records: m.db.nextRecords(now, &p.floodCursor, m.relays, p.due),
	}
	if p.segment != nil {
		return m.probeSegment(now, p, next)
	}
	next.port.wantsTwins = p.wantsTwins(now)
	all := []outgoing{{port: p.Number, frame: next.frame()}}
	if next.port.wantsTwins || p.far.wantsTwins {
		all = append(all, outgoing{port: p.Number, frame: twinOf(all[0].frame)})
	}
	return all
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
