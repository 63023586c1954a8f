package level0

import (
	"errors"
	"fmt"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// ErrImpossible is wrapped by the errors of a valid fabric that cannot be planned as asked.
var ErrImpossible = errors.New("cannot be planned")

// Scheme is a way of getting frames from one node to another. It must be safe for concurrent use.
type Scheme interface {
	// Finder returns a function that lists the ways from one node to another: none if no cables join
	// them, one, or several for connections to be spread over. Its result is good until its next call.
	Finder() func(src, dst fabric.NodeID) []Way
	// Paths returns those ways and a few more, for a host to turn to when a link fails. It is nil where flows
	// are routed by themselves.
	Paths(src, dst fabric.NodeID) []flow.Path
	// Arriving returns the bits that all codes have in common which come to a node by an uplink.
	Arriving(node fabric.NodeID, by Uplink) (code, mask uint64)
	// Destination returns the node that a code leads to.
	Destination(code uint64) (fabric.NodeID, bool)
	// Rules returns the scheme's part of a node's [flow.TableForward]. On a switch, it has priorities
	// below [PriorityFlood].
	Rules(node fabric.NodeID) []flow.Rule
	// RoutesGroups reports whether multicast goes only to a group's members. Such a scheme routes by flow.
	RoutesGroups() bool
}

type finder = func(src, dst fabric.NodeID) []Way

// Way is a code, and the port by which its frames leave their node. If the port is 0, each flow is
// routed by itself: frames carry their sender's label as their source, and go on to [flow.TableFlow].
type Way struct {
	Code uint64
	Port fabric.Port
	// Departure is 0 unless the scheme is [Learning] in this fabric.
	Departure Departure
}

// Plan is a scheme together with its level 0. It is safe for concurrent use.
type Plan struct {
	*Layout
	scheme       Scheme
	slots        []uint8 // by endpoint
	floodSources []fabric.MAC
	// furtherSlots is by the alias of an endpoint's further MAC.
	furtherSlots map[fabric.MAC]uint8
	// barred has, by node, the slots that would make a label equal some endpoint's MAC.
	barred    map[fabric.NodeID][]uint8
	vacancies [][]vacancy     // by node
	retired   []retiredLabels // by network
	// hold is nil unless the plan is from [Holding].
	hold *hold
	// partial is set in the result of [Plan.Within].
	partial bool
}

// NewPlan gives the endpoints their labels. Given the history of the plan that it replaces, it keeps
// labels where it can and maps the others to their successors; past may be nil.
func NewPlan(layout *Layout, scheme Scheme, past *History) (*Plan, error) {
	if past == nil {
		past = &History{}
	}
	p := &Plan{Layout: layout, scheme: scheme, barred: map[fabric.NodeID][]uint8{}}
	for i := range layout.Fabric.Endpoints {
		for mac := range allMACs(&layout.Fabric.Endpoints[i]) {
			if at, ok := p.slotOf(mac); ok {
				p.barred[at.node] = append(p.barred[at.node], at.slot)
			}
		}
	}
	if err := errors.Join(p.assignSlots(past), p.assignFloodSources()); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrImpossible, err)
	}
	p.retire(past)
	return p, nil
}

// With returns the same plan over a scheme that has the same codes and other switch rules.
func (p *Plan) With(scheme Scheme) *Plan {
	other := *p
	other.scheme = scheme
	return &other
}
