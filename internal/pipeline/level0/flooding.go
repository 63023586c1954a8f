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

func floodFromEndpoint(b *builder, index int, _ flow.Endpoint) { b.addRule(b.floodOutRule(index)) }

// floodOutRule sends an endpoint's broadcasts up the tree under its flood source id, and to its neighbours as they are.
func (p *Plan) floodOutRule(index int) flow.Rule {
	endpoint := &p.Fabric.Endpoints[index]
	actions := slices.Concat(
		[]flow.Action{flow.SetEthSrc(p.floodSources[index])},
		outputs(p.floodPorts[endpoint.Node]),
		[]flow.Action{flow.SetEthSrc(endpoint.MAC), flow.Goto(flow.TableFlood)})
	return rule(flow.TableRoute, 100, flow.All(flow.Is(flow.InPort, p.Port(index)), isMulticast), actions...)
}

func floodFromPeer(b *builder, from peer) {
	if from.Node == b.node {
		return
	}
	match := flow.All(flow.Is(flow.EthSrc, b.floodSources[from.index]), isMulticast)
	if port, needed := b.floodIngress(b.node, from.Node); needed {
		match = match.With(flow.Is(flow.InPort, port))
	}
	b.add(flow.TableDeliver, 200, match, flow.SetEthSrc(from.MAC), flow.SetNetwork(networkNumber(from.Network)), flow.Goto(flow.TableFlood))
}
