package level0

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// Under a scheme that routes groups, multicast goes only to a group's members. IGMP and MLD go to the agent, and
// each group's frames to a rule of their own, but for the link-local groups, which are flooded.
func init() { register(feature{node: snoopGroups, endpoint: floodLinkLocalGroups}) }

func (b *builder) routesGroups() bool { return b.scheme.RoutesGroups() && b.byFlow() }

func family(addr netip.Addr) flow.Match {
	if addr.Is4() {
		return isIPv4
	}
	return isIPv6
}

func toGroups(prefix netip.Prefix) flow.Match {
	return family(prefix.Addr()).With(isMulticast, flow.Within(flow.IPDst, prefix))
}

func snoopGroups(b *builder) {
	if !b.routesGroups() {
		return
	}
	toAgent := flow.Output(flow.AgentPort)
	b.add(flow.TableRoute, 180, isIPv4.With(isMulticast, flow.Is(flow.IPProto, flow.ProtoIGMP)), toAgent)
	for _, kind := range frames.MLDTypes {
		b.add(flow.TableRoute, 180, whole(isICMPv6(kind)).With(isMulticast), toAgent)
	}
	b.add(flow.TableRoute, 140, toGroups(netip.MustParsePrefix("224.0.0.0/4")), flow.Goto(flow.TableGroup))
	b.add(flow.TableRoute, 140, toGroups(netip.MustParsePrefix("ff00::/8")), flow.Goto(flow.TableGroup))
	b.addMiss(flow.TableGroup)
}

const priorityLinkLocalGroups = 160

func floodLinkLocalGroups(b *builder, index int, fact flow.Endpoint) {
	if !fact.Snooped {
		return
	}
	for _, prefix := range frames.FloodedGroups {
		flood := b.floodOutRule(index, b.floodSources[index], fact.MAC)
		b.add(flood.Table, priorityLinkLocalGroups, flood.Match.With(toGroups(prefix)...), flood.Actions...)
	}
}

// EndpointAt returns the endpoint of a node that has a label.
func (p *Plan) EndpointAt(node fabric.NodeID, label fabric.MAC) (int, bool) {
	if at, ok := p.slotOf(label); ok && at.node == node {
		for _, i := range p.local[node] {
			if p.slots[i] == at.slot {
				return i, true
			}
		}
	}
	return 0, false
}

func (p *Plan) toEach(endpoints []int) (actions []flow.Action) {
	for _, i := range endpoints {
		actions = append(actions, flow.Output(p.Port(i)))
	}
	return actions
}

// GroupRule copies what an endpoint sends to a group to some endpoints of its own node, and then sends
// it onward under a label.
func (p *Plan) GroupRule(sender int, group netip.Addr, neighbours []int, label fabric.MAC, onward []flow.Action) flow.Rule {
	actions := p.toEach(neighbours)
	if len(onward) > 0 {
		actions = slices.Concat(actions, []flow.Action{flow.SetEthDst(label)}, onward)
	}
	if len(actions) == 0 {
		actions = []flow.Action{flow.Drop(flow.NoListener)}
	}
	source := p.source(p.scheme.Finder(), sender)
	return rule(flow.TableGroup, 100, toGroups(netip.PrefixFrom(group, group.BitLen())).With(flow.Is(flow.EthSrc, source)), actions...)
}

// MemberRule gives the frames that arrive under a label their group's MAC again, and copies them to
// some endpoints of one node.
func (p *Plan) MemberRule(label fabric.MAC, group netip.Addr, members []int) flow.Rule {
	return p.MaskedMemberRule(label, 1<<48-1, group, members)
}

// MaskedMemberRule is [Plan.MemberRule] for all labels that are equal under a mask.
func (p *Plan) MaskedMemberRule(label, mask fabric.MAC, group netip.Addr, members []int) flow.Rule {
	actions := append([]flow.Action{flow.SetEthDst(frames.GroupMAC(group))}, p.toEach(members)...)
	return rule(flow.TableDeliver, 250, flow.All(flow.Masked(flow.EthDst, label&mask, mask)), actions...)
}
