// Package verify checks rules against a fabric's cables, without trusting whatever made the rules:
// frame by frame with the interpreter, and for whole classes of labels at once.
package verify

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// Network is a fabric whose nodes run rules in the interpreter. It is not safe for concurrent use.
type Network struct {
	fabric *fabric.Fabric
	plugs  cabling.Index
	rules  func(fabric.NodeID) []flow.Rule
	nodes  map[fabric.NodeID]*flow.Interpreter
}

// NewNetwork returns a network that asks for a node's rules when a frame first reaches it.
func NewNetwork(f *fabric.Fabric, plugs cabling.Index, rules func(fabric.NodeID) []flow.Rule) *Network {
	return &Network{f, plugs, rules, map[fabric.NodeID]*flow.Interpreter{}}
}

// Forget makes the network ask for a node's rules again.
func (n *Network) Forget(node fabric.NodeID) { delete(n.nodes, node) }

// Place is a port of a node.
type Place struct {
	Node fabric.NodeID
	Port fabric.Port
}

// Hop is a frame's visit to a node.
type Hop struct {
	Place
	Frame []byte
	flow.Result
}

// Arrival is a frame that left by a port without a cable: it reached an endpoint.
type Arrival struct {
	Place
	Frame []byte
}

// Walk is what became of a frame and its copies.
type Walk struct {
	Hops     []Hop
	Arrivals []Arrival
	// Looped is set if the walk was cut short because it crossed more cables than there are.
	Looped bool
}

func (n *Network) run(at Place, frame []byte) flow.Result {
	node := n.nodes[at.Node]
	if node == nil {
		node = flow.NewInterpreter(n.rules(at.Node))
		n.nodes[at.Node] = node
	}
	return node.Run(at.Port, frame)
}

// Send follows a frame that arrives at a port.
func (n *Network) Send(at Place, frame []byte) Walk {
	walk := Walk{Hops: append(make([]Hop, 0, 8), Hop{Place: at, Frame: frame})}
	for i := 0; i < len(walk.Hops); i++ {
		if i > 2*len(n.fabric.Links) {
			walk.Hops, walk.Looped = walk.Hops[:i], true
			break
		}
		hop := walk.Hops[i]
		walk.Hops[i].Result = n.run(hop.Place, hop.Frame)
		for _, sent := range walk.Hops[i].Sent {
			if plug := n.plugs.At(hop.Node, sent.Port); plug != nil {
				walk.Hops = append(walk.Hops, Hop{Place: Place{plug.Far.Node, plug.Far.Port}, Frame: sent.Frame})
			} else {
				walk.Arrivals = append(walk.Arrivals, Arrival{Place{hop.Node, sent.Port}, sent.Frame})
			}
		}
	}
	return walk
}

// Expect checks that a frame arrives exactly once, at the given port, with the given destination MAC.
func (n *Network) Expect(from Place, frame []byte, to Place, dst fabric.MAC) error {
	walk := n.Send(from, frame)
	if !walk.Looped && len(walk.Arrivals) == 1 && walk.Arrivals[0].Place == to && frames.Dst(walk.Arrivals[0].Frame) == dst {
		return nil
	}
	return fmt.Errorf("a frame to %s from %s should reach %s as %s, but %s", frames.Dst(frame), n.name(from), n.name(to), dst, n.fate(walk))
}

// ExpectFlood checks that a broadcast frame from any one of places, which are on switches, leaves
// by each of the others exactly once, given that the switches' flooding does not depend on the ingress port.
func (n *Network) ExpectFlood(places []Place) error {
	frame := frames.Plain(2<<40, frames.Broadcast)
	walk := n.Send(places[0], frame)
	if walk.Looped {
		return fmt.Errorf("a broadcast from %s loops", n.name(places[0]))
	}
	copies := map[Place]int{}
	for _, hop := range walk.Hops {
		if n.fabric.Nodes[hop.Node].Role != fabric.Switch {
			continue
		}
		for _, sent := range hop.Sent {
			if plug := n.plugs.At(hop.Node, sent.Port); plug != nil && n.fabric.Nodes[plug.Far.Node].Role == fabric.Host {
				copies[Place{hop.Node, sent.Port}]++
			}
		}
		// A tree that carries frames both ways does for every sender what it did for this one.
		if len(hop.Sent) > 0 {
			back := n.run(Place{hop.Node, hop.Sent[0].Port}, frame)
			if !slices.ContainsFunc(back.Sent, func(sent flow.Sent) bool { return sent.Port == hop.Port }) {
				return fmt.Errorf("broadcasts enter by %s but never leave by it", n.name(hop.Place))
			}
		}
	}
	for _, place := range places[1:] {
		if copies[place] != 1 {
			return fmt.Errorf("a broadcast from %s leaves %s %d times", n.name(places[0]), n.name(place), copies[place])
		}
		delete(copies, place)
	}
	for place := range maps.Keys(copies) {
		return fmt.Errorf("a broadcast from %s also leaves by %s", n.name(places[0]), n.name(place))
	}
	return nil
}

func (n *Network) name(at Place) string {
	return fmt.Sprintf("%s port %d", n.fabric.Nodes[at.Node].Name, at.Port)
}

func (n *Network) fate(walk Walk) string {
	last := walk.Hops[len(walk.Hops)-1]
	switch {
	case walk.Looped:
		return "it loops through " + n.name(last.Place)
	case len(walk.Arrivals) == 0:
		return fmt.Sprintf("%s drops it: %s", n.fabric.Nodes[last.Node].Name, last.Dropped.Explain())
	case len(walk.Arrivals) > 1:
		return fmt.Sprintf("it arrives %d times", len(walk.Arrivals))
	}
	return fmt.Sprintf("it reaches %s as %s", n.name(walk.Arrivals[0].Place), frames.Dst(walk.Arrivals[0].Frame))
}
