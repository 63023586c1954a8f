package level0

import (
	"slices"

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
func (p *Plan) floodOutRule(index int, id, mac fabric.MAC) flow.Rule {
	endpoint := &p.Fabric.Endpoints[index]
	actions := slices.Concat(
		[]flow.Action{flow.SetEthSrc(id)},
		outputs(p.floodPorts[endpoint.Node]),
		[]flow.Action{flow.SetEthSrc(mac), flow.Goto(flow.TableFlood)})
	return rule(flow.TableRoute, 100, flow.All(flow.Is(flow.InPort, p.Port(index)), isMulticast), actions...)
}

func floodFromPeer(b *builder, from peer) {
	if from.Node != b.node {
		b.addRule(b.floodInRule(from, b.floodSources[from.index]))
	}
}

// floodInRule takes the broadcasts of another node's endpoint, which arrive under a flood source id.
func (b *builder) floodInRule(from peer, id fabric.MAC) flow.Rule {
	match := flow.All(flow.Is(flow.EthSrc, id), isMulticast)
	if port, needed := b.floodIngress(b.node, from.Node); needed {
		match = match.With(flow.Is(flow.InPort, port))
	}
	return rule(flow.TableDeliver, 200, match, flow.SetEthSrc(from.MAC), flow.SetNetwork(networkNumber(from.Network)), flow.Goto(flow.TableFlood))
}
