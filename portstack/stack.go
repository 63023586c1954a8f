package portstack

import "github.com/tinyfib/tinyfib/fabric"

// Step is what a source node or a contact switch does with a frame.
type Step struct {
	Port fabric.Port
	// VID is the stack to push; 0 leaves the frame untagged.
	VID uint16
	// Back is set if Port is the one that the frame came in on, which happens only at a waypoint.
	Back bool
}

// stack is a VID that is built in the order of its route.
type stack struct {
	vid uint16
	// bits counts each entry at its switch's full width.
	bits uint8
}

var emptyStack stack

// extend adds the next switch's arc, and reports whether it fits.
func (s stack) extend(a *arc) (stack, bool) {
	vid := uint32(s.vid) | uint32(a.code)<<s.bits
	return stack{vid: uint16(vid), bits: min(s.bits+a.bits, vidBits)}, vid <= maxVID
}

// step returns what the hop at i does, and whether the hops up to the next contact fit its stack.
func (n *network) step(route []hop, i int) (Step, bool) {
	s, fits := emptyStack, true
	for j := i + 1; fits && j < len(route) && !route[j].contact; j++ {
		s, fits = s.extend(&n.arcs[route[j].arc])
	}
	return Step{Port: n.arcs[route[i].arc].port, VID: s.vid, Back: turnsBack(route, i)}, fits
}

func turnsBack(route []hop, i int) bool { return i > 0 && route[i].arc == route[i-1].arc.reverse() }
