package flow

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// WithFacts returns the pipeline as it is if it has [Pipeline.Endpoints], which any node with facts has. Otherwise
// it works the facts out from the shapes of the rules.
//
// That is for what the first release's planner sends and its agent stored. It knows only that release's rules, and
// must not learn others: a new feature states its facts.
func (p Pipeline) WithFacts() Pipeline {
	if len(p.Endpoints) > 0 {
		return p
	}
	groups := map[nextHop]GroupID{}
	for _, paths := range p.Paths {
		for _, path := range paths {
			groups[path.nextHop()] = groupID(paths)
		}
	}
	if len(groups) > 0 {
		p.Rules = slices.Clone(p.Rules)
	}
	p.Endpoints, p.Neighbours = nil, nil
	endpointAt := map[fabric.Port]int{}
	snooped := false
	for i, rule := range p.Rules {
		switch rule.Table {
		case TableAdmit:
			port := fabric.Port(rule.Match.value(InPort))
			if _, known := endpointAt[port]; !known {
				endpointAt[port] = len(p.Endpoints)
				p.Endpoints = append(p.Endpoints, Endpoint{Port: port})
			}
			p.Endpoints[endpointAt[port]].inferFrom(rule)
		case TableResolve:
			_, asks := rule.Match.Find(Target)
			if asks && rule.Actions[0].Op == OpSetEthDst {
				p.Neighbours = append(p.Neighbours, Neighbour{
					Network: uint32(rule.Match.value(Network)), Addr: rule.Match.Addr(Target), MAC: fabric.MAC(rule.Actions[0].Arg),
				})
			}
		case TableRoute, TableSpread:
			hop, _, _, sends := rule.nextHop()
			if sends && len(rule.Actions) == 2 && groups[hop] != 0 {
				p.Rules[i].NextHops = groups[hop]
			}
		case TableGroup:
			snooped = true
		}
	}
	for i := range p.Endpoints {
		p.Endpoints[i].Snooped = snooped
	}
	return p
}

// inferFrom takes what one of the endpoint's rules in [TableAdmit] shows.
func (e *Endpoint) inferFrom(rule Rule) {
	if mac, tested := rule.Match.Find(EthSrc); tested {
		e.MAC = fabric.MAC(mac.Value.Lo)
	}
	if rule.Drops() == OwnAddress {
		// A request for a virtual address is dropped only if it is a probe, which has no source.
		list := &e.Addresses
		if _, onlyProbes := rule.Match.Find(IPSrc); onlyProbes {
			list = &e.Virtual
		}
		*list = appendNew(*list, rule.Match.Addr(Target))
	}
	if slices.Contains(rule.Actions, Output(AgentPort)) {
		return // it copies a claim, under another source
	}
	for _, action := range rule.Actions {
		switch action.Op {
		case OpSetNetwork:
			e.Network = uint32(action.Arg)
		case OpSetEthSrc:
			e.Source = fabric.MAC(action.Arg)
		}
	}
}

func appendNew(addrs []netip.Addr, addr netip.Addr) []netip.Addr {
	if slices.Contains(addrs, addr) {
		return addrs
	}
	return append(addrs, addr)
}
