package datapath

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// addPorts gives each port its own copy of the two tables that mostly tell ports apart.
func (l *layout) addPorts(forward, admit []flow.Rule, spreads bool) {
	var ports []fastpathPort
	forwardAt, admitAt := byPort(forward), byPort(admit)
	// Most ports of a node have equal rules, and share their blocks.
	blocks, stages := map[string]uint32{}, map[string]fastpathVerdict{}
	for _, number := range slices.Sorted(maps.Keys(l.devices)) {
		own, rules := forwardAt(number)
		key := fmt.Sprintf("%#v", l.encodeAll(own, flow.InPort))
		if blocks[key] == 0 {
			blocks[key], stages[key] = l.addBlocks(l.encodeAll(rules(), flow.InPort)), l.nextStage(rules())
		}
		port := fastpathPort{Ifindex: uint32(l.devices[number].Index), Forward: blocks[key], Next: stages[key], Guest: l.devices[number].Guest}
		_, rules = admitAt(number)
		for kind := range port.Admit {
			list := l.encodeAll(slices.DeleteFunc(rules(), func(r flow.Rule) bool { return !admits(fastpathKind(kind), r.Match) }), flow.InPort, flow.Tag)
			// A connection's hash needs the whole key.
			port.Admit[kind] = l.addList(list)
			if port.Next == goTo(fastpathStageSTAGE_ADMIT) && !spreads {
				l.addOwn(&port, fastpathKind(kind), list[0])
			}
		}
		ports = append(ports, port)
	}
	l.placePorts(ports)
}

// byPort returns a function that gives the rules which name a port, and a way to list all that a frame
// from it can match.
func byPort(rules []flow.Rule) func(fabric.Port) (own []flow.Rule, all func() []flow.Rule) {
	var common []flow.Rule
	named := map[fabric.Port][]flow.Rule{}
	for _, rule := range rules {
		if in, ok := rule.Match.Find(flow.InPort); ok {
			named[fabric.Port(in.Value.Lo)] = append(named[fabric.Port(in.Value.Lo)], rule)
		} else {
			common = append(common, rule)
		}
	}
	return func(port fabric.Port) ([]flow.Rule, func() []flow.Rule) {
		return named[port], func() []flow.Rule {
			all := slices.Concat(named[port], common)
			slices.SortStableFunc(all, highestFirst)
			return all
		}
	}
}

// admits reports whether a frame of a kind can match. Only frames without a tag are parsed.
func admits(kind fastpathKind, match flow.Match) bool {
	tag, _ := match.Find(flow.Tag)
	ethType, typed := match.Find(flow.EthType)
	protocol, _ := match.Find(flow.IPProto)
	switch {
	case tag.Value.Lo != 0:
		return false
	case kind == fastpathKindKIND_IPV4:
		return !typed || ethType.Value.Lo == flow.TypeIPv4
	case kind == fastpathKindKIND_IPV6:
		return !typed || ethType.Value.Lo == flow.TypeIPv6 && protocol.Value.Lo != flow.ProtoICMPv6
	}
	return ethType.Value.Lo != flow.TypeIPv4
}

// placePorts finds a multiplier under which no two interfaces collide. Their indexes mostly run in
// sequence, so it first tries to use them as they are.
func (l *layout) placePorts(ports []fastpathPort) {
	random := newRandom()
	for try := 0; ; try++ {
		slots := make([]fastpathPort, 1<<(bits.Len(uint(len(ports)))+try/16))
		l.bank.PortMultiplier, l.bank.PortMask = 1<<32, uint32(len(slots)-1)
		if try%16 > 0 {
			l.bank.PortMultiplier = random.Uint64()
		}
		if !slices.ContainsFunc(ports, func(port fastpathPort) (collides bool) {
			slot := &slots[uint32(uint64(port.Ifindex)*l.bank.PortMultiplier>>32)&l.bank.PortMask]
			collides, *slot = slot.Ifindex != 0 && slot.Ifindex != port.Ifindex, port
			return collides
		}) {
			l.bank.Ports = l.add(raw(slots))
			return
		}
	}
}
