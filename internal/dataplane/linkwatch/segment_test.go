package linkwatch

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// hub is a plain switch, which floods every probe and notes each source.
type hub struct {
	plugs []*plug
	// dead loses everything, and keeps the carriers.
	dead bool
	// mtu is 0 for no limit.
	mtu int
	// seen has when each MAC last was a source, and longestGap the most time between two of those.
	seen                  map[fabric.MAC]time.Time
	longestGap            time.Duration
	probes, announcements int
}

func (h *hub) carry(w *world, from *plug, frame []byte) {
	if h.dead || from.mute || !from.Carrier || h.mtu != 0 && len(frame) > ethernetHeader+h.mtu {
		return
	}
	if last, known := h.seen[frames.Src(frame)]; known {
		h.longestGap = max(h.longestGap, w.now.Sub(last))
	}
	h.seen[frames.Src(frame)] = w.now
	for _, host := range h.plugs {
		if frames.Dst(frame) == flow.EchoGroup(host.Link) && host.Carrier {
			h.carry(w, host, slices.Concat(frames.HardwareAddr(flow.ProbeGroup), frames.HardwareAddr(host.Stations[0]), frame[12:]))
		}
	}
	if frames.Dst(frame) != flow.ProbeGroup {
		h.announcements++
		return
	}
	h.probes++
	for _, to := range h.plugs {
		if to != from && to.Carrier {
			w.flights = append(w.flights, flight{w.now.Add(latency), to, frame})
		}
	}
}

// segments starts hosts that each have a cable to each of some plain switches, and so many stations behind it.
func (w *world) segments(hosts, switches, stations int) (hubs []*hub) {
	for range hosts {
		w.add(switches > 1)
	}
	for number := range switches {
		h := &hub{seen: map[fabric.MAC]time.Time{}}
		var attachments []flow.Attachment
		for _, n := range w.nodes {
			link := flow.Link(len(w.links) + 1)
			p := &plug{Cable: cable(fabric.Port(number+1), link, fmt.Sprint("l", link), "switch", "p1"), node: n, hub: h}
			p.FarKind = fabric.Plain
			for slot := range stations {
				p.Stations = append(p.Stations, 2<<40|fabric.MAC(link)<<16|fabric.MAC(slot))
			}
			n.plugs, h.plugs, w.links = append(n.plugs, p), append(h.plugs, p), append(w.links, p)
			attachments = append(attachments, flow.Attachment{Link: link, Node: n.name, Interface: p.Interface})
		}
		for _, p := range h.plugs {
			p.Attachments = attachments
		}
		hubs = append(hubs, h)
	}
	w.startAll()
	return hubs
}

func TestEveryHostLeavesASilentlyDeadSwitchAtOnce(t *testing.T) {
	for _, hosts := range []int{2, 3, 12} {
		w := newWorld(t, 1)
		dying := w.segments(hosts, 2, 1)[0]
		w.holdsNoRecords()
		silent := faults{}
		for _, p := range dying.plugs {
			silent[p.Link] = flow.Silent
		}
		dying.dead = true
		w.run(beatHold + 4*latency)
		// The planner is not told yet, as a busy sender looks the same.
		for _, n := range w.nodes {
			w.sees(n, View{Troubles: silent})
		}
		w.run(2 * time.Second)
		for _, own := range dying.plugs {
			troubles := maps.Clone(silent)
			for _, other := range dying.plugs {
				if other != own {
					troubles[flow.Crossing(own.Link, other.Link)] = flow.Damped
				}
			}
			w.sees(own.node, View{Silent: []fabric.Port{1}, Troubles: troubles})
		}
		clear(dying.seen)
		dying.dead = false
		w.run(DefaultInterval + time.Millisecond)
		w.know(nil, w.nodes...)
		if len(dying.seen) != hosts {
			t.Errorf("the switch has learnt %d of %d stations again", len(dying.seen), hosts)
		}
	}
}

func TestAHostThatNoOneHearsLearnsOfIt(t *testing.T) {
	for mute := range 4 {
		w := newWorld(t, 1)
		p := w.segments(4, 2, 1)[0].plugs[mute]
		p.mute = true
		w.run(2 * time.Second)
		w.know(faults{p.Link: flow.Silent}, p.node)
		other := w.nodes[(mute+1)%4]
		w.sees(other, View{
			Unheard:  []Unheard{{Port: 1, Node: p.node.name, Interface: p.Interface}},
			Troubles: faults{p.Link: flow.Silent, flow.Crossing(other.plugs[0].Link, p.Link): flow.Damped},
		})
		p.mute = false
		w.run(2 * time.Second)
		w.know(nil, w.nodes...)
	}
}

func TestOthersBeatWhileTheFirstAgentsAreAway(t *testing.T) {
	w := newWorld(t, 1)
	hubs := w.segments(5, 2, 1)
	w.nodes[0].machine, w.nodes[1].machine = nil, nil
	w.run(2 * time.Second)
	hubs[1].dead = true
	w.run(beatHold + 4*latency)
	for i, n := range w.nodes[2:] {
		if troubles := n.machine.view.Troubles; troubles[hubs[0].plugs[2+i].Link] != 0 || troubles[hubs[1].plugs[2+i].Link] != flow.Silent {
			t.Errorf("%s knows of %v", n.name, troubles)
		}
	}
}

func TestAHostAloneOnASegmentHasNoFault(t *testing.T) {
	w := newWorld(t, 1)
	w.segments(1, 1, 1)
	w.run(10 * time.Second)
	w.sees(w.nodes[0], View{})
}

func TestALargeSegmentCarriesFewProbesAndForgetsNoStation(t *testing.T) {
	const hosts, stations, span = 70, 100, 40 * time.Second
	w := newWorld(t, 1)
	h := w.segments(hosts, 1, stations)[0]
	if len(h.seen) != hosts*stations {
		t.Errorf("the switch knows %d MACs after a second, want %d", len(h.seen), hosts*stations)
	}
	h.probes, h.announcements = 0, 0
	w.run(span)
	seconds := int(span / time.Second)
	if h.probes > 110*seconds || h.announcements > 550*seconds || h.longestGap > 15*time.Second {
		t.Errorf("%d probes and %d announcements a second, and a station was silent for %s", h.probes/seconds, h.announcements/seconds, h.longestGap)
	}
	w.know(nil, w.nodes...)
}

func TestTheNarrowestPeerCounts(t *testing.T) {
	w := newWorld(t, 1)
	plugs := w.segments(3, 1, 1)[0].plugs
	for i, mtu := range []int{9000, 9000, 1500} {
		plugs[i].MTU, plugs[i].node.guestMTU = mtu, mtu
		w.configure(plugs[i].node)
	}
	w.run(time.Second)
	w.sees(w.nodes[0], View{Narrow: []Narrowing{{Port: plugs[0].Port, MTU: 9000, FarMTU: 1500, Needed: 9000}}})
}

func TestASwitchThatLosesTheGuestsLongestFramesIsAvoided(t *testing.T) {
	w := newWorld(t, 1)
	hubs := w.segments(3, 2, 1)
	hubs[0].mtu, hubs[1].mtu = 1500, 9000
	damped := faults{}
	for i, n := range w.nodes {
		n.plugs[0].MTU, n.plugs[1].MTU, n.guestMTU = 9216, 9216, 9000
		damped[hubs[0].plugs[i].Link] = flow.Damped
		w.configure(n)
	}
	w.run(2 * time.Second)
	narrow := Narrowing{Port: hubs[0].plugs[0].Port, MTU: 9216, FarMTU: 1500, Needed: 9000, Avoided: true}
	w.sees(w.nodes[0], View{Damped: []fabric.Port{1}, Narrow: []Narrowing{narrow}, Troubles: damped})
	hubs[0].mtu = 9000
	w.run(time.Second)
	w.know(nil, w.nodes...)
}

func TestAHostWithoutPowerIsToldFromOneWithoutAnAgent(t *testing.T) {
	for _, hosts := range []int{2, 5} {
		w := newWorld(t, 1)
		away := w.segments(hosts, 1, 1)[0].plugs[0]
		away.node.machine = nil
		w.run(10 * time.Second)
		for _, n := range w.nodes[1:] {
			w.sees(n, View{})
		}
		away.Carrier = false
		w.run(2*time.Second + goneAfter)
		for _, n := range w.nodes[1:] {
			if gone := n.machine.view.Gone; !slices.Equal(gone, []flow.Link{away.Link}) {
				t.Errorf("of %d hosts, %s takes %v to be gone", hosts, n.name, gone)
			}
		}
		away.Carrier = true
		w.run(time.Second)
		for _, n := range w.nodes[1:] {
			w.sees(n, View{})
		}
	}
}
