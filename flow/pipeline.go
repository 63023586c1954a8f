// Package flow describes forwarding rules, once, for their three readers: the [Interpreter] here,
// the Open vSwitch back end and the eBPF back end.
//
// The semantics are OpenFlow's. A frame starts in [TableForward]; in each table the matching rule
// with the highest priority acts on it; a table without one drops it. docs/architecture.md shows
// what each table holds.
package flow

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// AgentPort leads to the node's agent, which creates its interface. The agent holds what it gets there
// until [TableFlow] or [TableGroup] has a rule for it.
const AgentPort fabric.Port = 39999

// ClaimSource is the source MAC of the copy that the agent gets when the endpoint at a port speaks for a
// virtual or made-up address.
func ClaimSource(port fabric.Port) fabric.MAC { return 0xc2<<40 | fabric.MAC(port) }

// Rule is one entry of a table. Rules of one table that have the same priority must not overlap.
type Rule struct {
	Table    Table
	Priority uint16
	Match    Match
	Actions  []Action
	// Counter, unless it is 0, is what the frames that a rule of [TablePolicy] matches are counted under.
	// Rules may share one.
	Counter uint64
	// NextHops, unless it is 0, is the group of the path that the rule sends frames on. Its last [SetEthDst] then has
	// that path's label, and it ends with that path's [Path.Leave]. [Pipeline.Avoiding] changes those.
	NextHops GroupID
}

// Port ties a port number that rules use to an interface of the node.
type Port struct {
	Number    fabric.Port
	Interface string
	// Endpoint names the endpoint behind the port; it is empty for a cable to another node.
	Endpoint string
	// Asleep is set if the interface is to be down, to save energy.
	Asleep bool
	// IfaceID is an endpoint's external_ids:iface-id. A port of the bridge that has it stands in for Interface.
	IfaceID string
	// BroadcastLimit is how many broadcast and multicast frames the endpoint may send in a second, or 0. The agent
	// drops the others with [BroadcastLimit], before any table sees them.
	BroadcastLimit uint32
	// Link is 0 unless the port has a cable, whose other end the next two name.
	Link                  Link
	FarNode, FarInterface string
	// FarKind is that of the node there. A port that leads to a plain or vxlan switch is on a segment.
	FarKind fabric.Kind
	// Tunnel is set if that is a vxlan switch. Interface then stays the host's own, and a VXLAN device is behind the port.
	Tunnel fabric.Tunnel
}

// Pipeline is all that one node holds.
type Pipeline struct {
	Ports []Port
	Rules []Rule
	// TableSize is the most rules that [TableForward] may hold, or 0.
	TableSize int

	// The rest are facts, which tell an agent what the rules mean. See also [Pipeline.WithFacts].

	// Paths has the next-hop groups: for each node that rules send labelled frames to, the paths that
	// [Pipeline.Avoiding] may choose from.
	Paths      [][]Path
	Endpoints  []Endpoint
	Neighbours []Neighbour
	Owners     []Owner
	// Attachments and Stations are about the segments that the node has ports on.
	Attachments []Attachment
	Stations    []Station
}

// Renumber returns the ports, rules and endpoints as they must be on a node where port n is really actual[n]. A port
// that actual lacks is gone: rules that match it are left out, and frames that have nowhere else
// to go are dropped with [PortDown]. The result has no Paths or Owners, and shares with p whatever stays as it is.
func (p Pipeline) Renumber(actual map[fabric.Port]fabric.Port) Pipeline {
	out := Pipeline{Rules: make([]Rule, 0, len(p.Rules)), TableSize: p.TableSize, Neighbours: p.Neighbours}
	for _, port := range p.Ports {
		if number, ok := actual[port.Number]; ok {
			port.Number = number
			out.Ports = append(out.Ports, port)
		}
	}
	for _, endpoint := range p.Endpoints {
		if number, ok := actual[endpoint.Port]; ok {
			endpoint.Port = number
			out.Endpoints = append(out.Endpoints, endpoint)
		}
	}
	outputMoves := func(a Action) bool { return a.Op == OpOutput && actual[fabric.Port(a.Arg)] != fabric.Port(a.Arg) }
	for _, rule := range p.Rules {
		if in, ok := rule.Match.Find(InPort); ok {
			number, present := actual[fabric.Port(in.Value.Lo)]
			if !present {
				continue
			}
			if number != fabric.Port(in.Value.Lo) {
				rule.Match = rule.Match.With(Is(InPort, number))
			}
		}
		if slices.ContainsFunc(rule.Actions, outputMoves) || !goesOn(rule.Actions) {
			rule.Actions = renumberOutputs(rule.Actions, actual)
		}
		if rule.Drops() != NotDropped {
			rule.NextHops = 0
		}
		out.Rules = append(out.Rules, rule)
	}
	return out
}

// goesOn reports whether some action says what becomes of the frame.
func goesOn(actions []Action) bool {
	return slices.ContainsFunc(actions, func(a Action) bool { return a.Op == OpOutput || a.Op == OpReturn || a.Op.isFinal() })
}

func renumberOutputs(actions []Action, actual map[fabric.Port]fabric.Port) []Action {
	kept := make([]Action, 0, len(actions))
	for _, action := range actions {
		if action.Op == OpOutput {
			number, present := actual[fabric.Port(action.Arg)]
			if !present {
				continue
			}
			action = Output(number)
		}
		kept = append(kept, action)
	}
	if !goesOn(kept) {
		return []Action{Drop(PortDown)}
	}
	return kept
}
