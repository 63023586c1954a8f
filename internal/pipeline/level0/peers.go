package level0

import (
	"iter"

	"github.com/tinyfib/tinyfib/fabric"
)

// nextHop is a path as the sending node sees it.
type nextHop struct {
	label     fabric.MAC
	port      fabric.Port
	departure Departure
}

// peer is an endpoint as a node of its network sees it. It may be one of that node's own.
type peer struct {
	*fabric.Endpoint
	index int
	// nextHops is empty if no cables lead there.
	nextHops []nextHop
	retired  []fabric.MAC
	// held takes the place of nextHops on the wire, if it is set. See [Holding].
	held []nextHop
	// paused is set if frames to it may take no path for now.
	paused bool
}

// taken returns the next hops that frames take.
func (to peer) taken() []nextHop {
	if to.held != nil {
		return to.held
	}
	return to.nextHops
}

func (to peer) isReachable() bool { return len(to.nextHops) > 0 }

// label returns the one that guests are given for a reachable peer.
func (to peer) label() fabric.MAC { return to.nextHops[0].label }

// nextHops returns nil if no cables lead from a node to an endpoint.
func (p *Plan) nextHops(find finder, node fabric.NodeID, endpoint int) (nextHops []nextHop) {
	for _, found := range find(node, p.Fabric.Endpoints[endpoint].Node) {
		nextHops = append(nextHops, nextHop{label: Label(found.Code, p.slots[endpoint]), port: found.Port, departure: found.Departure})
	}
	if nextHops == nil && p.Fabric.Endpoints[endpoint].Node == node {
		return []nextHop{{label: p.floodSources[endpoint]}} // a host without cables has no code
	}
	return nextHops
}

func (p *Plan) peer(find finder, node fabric.NodeID, index int) peer {
	e := &p.Fabric.Endpoints[index]
	return peer{Endpoint: e, index: index, nextHops: p.nextHops(find, node, index), retired: p.retired[e.Network][node][e.MAC]}
}

// peers yields those that a node can reach.
func (p *Plan) peers(node fabric.NodeID) iter.Seq[peer] {
	return func(yield func(peer) bool) {
		find := p.scheme.Finder()
		for _, network := range p.networks[node] {
			for _, i := range p.members[network] {
				if next := p.peer(find, node, i); next.isReachable() && !yield(next) {
					return
				}
			}
		}
	}
}

// source returns the label that an endpoint's frames come from under a scheme that routes by flow, and else 0.
func (p *Plan) source(find finder, endpoint int) fabric.MAC {
	node := p.Fabric.Endpoints[endpoint].Node
	own := find(node, node)
	if len(own) == 0 || own[0].Port != 0 {
		return 0
	}
	return Label(own[0].Code, p.slots[endpoint])
}

// Destination returns the node that a label leads to.
func (p *Plan) Destination(label fabric.MAC) (fabric.NodeID, bool) {
	at, ok := p.slotOf(label)
	if ok || p.hold == nil {
		return at.node, ok
	}
	was, ok := p.hold.earlier.Destination(label)
	node, stays := p.hold.is[was]
	return node, ok && stays
}
