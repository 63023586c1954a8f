package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// While labels change, a node whose agent is away still forwards and delivers only the earlier ones. The others
// then keep to those for what must reach it or cross it, and deliver both kinds to all of their endpoints.
func init() { register(feature{arrival: deliverEarlierLabels, node: departAsEarlier}) }

// hold is the earlier plan of such a change, in the terms of the later.
type hold struct {
	earlier *Plan
	// was has the earlier number of each node that both have, and is the reverse.
	was, is map[fabric.NodeID]fabric.NodeID
	late    map[fabric.NodeID]bool
	// exclusive is set while no frame may bear a later label.
	exclusive bool
	// blind has the links of the switches that are late, and usable all that the later plan may use.
	blind, usable map[flow.Link]bool
}

// Holding returns a plan of labels whose nodes keep to an earlier plan's where some late nodes know no others. Guests
// are given the later labels all the same. Every node must also carry the earlier plan's [Transit].
//
// If it is exclusive, all traffic keeps to the earlier labels, and what has none is dropped. The switches' rules for
// the later ones can then be replaced in any order.
func Holding(p, earlier *Plan, late []string, exclusive bool) *Plan {
	h := &hold{
		earlier: earlier, exclusive: exclusive, was: map[fabric.NodeID]fabric.NodeID{}, is: map[fabric.NodeID]fabric.NodeID{},
		late: map[fabric.NodeID]bool{}, blind: map[flow.Link]bool{}, usable: map[flow.Link]bool{},
	}
	numbers := map[string]fabric.NodeID{}
	for id, node := range earlier.Fabric.Nodes {
		numbers[node.Name] = fabric.NodeID(id)
	}
	for i, node := range p.Fabric.Nodes {
		id := fabric.NodeID(i)
		if was, known := numbers[node.Name]; known {
			h.was[id], h.is[was] = was, id
		}
		_, h.late[id] = slices.BinarySearch(late, node.Name)
		for _, plug := range p.Plugs[id] {
			link := p.LinkID(plug.Arc / 2)
			h.usable[link] = true
			h.blind[link] = h.blind[link] || h.late[id] && p.IsSwitch(id)
		}
	}
	held := *p
	held.hold = h
	return &held
}

// heldPaths returns the paths that one node takes to another for now, or nil if those are the plan's own.
func (p *Plan) heldPaths(src, dst fabric.NodeID) []flow.Path {
	h := p.hold
	if h == nil || src == dst {
		return nil
	}
	if !h.exclusive && !h.late[src] && !h.late[dst] {
		own := p.scheme.Paths(src, dst)
		around := slices.DeleteFunc(slices.Clone(own), func(path flow.Path) bool {
			return slices.ContainsFunc(path.Links, func(link flow.Link) bool { return h.blind[link] })
		})
		if len(around) == len(own) {
			return nil
		}
		if len(around) > 0 {
			return around
		}
	}
	from, hadSrc := h.was[src]
	to, hadDst := h.was[dst]
	if !hadSrc || !hadDst {
		return nil
	}
	var sound, others []flow.Path
	for _, path := range h.earlier.scheme.Paths(from, to) {
		port, attached := p.portLike(src, h.earlier, from, path.Port)
		if !attached {
			continue
		}
		path.Port = port
		if slices.ContainsFunc(path.Links, func(link flow.Link) bool { return !h.usable[link] }) {
			others = append(others, path)
		} else {
			sound = append(sound, path)
		}
	}
	// A cable that has left the fabric may be pulled at any time, but it is better than no way at all.
	if len(sound) == 0 {
		return others
	}
	return sound
}

// portLike returns the port of a node that has the same cable as one of another plan's node.
func (p *Plan) portLike(node fabric.NodeID, other *Plan, same fabric.NodeID, port fabric.Port) (fabric.Port, bool) {
	theirs := other.allPlugs.At(same, port)
	for _, plug := range p.allPlugs[node] {
		if theirs != nil && p.LinkID(plug.Arc/2) == other.LinkID(theirs.Arc/2) {
			return plug.Near.Port, true
		}
	}
	return 0, false
}

// held returns a peer with the next hops that frames to it take for now.
func (b *builder) held(to peer) peer {
	paths := b.heldPaths(b.node, to.Node)
	if len(paths) == 0 {
		to.paused = b.hold != nil && b.hold.exclusive
		return to
	}
	// As many as before, since the rules that hash are shared.
	to.held = make([]nextHop, len(to.nextHops))
	for i := range to.held {
		path := paths[i%len(paths)]
		to.held[i] = nextHop{label: path.Label | to.label()&SlotMask, port: path.Port, departure: Departure(path.Departure)}
	}
	return to
}

func deliverEarlierLabels(b *builder) {
	if b.hold == nil {
		return
	}
	was, known := b.hold.was[b.node]
	for n := 0; known && n < len(b.hold.earlier.Uplinks[was]); n++ {
		code, mask := b.hold.earlier.scheme.Arriving(was, b.hold.earlier.Uplinks[was][n])
		b.deliverCode(uint16(600+n), code, mask)
	}
}

// departAsEarlier adds the departures of the earlier plan's paths.
func departAsEarlier(b *builder) {
	if b.hold == nil || !b.hold.earlier.HasPlain() {
		return
	}
	was, known := b.hold.was[b.node]
	if !known {
		return
	}
	scheme := b.hold.earlier.learning()
	for _, by := range scheme.Departures(was) {
		if port, attached := b.portLike(b.node, b.hold.earlier, was, by.Port()); attached {
			code, retraces := scheme.Source(was, by)
			b.depart(by, port, code, retraces)
		}
	}
}

// heldFloodCodeAt is [Plan.floodCodeAt] for a sender that is late.
func (p *Plan) heldFloodCodeAt(node, sender fabric.NodeID) (code uint64, ok bool) {
	if p.hold == nil || !p.hold.late[sender] {
		return 0, false
	}
	to, hadNode := p.hold.was[node]
	from, hadSender := p.hold.was[sender]
	if !hadNode || !hadSender {
		return 0, false
	}
	return p.hold.earlier.floodCodeAt(to, from)
}
