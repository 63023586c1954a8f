package agent

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	// replyRetention is how long a reply is remembered after the last time it was given. An endpoint that
	// moves or is replaced has none for a while.
	replyRetention = time.Hour
	// mostLateReplies bounds those of one installation. An endpoint whose own would not fit is left to ask again.
	mostLateReplies = 512
)

// target is an address that the endpoints of a network may ask for.
type target struct {
	network uint32
	addr    netip.Addr
}

type pastReply struct {
	mac  fabric.MAC
	gone time.Time // zero while it is given
}

// listener is an endpoint whose port is up.
type listener struct {
	ifindex int
	network uint32
	mac     fabric.MAC
}

// announcer keeps the neighbour caches of this node's endpoints current, by gratuitous ARP and unsolicited
// advertisement. Those create no entry, but update one, and complete one that waits for a reply. It sends two kinds:
//
//   - A correction, when an address has another MAC than guests may have cached.
//   - A late reply, when a request that was dropped until now would be answered: the address is new, or the endpoint
//     is. The guest would else wait a second for its own retry.
type announcer struct {
	past map[target]pastReply
	// neighbours and listeners are those of the last call.
	neighbours []flow.Neighbour
	listeners  map[listener]bool
}

// announce is called once a pipeline is installed.
func (a *announcer) announce(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	return sendFrames(a.announcements(pipeline, devices, time.Now()))
}

func (a *announcer) announcements(pipeline *flow.Pipeline, devices map[fabric.Port]device, now time.Time) (all []outgoing) {
	changed, added := a.follow(pipeline.Neighbours, now)
	known := sync.OnceValue(func() map[uint32][]flow.Neighbour { return byNetwork(pipeline.Neighbours) })
	wasListening, room := a.listeners, mostLateReplies
	a.listeners = map[listener]bool{}
	for _, endpoint := range pipeline.Endpoints {
		d := devices[endpoint.Port]
		if !d.up {
			continue
		}
		send := func(n flow.Neighbour) {
			all = append(all, outgoing{ifindex: d.Index, frame: frames.Announcement(frames.Party{MAC: n.MAC, Addr: n.Addr})})
		}
		// An endpoint must not hear its own address announced: it would take that for a conflict.
		for _, n := range changed[endpoint.Network] {
			if !endpoint.Lists(n.Addr) {
				send(n)
			}
		}
		who, late := listener{ifindex: d.Index, network: endpoint.Network, mac: endpoint.MAC}, added[endpoint.Network]
		a.listeners[who] = true
		if !wasListening[who] {
			late = known()[endpoint.Network]
		}
		if len(late) > room {
			continue
		}
		room -= len(late)
		for _, n := range late {
			if !endpoint.Lists(n.Addr) {
				send(n)
			}
		}
	}
	return all
}

// follow notes the current neighbours. It returns, by network, those that had another MAC when they were last
// given, and the others that were not given until now.
func (a *announcer) follow(neighbours []flow.Neighbour, now time.Time) (changed, added map[uint32][]flow.Neighbour) {
	if slices.Equal(neighbours, a.neighbours) {
		return nil, nil
	}
	changed, added = map[uint32][]flow.Neighbour{}, map[uint32][]flow.Neighbour{}
	before := a.past
	a.neighbours, a.past = neighbours, make(map[target]pastReply, len(before))
	for address, was := range before {
		if was.gone.IsZero() {
			was.gone = now
		}
		if now.Sub(was.gone) < replyRetention {
			a.past[address] = was
		}
	}
	for _, n := range neighbours {
		address := target{network: n.Network, addr: n.Addr}
		was, known := before[address]
		switch {
		case known && was.mac != n.MAC:
			changed[n.Network] = append(changed[n.Network], n)
		case !known || !was.gone.IsZero():
			added[n.Network] = append(added[n.Network], n)
		}
		a.past[address] = pastReply{mac: n.MAC}
	}
	return changed, added
}

func byNetwork(neighbours []flow.Neighbour) map[uint32][]flow.Neighbour {
	lists := map[uint32][]flow.Neighbour{}
	for _, n := range neighbours {
		lists[n.Network] = append(lists[n.Network], n)
	}
	return lists
}
