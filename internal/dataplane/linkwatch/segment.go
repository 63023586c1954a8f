package linkwatch

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// A plain or vxlan switch has no agent, and keeps LLDP to itself. So the agents around it probe each other by multicast.
// A node that hears no one has lost its own cable or the switch. One that is not heard is reported by the first of the others.
//
// That takes over a second. Where some node has another way, the first two that are heard also send a beat, a probe
// every 10 ms. Everyone then notices a dead switch at once, and the probes' rate does not grow with the segment.
const (
	beatInterval = 10 * time.Millisecond
	beatHold     = 32 * time.Millisecond
	beaters      = 2
	// peersPerInterval is how many share a segment before their probes slow down.
	peersPerInterval = 32
	// mostUnheard bounds those that a view names for one port.
	mostUnheard = 16
	// Every switch carries standardMTU. Whether one carries more, only a probe of that size can tell.
	standardMTU    = 1500
	ethernetHeader = 14
)

// peer is another attachment of a segment.
type peer struct {
	flow.Attachment
	// heardUntil is when it counts as unheard. Until it is first heard, that is the end of its grace.
	heardUntil time.Time
	heard      bool
	facts      portFacts
	// paddedUntil is when its next padded probe will be overdue.
	paddedUntil time.Time
	// echoedUntil is for how long its last echo holds.
	echoedUntil time.Time
}

// mtu returns the largest that is known to pass from the peer, or 0 if nothing is known.
func (p *peer) mtu(now time.Time) int {
	if p.facts.pads && !now.Before(p.paddedUntil) {
		return standardMTU
	}
	return p.facts.mtu
}

type peerName struct{ node, iface string }

// segment is what a port that leads to one knows of it.
type segment struct {
	own flow.Link
	// peers is in order of link, which is their rank.
	peers  []*peer
	byName map[peerName]*peer

	// lastHeard is when any peer was.
	lastHeard time.Time
	// The fields below were worked out at reviewed, and may be out of date from reviewDue.
	reviewed, reviewDue time.Time
	// rank counts the peers that are heard and come before this port.
	rank int
	// expectsBeats is set if some peer sends them, and redundant if some peer has another cable.
	expectsBeats, redundant bool
	// unheard are the peers that do not even echo, and gone the links of those that have not for long.
	unheard []*peer
	gone    []flow.Link
	// facts sums up those of the peers that are heard.
	facts portFacts

	nextProbe, nextPadded, nextRequests time.Time
	// asked is the index of the peer that was last considered for an echo.
	asked int
	announcer
}

// setPeers keeps what is known of those that stay. least is the node's interval between probes.
func (s *segment) setPeers(now time.Time, attachments []flow.Attachment, least time.Duration) {
	grace := missedProbes * intervalAmong(len(attachments)-1, least)
	byName := make(map[peerName]*peer, len(attachments))
	s.peers = nil
	for _, attachment := range attachments {
		name := peerName{node: attachment.Node, iface: attachment.Interface}
		if attachment.Link == s.own || byName[name] != nil {
			continue
		}
		byName[name] = cmp.Or(s.byName[name], &peer{heardUntil: now.Add(grace)})
		byName[name].Attachment = attachment
		s.peers = append(s.peers, byName[name])
	}
	slices.SortFunc(s.peers, func(a, b *peer) int { return cmp.Compare(a.Link, b.Link) })
	s.byName, s.reviewDue = byName, now
}

// interval returns the time between a port's probes.
func (s *segment) interval(least time.Duration) time.Duration {
	return intervalAmong(len(s.peers), least)
}

func intervalAmong(peers int, least time.Duration) time.Duration {
	return least * time.Duration(1+peers/peersPerInterval)
}

// hear reports whether the probe is a peer's.
func (s *segment) hear(now time.Time, heard probe) bool {
	from := s.byName[peerName{node: heard.node, iface: heard.iface}]
	if from == nil {
		return false
	}
	s.lastHeard = now
	if heard.port.echo {
		if !now.Before(from.echoedUntil) {
			s.reviewDue = now
		}
		from.echoedUntil = now.Add(heard.hold)
		return true
	}
	if heard.port.padded || !from.heard || !from.facts.pads {
		if from.mtu(now) != from.facts.mtu {
			s.reviewDue = now
		}
		from.paddedUntil = now.Add(heard.hold)
	}
	heard.port.padded = false
	if !from.heard || from.facts != heard.port {
		s.reviewDue = now
	}
	from.heard, from.heardUntil, from.facts = true, now.Add(heard.hold), heard.port
	return true
}

// allow gives until some time to all that had not yet run out.
func (s *segment) allow(until time.Time) {
	for _, p := range s.peers {
		for _, deadline := range []*time.Time{&p.heardUntil, &p.paddedUntil, &p.echoedUntil} {
			if deadline.After(s.reviewed) {
				*deadline = later(*deadline, until)
			}
		}
	}
}

// restart forgets what was heard, as after a time without a carrier.
func (s *segment) restart(now time.Time, grace time.Duration) {
	for _, p := range s.peers {
		p.heard, p.heardUntil = false, now.Add(grace)
	}
	s.reviewDue = now
}

// review brings what follows from the peers up to date, if that is due.
func (s *segment) review(now time.Time) {
	if now.Before(s.reviewDue) {
		return
	}
	s.rank, s.expectsBeats, s.redundant = 0, false, false
	s.unheard, s.gone, s.facts = nil, nil, portFacts{}
	s.reviewed, s.reviewDue = now, now.Add(time.Hour)
	for _, p := range s.peers {
		if !now.Before(p.heardUntil) {
			p.heard = false
			s.reviewSilent(now, p)
			continue
		}
		s.reviewDue = earlier(s.reviewDue, p.heardUntil)
		if !p.heard {
			continue
		}
		if p.facts.pads && now.Before(p.paddedUntil) {
			s.reviewDue = earlier(s.reviewDue, p.paddedUntil)
		}
		if p.Link < s.own {
			s.rank++
		}
		s.expectsBeats = s.expectsBeats || p.facts.beats
		s.redundant = s.redundant || !p.facts.stub
		s.facts.mtu = min(cmp.Or(s.facts.mtu, p.mtu(now)), cmp.Or(p.mtu(now), s.facts.mtu))
		if p.facts.demand.exceeds(s.facts.demand) {
			s.facts.demand = p.facts.demand
		}
	}
}

// reviewSilent is for a peer whose own probes do not arrive.
func (s *segment) reviewSilent(now time.Time, p *peer) {
	if now.Before(p.echoedUntil) {
		s.reviewDue = earlier(s.reviewDue, p.echoedUntil)
		return
	}
	s.unheard = append(s.unheard, p)
	if goneAt := later(p.heardUntil, p.echoedUntil).Add(goneAfter); now.Before(goneAt) {
		s.reviewDue = earlier(s.reviewDue, goneAt)
	} else {
		s.gone = append(s.gone, p.Link)
	}
}

// isQuiet reports whether the beats have stopped.
func (s *segment) isQuiet(now time.Time) bool {
	return s.expectsBeats && now.Sub(s.lastHeard) >= beatHold
}

// Unheard is a node that shares a segment with a port, which hears others there but not that one.
type Unheard struct {
	Port            fabric.Port
	Node, Interface string
}

// hearOnSegment is [port.hear] for a port that leads to one. It reports whether the probe is a peer's.
func (p *port) hearOnSegment(now time.Time, heard probe) bool {
	if !heard.port.onSegment || heard.hold == 0 {
		return false // the switch's own LLDP
	}
	if !p.segment.hear(now, heard) {
		// A node that is joining may probe before this one has heard of it.
		if !p.hearing {
			p.miscabling = &Miscabling{Port: p.Number, FarNode: printable(heard.node), FarInterface: printable(heard.iface)}
		}
		return false
	}
	if !p.hearing {
		p.segment.announceAll() // the switch may have been restarted
	}
	p.hearing, p.miscabling = true, nil
	p.heardUntil, p.graceUntil = later(p.heardUntil, now.Add(heard.hold)), time.Time{}
	if p.Carrier {
		p.recover(now)
	}
	return true
}

// settleSegment runs before the port's state is judged. idle is how long the node has done nothing.
func (m *machine) settleSegment(now time.Time, p *port, idle time.Duration) {
	s := p.segment
	// A node that was held up has yet to read what arrived meanwhile.
	if idle > 2*beatInterval && now.Sub(s.lastHeard)-idle < beatHold {
		s.lastHeard = now
	}
	if idle > 2*m.interval {
		s.allow(now.Add(s.interval(m.interval)))
	}
	s.review(now)
	p.far = s.facts
	if len(s.peers) == 0 && p.Carrier {
		p.hearing, p.heardUntil, p.graceUntil = true, now.Add(m.holdTime()), time.Time{}
	}
}

// reportUnheard adds the port's unheard peers to a view. If the port is the first on its segment, it also speaks for the
// switch's end of their cables, and notes those ends as its own.
func (m *machine) reportUnheard(now time.Time, p *port, view *View, own map[end]bool) {
	view.Gone = append(view.Gone, p.segment.gone[:min(len(p.segment.gone), mostGone)]...)
	// Peers expire one by one when the port itself has gone deaf.
	if !p.hearing || now.Sub(p.segment.lastHeard) > 2*p.segment.interval(m.interval) {
		return
	}
	for i, unheard := range p.segment.unheard {
		if i < mostUnheard {
			view.Unheard = append(view.Unheard, Unheard{Port: p.Number, Node: unheard.Node, Interface: unheard.Interface})
		}
		if p.segment.rank == 0 {
			at := end{link: unheard.Link, second: true}
			own[at] = true
			m.db.originate(now, at, flow.Silent)
		}
	}
}

// withCrossings adds the ways to unheard peers to some faults. When a cable inside a segment fails, each half reports all
// of the other's cables, so those count for more than any number of silent links.
func (m *machine) withCrossings(faults map[flow.Link]flow.Trouble) map[flow.Link]flow.Trouble {
	isSplit := func(p *port) bool { return p.segment != nil && p.Carrier && len(p.segment.unheard) > 0 }
	if !slices.ContainsFunc(m.ports, isSplit) {
		return faults
	}
	faults = maps.Clone(faults)
	for _, p := range m.ports {
		for i := 0; isSplit(p) && i < len(p.segment.unheard); i++ {
			faults[flow.Crossing(p.Link, p.segment.unheard[i].Link)] = flow.Damped
		}
	}
	return faults
}

// beats reports whether the port is to send them. A tunnel would have to copy each for every peer.
func (m *machine) beats(p *port) bool {
	s := p.segment
	return s != nil && p.FarKind == fabric.Plain && p.hearing && len(s.peers) > 0 && s.rank < beaters && (s.redundant || len(m.ports) > 1)
}

// scheduleSegment makes the port's probe due if it is, and returns when to look at the port again.
func (m *machine) scheduleSegment(now time.Time, p *port) time.Time {
	s, interval := p.segment, p.segment.interval(m.interval)
	if m.beats(p) {
		interval = beatInterval
	}
	if !now.Before(s.nextProbe) || s.nextProbe.Sub(now) > interval {
		p.due, s.nextProbe = true, now.Add(interval)
	}
	next := earlier(s.nextProbe, s.reviewDue)
	if s.expectsBeats && !s.isQuiet(now) {
		// Waking in between tells a silence from a time in which the node did not run.
		next = earlier(next, earlier(s.lastHeard.Add(beatHold), now.Add(beatInterval*3/2)))
	}
	return next
}

// probeSegment completes a probe for a port on one. Once in each interval, a padded copy follows it.
func (m *machine) probeSegment(now time.Time, p *port, next probe) []outgoing {
	s, longest := p.segment, min(p.MTU, m.demand.mtu)
	next.hold = missedProbes * s.interval(m.interval)
	next.port.onSegment, next.port.beats = true, m.beats(p)
	next.port.pads = p.FarKind == fabric.Plain && longest > standardMTU
	all := []outgoing{{port: p.Number, frame: s.frameOf(next)}}
	if next.port.pads && !now.Before(s.nextPadded) {
		next.port.padded, s.nextPadded = true, now.Add(s.interval(m.interval)-beatInterval)
		padded := make([]byte, ethernetHeader+longest)
		copy(padded, s.frameOf(next))
		all = append(all, outgoing{port: p.Number, frame: padded})
	}
	return append(all, m.askForEchoes(now, p)...)
}

func (s *segment) frameOf(p probe) []byte {
	frame := twinOf(p.frame())
	if len(s.stations) > 0 {
		copy(frame[6:], frames.HardwareAddr(s.stations[0])) // which the switch has to learn anyway
	}
	return frame
}
