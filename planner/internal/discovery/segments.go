package discovery

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/unionfind"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
)

const (
	unsurveyed = api.SurveyedInterface_STATE_UNSPECIFIED
	listened   = api.SurveyedInterface_STATE_LISTENED
	down       = api.SurveyedInterface_STATE_DOWN
)

// end is an interface of a node with an agent. Both names are valid.
type end struct{ node, iface string }

func (e end) String() string { return e.node + ":" + e.iface }

// port is an end, and what it has heard.
type port struct {
	end
	state api.SurveyedInterface_State
	// direct has the agents that it has heard at LLDP's address, and forwarded those heard only at the other.
	direct, forwarded []*port
	// equipment is the neighbour without an agent, if it has heard exactly one.
	equipment *api.Sender
	// isHeard is set if another port has heard it.
	isHeard bool
}

func (p *port) hears() []*port { return slices.Concat(p.direct, p.forwarded) }

// segment is ports that hear each other, in order.
type segment []*port

func (s segment) String() string {
	var names []string
	for _, p := range s {
		names = append(names, p.String())
	}
	return wording.SomeOf(names)
}

// compareNames puts h2 before h10.
func compareNames(a, b string) int {
	const digits = "0123456789"
	return cmp.Or(cmp.Compare(strings.TrimRight(a, digits), strings.TrimRight(b, digits)), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}

func (m *merger) sortedPorts() []*port {
	return slices.SortedFunc(maps.Values(m.ports), func(a, b *port) int {
		return cmp.Or(compareNames(a.node, b.node), compareNames(a.iface, b.iface))
	})
}

// portAt returns nil for an interface that cannot be a cable's, or that carries tunnels, whatever it is plugged into.
func (m *merger) portAt(e end) *port {
	if _, kind, _ := m.farOf(e); kind == fabric.VXLAN || !fabric.ValidInterface(e.iface) {
		return nil
	}
	if m.ports[e] == nil {
		m.ports[e] = &port{end: e}
	}
	return m.ports[e]
}

func (m *merger) readResults(results map[string]*api.SurveyResult) {
	agents, ownMACs, senders := map[string]bool{}, map[uint64]bool{}, map[*port][]*api.Sender{}
	for _, node := range m.running.Nodes {
		agents[node.Name] = node.HasAgent()
	}
	for _, node := range slices.Sorted(maps.Keys(results)) {
		if m.taken[node] && !agents[node] {
			m.warnf("the agent of %s is left out, as an endpoint or a switch without an agent has that name", node)
			continue
		}
		agents[node], m.taken[node] = true, true
		interfaces := results[node].GetInterfaces()
		if len(interfaces) == 0 {
			m.warnf("%s has none of the interfaces that were named", node)
		}
		for _, surveyed := range interfaces[:min(len(interfaces), rpc.MostSurveyed)] {
			if p := m.portAt(end{node: node, iface: surveyed.GetName()}); p != nil {
				p.state, senders[p], ownMACs[surveyed.GetMac()] = surveyed.GetState(), surveyed.GetSenders(), true
			}
		}
	}
	for _, p := range m.sortedPorts() {
		const kinds = 3
		m.readSenders(p, senders[p][:min(len(senders[p]), kinds*linkwatch.MostSenders)], agents, ownMACs)
	}
}

func (m *merger) readSenders(p *port, senders []*api.Sender, agents map[string]bool, ownMACs map[uint64]bool) {
	var equipment []*api.Sender
	for _, sender := range senders {
		if sender.GetKind() == api.Sender_KIND_FOREIGN {
			// An LLDP daemon may run beside an agent.
			if !ownMACs[sender.GetMac()] && !agents[sender.GetNode()] && !agents[nameOf(sender)] {
				equipment = append(equipment, sender)
			}
			continue
		}
		if !agents[sender.GetNode()] {
			m.warnf("%s hears an agent of %+.40q, which is left out, as it has not answered this planner", p, sender.GetNode())
			continue
		}
		other := m.portAt(end{node: sender.GetNode(), iface: sender.GetInterface()})
		switch {
		case other == nil:
		case sender.GetKind() == api.Sender_KIND_AGENT:
			p.direct = append(p.direct, other)
		default:
			p.forwarded = append(p.forwarded, other)
		}
	}
	p.forwarded = slices.DeleteFunc(p.forwarded, func(other *port) bool { return slices.Contains(p.direct, other) })
	// Several are behind a switch that forwards LLDP, and none of them need be that switch.
	if len(equipment) > 0 && !slices.ContainsFunc(equipment, func(s *api.Sender) bool { return s.GetChassis() != equipment[0].GetChassis() }) {
		p.equipment = equipment[0]
	}
}

// isFarEndAway reports whether the running fabric cables a port to an agent's interface that has not been surveyed.
func (m *merger) isFarEndAway(p *port) bool {
	id, kind, cabled := m.farOf(p.end)
	if !cabled || kind != fabric.Programmed {
		return false
	}
	far := m.ports[end{node: m.running.Nodes[id].Name, iface: m.plugs[p.end].Far.Interface}]
	return far == nil || far.state == unsurveyed
}

func (m *merger) segments() (all []segment) {
	ports, index := m.sortedPorts(), map[*port]int{}
	for i, p := range ports {
		index[p] = i
	}
	sets := unionfind.New[int](len(ports))
	for i, p := range ports {
		for _, other := range p.hears() {
			sets.Join(i, index[other])
			other.isHeard = other.isHeard || other != p
		}
	}
	place := map[int]int{}
	for i, p := range ports {
		root := sets.Root(i)
		if _, known := place[root]; !known {
			place[root] = len(all)
			all = append(all, nil)
		}
		all[place[root]] = append(all[place[root]], p)
	}
	return all
}

func (m *merger) isOnPlainSwitch(p *port) bool {
	_, kind, _ := m.farOf(p.end)
	return kind == fabric.Plain
}

// classify returns the segments that are cables, and those that have plain switches. It reports the rest.
func (m *merger) classify(segments []segment) (cables, shared []segment) {
	for _, s := range segments {
		for _, p := range s {
			if slices.Contains(p.hears(), p) {
				m.warnf("%s hears itself: there is a loop behind it", p)
			}
		}
		hasEquipment := slices.ContainsFunc(s, func(p *port) bool { return p.equipment != nil })
		isOneNode := !slices.ContainsFunc(s, func(p *port) bool { return p.node != s[0].node })
		isDirect := len(s) == 2 && len(s[0].forwarded)+len(s[1].forwarded) == 0
		// A plain switch may forward LLDP, and is then like a cable.
		staysPlain := !slices.ContainsFunc(s, func(p *port) bool { return !m.isOnPlainSwitch(p) })
		switch {
		case len(s) == 1 && !hasEquipment:
			m.reportSilence(s[0])
		case isOneNode && !hasEquipment && !staysPlain:
			m.warnf("%s hear only each other, and get no link: it is a loop, or a switch that has no other agent", s)
			m.unsettle(s...)
		case isDirect && !isOneNode && !staysPlain:
			if len(m.twoSided(s)) == 2 {
				cables = append(cables, s)
			}
		default:
			shared = append(shared, m.twoSided(s))
		}
	}
	return cables, shared
}

func (m *merger) unsettle(ports ...*port) {
	for _, p := range ports {
		m.Unsettled = append(m.Unsettled, p.String())
	}
}

func (m *merger) reportSilence(p *port) {
	_, isCable := m.plugs[p.end]
	switch {
	case p.state == down && !isCable:
		m.warnf("%s is down, and stays so: set it up if it has a cable", p)
	case p.state != listened || m.isFarEndAway(p):
	case m.isOnPlainSwitch(p):
		m.warnf("%s hears no one on its plain switch", p)
		m.unsettle(p)
	default:
		m.warnf("%s has a carrier, but hears no one: if its cable leads to an agent, name the interface there too", p)
		m.unsettle(p)
	}
}

// twoSided returns the ports of a segment whose cables work both ways, as far as is known. It reports the others.
func (m *merger) twoSided(s segment) (working segment) {
	listeners := 0
	for _, p := range s {
		if p.state == listened {
			listeners++
		}
	}
	// In a large segment the listeners may have had no room for a port.
	allAreHeard := listeners > 1 && len(s) <= linkwatch.MostSenders
	for _, p := range s {
		hearsOthers := slices.ContainsFunc(p.hears(), func(other *port) bool { return other != p })
		switch {
		case p.state == listened && listeners > 1 && !hearsOthers:
			others := slices.DeleteFunc(slices.Clone(s), func(other *port) bool { return other == p })
			m.warnf("the cable at %s is one-sided, and is not taken: it is heard by %s, but hears nothing back", p, others)
			m.unsettle(p)
		case p.state == listened && allAreHeard && !p.isHeard && len(s) > 2:
			m.warnf("the cable at %s is one-sided, and is not taken: it hears others, but none hears it", p)
			m.unsettle(p)
		default:
			working = append(working, p)
		}
	}
	return working
}
