package fabric

import (
	"errors"
	"fmt"
)

// Kind says what forwards at a switch. The numbers are part of the API between planner and agent.
type Kind uint8

const (
	// Programmed is a node that holds tinyfib's rules. Every host is one.
	Programmed Kind = iota
	// Plain is an ordinary learning switch, or a VLAN of one. It has no agent and no rules.
	Plain
	// VXLAN is any routed network, over which its hosts tunnel to each other. A host's end of the link is the
	// interface that has its address there.
	VXLAN
)

// String returns the kind as a fabric file spells it.
func (k Kind) String() string {
	switch k {
	case Programmed:
		return "programmed"
	case Plain:
		return "plain"
	case VXLAN:
		return "vxlan"
	}
	return fmt.Sprintf("kind %d", uint8(k))
}

// HasAgent reports whether tinyfib programs the node.
func (n Node) HasAgent() bool { return n.Kind == Programmed }

func checkKind(n *Node) error {
	switch {
	case n.Kind > VXLAN:
		return fmt.Errorf("%s %s has %s: use programmed, plain or vxlan", n.Role, n.Name, n.Kind)
	case n.Kind != Programmed && n.Role == Host:
		return fmt.Errorf("host %s has a kind: only a switch can be %s", n.Name, n.Kind)
	}
	return nil
}

// segmentCable checks what a link asks of switches that have no agent.
func (v *validator) segmentCable(l *Link) error {
	a, b := l.A.Node, l.B.Node
	if v.Nodes[b].Kind == VXLAN {
		a, b = b, a
	}
	switch near, far := v.Nodes[a], v.Nodes[b]; {
	case near.Kind == VXLAN && far.Role != Host:
		return fmt.Errorf("only hosts can tunnel over the vxlan switch %s: give the hosts of %s a link to it", near.Name, far.Name)
	case near.Kind == VXLAN && !claim(v.tunnels, [2]NodeID{a, b}):
		return fmt.Errorf("%s has one address on the vxlan switch %s, and is linked to it already: add a second vxlan switch for its other interface", far.Name, near.Name)
	case near.Kind == Plain && far.Kind == Plain && !v.segments.Join(a, b):
		return errors.New("it closes a ring of plain switches, and tinyfib cannot know which cable their spanning tree blocks: describe them as one plain switch")
	}
	return nil
}
