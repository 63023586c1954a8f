package level0

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Flooding copies a broadcast to every endpoint of its sender's network. Between nodes it follows the tree of
// flood_tree.go, and has its sender's flood source id for a source.
func init() {
	register(feature{arrival: dropStrangeFloods, network: floodToEndpoints, endpoint: floodFromEndpoint, peer: floodFromPeer})
}

func dropStrangeFloods(b *builder) {
	b.add(flow.TableDeliver, 100, flow.All(isMulticast), flow.Drop(flow.NoListener))
}

func floodToEndpoints(b *builder, network fabric.NetworkID) {
	var actions []flow.Action
	for _, i := range b.local[b.node] {
		if b.Fabric.Endpoints[i].Network == network {
			actions = append(actions, flow.Output(b.Port(i)))
		}
	}
	b.add(flow.TableFlood, 100, flow.All(inNetwork(network)), actions...)
}

func floodFromEndpoint(b *builder, index int, fact flow.Endpoint) {
	b.addRule(b.floodOutRule(index, b.floodSources[index], fact.MAC))
}

// floodOutRule sends an endpoint's broadcasts up the tree under a flood source id, and to its neighbours under a MAC.
// Where switches learn, a label takes the place of its own id, as they know that already.
func (b *builder) floodOutRule(index int, id, mac fabric.MAC) flow.Rule {
	actions, source := []flow.Action{flow.SetEthSrc(id)}, id
	for i, port := range b.floodPorts[b.node] {
		wanted := id
		code, retraces := b.floodCode(b.node, port)
		if retraces && id == b.floodSources[index] && !b.status.Relabelling {
			wanted = Label(code, b.slots[index])
		}
		if i == 0 {
			actions[0] = flow.SetEthSrc(wanted)
		} else if wanted != source {
			actions = append(actions, flow.SetEthSrc(wanted))
		}
		actions, source = append(actions, flow.Output(port)), wanted
	}
	actions = append(actions, flow.SetEthSrc(mac), flow.Goto(flow.TableFlood))
	return rule(flow.TableRoute, 100, flow.All(flow.Is(flow.InPort, b.Port(index)), isMulticast), actions...)
}

func floodFromPeer(b *builder, from peer) {
	if from.Node == b.node {
		return
	}
	b.addRule(b.floodInRule(from, b.floodSources[from.index]))
	for _, codeAt := range []func(node, sender fabric.NodeID) (uint64, bool){b.floodCodeAt, b.heldFloodCodeAt} {
		if code, labelled := codeAt(b.node, from.Node); labelled {
			b.addRule(floodRuleFor(from, Label(code, b.slots[from.index])))
		}
	}
}

// floodInRule takes the broadcasts of another node's endpoint, which arrive under a flood source id.
func (b *builder) floodInRule(from peer, id fabric.MAC) flow.Rule {
	flood := floodRuleFor(from, id)
	if port, needed := b.floodIngress(b.node, from.Node); needed {
		flood.Match = flood.Match.With(flow.Is(flow.InPort, port))
	}
	return flood
}

func floodRuleFor(from peer, source fabric.MAC) flow.Rule {
	match := flow.All(flow.Is(flow.EthSrc, source), isMulticast)
	return rule(flow.TableDeliver, 200, match, flow.SetEthSrc(from.MAC), flow.SetNetwork(networkNumber(from.Network)), flow.Goto(flow.TableFlood))
}
