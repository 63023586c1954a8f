package level0

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Forwarding sends a unicast frame to its peer under the peer's current label, and restores the real MAC at the far end.
func init() { register(feature{arrival: deliverLabels, node: routeNothingElse, peer: routeTo}) }

func deliverLabels(b *builder) {
	for n, up := range b.Uplinks[b.node] {
		code, known := b.scheme.Arriving(b.node, up)
		b.deliverCode(uint16(300+n), code, known)
	}
	b.add(flow.TableDeliver, 150, flow.All(isLinkLocalGroup), flow.Drop(flow.Probe))
	b.addMiss(flow.TableDeliver)
}

// deliverCode is for the labels whose codes have some known bits.
func (b *builder) deliverCode(priority uint16, code, known uint64) {
	mask := CodeMask(known) | SlotMask
	for _, i := range b.local[b.node] {
		e := &b.Fabric.Endpoints[i]
		b.add(flow.TableDeliver, priority, flow.All(flow.Masked(flow.EthDst, Label(code, b.slots[i]), mask)), b.deliver(i, e.MAC)...)
		for _, mac := range e.MACs {
			label := Label(code, b.furtherSlots[b.alias(i, mac)])
			b.add(flow.TableDeliver, priority, flow.All(flow.Masked(flow.EthDst, label, mask)), b.deliver(i, mac)...)
		}
	}
}

func (p *Plan) deliver(endpoint int, mac fabric.MAC) []flow.Action {
	return []flow.Action{flow.SetEthDst(mac), flow.Output(p.Port(endpoint))}
}

func routeNothingElse(b *builder) {
	b.add(flow.TableRoute, 200, flow.All(isLinkLocalGroup), flow.Drop(flow.LinkLocalGroup))
	b.addMiss(flow.TableRoute)
	if b.byFlow() {
		b.addMiss(flow.TableFlow)
	}
}

// routeTo sends frames to a peer, whichever of its names they bear.
func routeTo(b *builder, to peer) {
	b.route(to, append([]fabric.MAC{to.MAC, to.label()}, to.retired...)...)
	b.spread(to)
}

// route sends the frames for some MACs to a peer.
func (b *builder) route(to peer, macs ...fabric.MAC) {
	send := b.sendTo(to)
	send.Table, send.Priority = flow.TableRoute, 300
	for _, mac := range macs {
		send.Match = flow.All(inNetwork(to.Network), flow.Is(flow.EthDst, mac))
		b.addRule(send)
	}
}

// spread adds what that needs for a peer with several next hops.
func (b *builder) spread(to peer) {
	if len(to.nextHops) == 1 {
		return
	}
	b.share(hashAmong(len(to.nextHops)))
	for bucket, hop := range to.taken() {
		spread := b.sendBy(to, hop)
		spread.Table, spread.Priority = flow.TableSpread, 100
		spread.Match = flow.All(flow.Is(flow.Bucket, bucket), flow.Is(flow.EthDst, to.label()))
		b.addRule(spread)
	}
}

// sendTo returns the actions and next hops of a rule that sends frames to a peer, wherever it is and under any
// scheme. The rule's table must come before [flow.TableHash]. It may do other things first.
func (b *builder) sendTo(to peer) flow.Rule {
	switch {
	case to.Node == b.node:
		return flow.Rule{Actions: b.deliver(to.index, to.MAC)}
	case len(to.nextHops) > 1:
		return flow.Rule{Actions: []flow.Action{flow.SetEthDst(to.label()), flow.SetBucket(uint32(len(to.nextHops))), flow.Goto(flow.TableHash)}}
	case to.nextHops[0].port == 0:
		return flow.Rule{Actions: []flow.Action{flow.SetEthDst(to.label()), flow.Goto(flow.TableFlow)}}
	}
	return b.sendBy(to, to.taken()[0])
}

// sendBy is [builder.sendTo] for one of the next hops to another node. The agent moves the rule off it if a link fails.
func (b *builder) sendBy(to peer, by nextHop) flow.Rule {
	if b.withPaths {
		b.share(nextHopGroup(to.Node))
	}
	if to.paused {
		return flow.Rule{Actions: []flow.Action{flow.Drop(flow.PortDown)}}
	}
	leave := flow.Path{Port: by.port, Departure: uint32(by.departure)}.Leave()
	return flow.Rule{Actions: append([]flow.Action{flow.SetEthDst(by.label)}, leave...), NextHops: flow.GroupID(to.taken()[0].label &^ SlotMask)}
}

// nextHopGroup is shared by the peers on one node.
type nextHopGroup fabric.NodeID

func (g nextHopGroup) version(b *builder) uint64 {
	return versionIf(b.ShareNetwork(b.node, fabric.NodeID(g)))
}

func (g nextHopGroup) addTo(b *builder) {
	b.out.Paths = append(b.out.Paths, b.PathsTo(b.node, fabric.NodeID(g))...)
}

// PathsTo returns the part of a live node's [flow.Pipeline.Paths] that leads to a node which shares a network
// with it: one entry, or none.
func (p *Plan) PathsTo(node, other fabric.NodeID) [][]flow.Path {
	if node == other {
		return nil
	}
	if paths := p.heldPaths(node, other); len(paths) > 0 {
		return [][]flow.Path{paths}
	}
	if paths := p.scheme.Paths(node, other); paths != nil {
		return [][]flow.Path{paths}
	}
	return nil
}

// hashAmong is shared by the peers that have so many next hops.
type hashAmong int

func (nextHops hashAmong) version(b *builder) uint64 {
	hasAsMany := func(i int) bool { return len(b.find(b.node, b.Fabric.Endpoints[i].Node)) == int(nextHops) }
	return versionIf(slices.ContainsFunc(b.networks[b.node], func(network fabric.NetworkID) bool {
		return slices.ContainsFunc(b.members[network], hasAsMany)
	}))
}

// addTo has fragments, and frames without ports, all take the first next hop.
func (nextHops hashAmong) addTo(b *builder) {
	count, spread := flow.Is(flow.Bucket, nextHops), flow.Goto(flow.TableSpread)
	b.add(flow.TableHash, 100, flow.All(count), flow.SetBucket(0), spread)
	for _, family := range []flow.Match{isIPv4, isIPv6} {
		for _, proto := range []uint8{flow.ProtoTCP, flow.ProtoUDP} {
			b.add(flow.TableHash, 200, family.With(count, flow.Is(flow.IPProto, proto), flow.Is(flow.Fragment, 0)), flow.Hash(uint16(nextHops)), spread)
		}
	}
}

// FlowRule lets a node's frames to a code leave.
func FlowRule(code uint64, actions []flow.Action) flow.Rule {
	return rule(flow.TableFlow, 100, flow.All(flow.Masked(flow.EthDst, Label(code, 0), (1<<48-1)&^SlotMask)), actions...)
}
