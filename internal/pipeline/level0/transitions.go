package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// This file has what the planner does to a node's rules while a running fabric changes.

// Narrowing says which frames a running switch is to forward.
type Narrowing struct {
	// NoScheme leaves the scheme's rules out, while other nodes may hold another scheme's.
	NoScheme bool
	// ByEpoch is for labels, of which the switch then takes only those of Epoch.
	ByEpoch, Epoch bool
	// AnySource is for a fabric with plain switches, where broadcasts come from labels and a rule drops LLDP.
	AnySource bool
}

// Apply changes a switch's rules in place. Whatever n says, they then forward no LLDP.
func (n Narrowing) Apply(rules []flow.Rule) []flow.Rule {
	if n.NoScheme {
		rules = slices.DeleteFunc(rules, IsSchemeRule)
	}
	for i, rule := range rules {
		if n.ByEpoch && IsSchemeRule(rule) {
			rule = InEpoch(rule, n.Epoch)
		}
		if !n.AnySource || !IsFloodRule(rule) {
			rules[i] = WithoutLLDP(rule)
		}
	}
	return rules
}

// WithoutLLDP narrows a switch's rule so that it forwards no LLDP, which would else take a rule to drop.
// All that is to be flooded comes from a flood source id, and all else is unicast or has a VLAN tag.
func WithoutLLDP(r flow.Rule) flow.Rule {
	dst, _ := r.Match.Find(flow.EthDst)
	_, tagged := r.Match.Find(flow.Tag)
	switch {
	case IsFloodRule(r):
		r.Match = r.Match.With(flow.Masked(flow.EthSrc, floodSourceMark, floodSourceMask))
	case IsSchemeRule(r) && !tagged:
		r.Match = r.Match.With(flow.Masked(flow.EthDst, fabric.MAC(dst.Value.Lo), fabric.MAC(dst.Mask.Lo)|groupMask))
	}
	return r
}

// InEpoch narrows a switch's rule of labels to those of one epoch.
func InEpoch(r flow.Rule, epoch bool) flow.Rule {
	dst, _ := r.Match.Find(flow.EthDst)
	bit := Place(EpochBit)
	r.Match = r.Match.With(flow.Masked(flow.EthDst, fabric.MAC(dst.Value.Lo)|Label(Epoch(epoch), 0)&bit, fabric.MAC(dst.Mask.Lo)|bit))
	return r
}

// Transit returns a node's ports, and the rules by which it forwards and delivers a plan's labels.
func Transit(p *Plan, node fabric.NodeID) flow.Pipeline {
	b := p.newBuilder(node, Status{})
	b.out.TableSize = p.Fabric.Nodes[node].TableSize
	b.addArrivals()
	b.acceptAnyLabel()
	b.out.Rules = slices.DeleteFunc(b.out.Rules, func(r flow.Rule) bool { return r.Drops() != flow.NotDropped })
	if !p.IsSwitch(node) {
		takesFloods := func(r flow.Rule) bool { return r.Priority == priorityOffTree }
		b.out.Rules = append(b.out.Rules, slices.DeleteFunc(p.uplinkRules(node), takesFloods)...)
	}
	b.out.Rules = append(b.out.Rules, p.scheme.Rules(node)...)
	b.addPorts()
	return b.out
}

// Carry adds another plan's [Transit] to a pipeline. It delivers only to the endpoints that both have, and
// that same accepts.
func Carry(pipeline *flow.Pipeline, transit flow.Pipeline, same func(endpoint string) bool) {
	numbers := map[fabric.Port]fabric.Port{}
	for _, port := range transit.Ports {
		at := slices.IndexFunc(pipeline.Ports, func(own flow.Port) bool { return own.Interface == port.Interface })
		switch {
		case at >= 0 && pipeline.Ports[at].Endpoint == port.Endpoint && (port.Endpoint == "" || same(port.Endpoint)):
			numbers[port.Number] = pipeline.Ports[at].Number
		case at < 0 && port.Link != 0:
			wanted := port.Number
			for slices.ContainsFunc(pipeline.Ports, func(own flow.Port) bool { return own.Number == port.Number }) {
				port.Number++
			}
			numbers[wanted] = port.Number
			pipeline.Ports = append(pipeline.Ports, port)
		}
	}
	own := pipeline.Rules
	for _, rule := range transit.Renumber(numbers).Rules {
		// Both plans may have the same rule for a host's cable.
		_, byPort := rule.Match.Find(flow.InPort)
		byPort = byPort || slices.Contains(rule.Actions, flow.Return())
		takesItsPlace := func(other flow.Rule) bool {
			return other.Table == rule.Table && other.Priority == rule.Priority && slices.Equal(other.Match, rule.Match)
		}
		if !byPort || !slices.ContainsFunc(own, takesItsPlace) {
			pipeline.Rules = append(pipeline.Rules, rule)
		}
	}
	for _, attachment := range transit.Attachments {
		if !slices.Contains(pipeline.Attachments, attachment) {
			pipeline.Attachments = append(pipeline.Attachments, attachment)
		}
	}
	pipeline.Stations = append(pipeline.Stations, transit.Stations...)
}

// CloseUnplanned is for a switch that holds two plans. A plain switch floods the frames of both to it, also over a cable
// that one of them lacks, and so has no guards for. This drops that plan's labels there and, if it floods, broadcasts.
func CloseUnplanned(pipeline *flow.Pipeline, planned []flow.Port, epoch, floods bool) {
	for _, port := range pipeline.Ports {
		isPlanned := slices.ContainsFunc(planned, func(p flow.Port) bool { return p.Interface == port.Interface && p.FarKind == fabric.Plain })
		if port.FarKind != fabric.Plain || isPlanned {
			continue
		}
		guard := rule(flow.TableForward, PriorityFlood-1, flow.All(flow.Is(flow.InPort, port.Number)), flow.Drop(flow.UnknownEndpoint))
		pipeline.Rules = append(pipeline.Rules, WithoutLLDP(InEpoch(guard, epoch)))
		if floods {
			pipeline.Rules = append(pipeline.Rules, offTreeRule(port.Number))
		}
	}
}

// WithholdFlood keeps a switch from flooding to some ports, and from those that a plain switch floods to. It reports whether the switch floods at all.
func WithholdFlood(pipeline *flow.Pipeline, withheld func(fabric.Port) bool) bool {
	for _, port := range pipeline.Ports {
		if port.FarKind == fabric.Plain && withheld(port.Number) {
			pipeline.Rules = append(pipeline.Rules, offTreeRule(port.Number))
		}
	}
	at := slices.IndexFunc(pipeline.Rules, IsFloodRule)
	if at < 0 {
		return false
	}
	flood := &pipeline.Rules[at]
	flood.Actions = slices.DeleteFunc(slices.Clone(flood.Actions), func(action flow.Action) bool {
		return action.Op == flow.OpOutput && withheld(fabric.Port(action.Arg))
	})
	if len(flood.Actions) == 0 {
		flood.Actions = []flow.Action{flow.Drop(flow.PortDown)}
	}
	return true
}

// DiscardFlood has a switch that does not flood drop broadcasts, if its table has room. Its other rules could take
// them for unicast frames.
func DiscardFlood(pipeline *flow.Pipeline) {
	addIfRoom(pipeline, FloodRule([]flow.Action{flow.Drop(flow.PortDown)}))
}

// Entry is a rule by which a switch forwards labels.
type Entry struct {
	Match string
	// Port is 0 if the frames are for the switch's own endpoints.
	Port fabric.Port
}

// Entries returns those of a switch, in order of priority.
func Entries(p *Plan, node fabric.NodeID) (entries []Entry) {
	for _, rule := range p.scheme.Rules(node) {
		entry := Entry{Match: rule.Match.String()}
		if action := rule.Actions[0]; action.Op == flow.OpOutput {
			entry.Port = fabric.Port(action.Arg)
		}
		entries = append(entries, entry)
	}
	return entries
}
