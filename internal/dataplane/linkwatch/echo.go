package linkwatch

import (
	"time"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// No one on a segment sees another's carrier, so a host that has lost power would look like one whose agent is away. But
// a host's rules return what is sent to its [flow.EchoGroup] as a probe, with no agent. The first two that are heard
// ask for that whenever a peer's own probes are overdue, and everyone hears the answers.
const (
	// goneAfter is how long a peer that is unheard must also leave those requests unanswered.
	goneAfter = 2 * time.Second
	// mostRequests bounds those that a port sends at once, and mostGone the links that a view names.
	mostRequests, mostGone = 256, 1024
)

// askForEchoes returns the requests that are due on a port.
func (m *machine) askForEchoes(now time.Time, p *port) (requests []outgoing) {
	s, interval := p.segment, p.segment.interval(m.interval)
	if s.rank >= beaters || now.Before(s.nextRequests) {
		return nil
	}
	s.nextRequests = now.Add(interval - beatInterval)
	for n := 0; n < len(s.peers) && len(requests) < mostRequests; n++ {
		s.asked = (s.asked + 1) % len(s.peers)
		overdue := s.peers[s.asked]
		if overdue.heardUntil.Sub(now) > missedProbes*interval/2 {
			continue
		}
		echo := probe{node: overdue.Node, iface: overdue.Interface, hold: missedProbes * interval, port: portFacts{onSegment: true, echo: true}}
		frame := s.frameOf(echo)
		copy(frame, frames.HardwareAddr(flow.EchoGroup(overdue.Link)))
		if len(s.stations) == 0 {
			copy(frame[6:], probe{node: m.node, iface: p.Interface}.frame()[6:12])
		}
		requests = append(requests, outgoing{port: p.Number, frame: frame})
	}
	return requests
}
