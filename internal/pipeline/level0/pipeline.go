package level0

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// way is a path as the sending node sees it.
type way struct {
	label fabric.MAC
	port  fabric.Port
}

// peer is an endpoint that some endpoint of a node can reach, or one of that node's own.
type peer struct {
	endpoint int
	// ways begins with the label that guests are given.
	ways    []way
	retired []fabric.MAC
}

// ways returns nil if no cables lead from a node to an endpoint.
func (p *Plan) ways(find finder, node fabric.NodeID, endpoint int) (ways []way) {
	for _, found := range find(node, p.Fabric.Endpoints[endpoint].Node) {
		ways = append(ways, way{Label(found.Code, p.slots[endpoint]), found.Port})
	}
	if ways == nil && p.Fabric.Endpoints[endpoint].Node == node {
		return []way{{label: p.tags[endpoint]}} // a host without cables has no code
	}
	return ways
}

func (p *Plan) peer(find finder, node fabric.NodeID, endpoint int) (peer, bool) {
	e := &p.Fabric.Endpoints[endpoint]
	ways := p.ways(find, node, endpoint)
	return peer{endpoint, ways, p.retired[e.Network][node][e.MAC]}, ways != nil
}

func (p *Plan) peers(node fabric.NodeID) iter.Seq[peer] {
	return func(yield func(peer) bool) {
		find := p.scheme.Finder()
		for _, network := range p.networks[node] {
			for _, i := range p.members[network] {
				if next, ok := p.peer(find, node, i); ok && !yield(next) {
					return
				}
			}
		}
	}
}

// Pipeline returns all of a node's ports and rules: its [Plan.Table], and level 0 if it is a host or
// has bare-metal endpoints. Questions for an endpoint go unanswered unless isUp accepts its name; a
// nil isUp accepts all.
func (p *Plan) Pipeline(node fabric.NodeID, isUp func(endpoint string) bool) flow.Pipeline {
	var status Status
	if isUp != nil {
		status.IsUp = func(e *fabric.Endpoint) bool { return isUp(e.Name) }
	}
	return p.withPolicies(node, p.withoutPolicies(node, status))
}

func (p *Plan) withPolicies(node fabric.NodeID, pipeline flow.Pipeline) flow.Pipeline {
	for _, network := range p.networks[node] {
		pipeline.Rules = append(pipeline.Rules, p.policies[network]().rules...)
	}
	return pipeline
}

func (p *Plan) withoutPolicies(node fabric.NodeID, status Status) flow.Pipeline {
	pipeline := flow.Pipeline{Rules: p.receivingRules(node), TableSize: p.Fabric.Nodes[node].TableSize}
	own := p.scheme.Finder()(node, node)
	byFlow := len(own) > 0 && own[0].Port == 0
	for _, plug := range p.allPlugs[node] {
		pipeline.Ports = append(pipeline.Ports, flow.Port{
			Number: plug.Near.Port, Interface: plug.Near.Interface,
			Link: p.LinkID(plug.Arc / 2), FarNode: p.Fabric.Nodes[plug.Far.Node].Name, FarInterface: plug.Far.Interface,
		})
	}
	for _, i := range p.local[node] {
		endpoint := &p.Fabric.Endpoints[i]
		pipeline.Ports = append(pipeline.Ports, flow.Port{Number: p.Port(i), Interface: endpoint.Interface, Endpoint: endpoint.Name, IfaceID: cmp.Or(endpoint.IfaceID, endpoint.Name)})
		var source fabric.MAC
		if byFlow {
			source = Label(own[0].Code, p.slots[i])
		}
		pipeline.Rules = append(append(pipeline.Rules, p.admitRules(i, source)...), p.floodOutRule(i))
	}
	if len(p.local[node]) == 0 {
		return pipeline
	}
	pipeline.Rules = append(append(pipeline.Rules, commonRules...), p.floodInRules(node)...)
	if byFlow || slices.ContainsFunc(p.local[node], func(i int) bool { return len(p.Fabric.Endpoints[i].Virtual) > 0 }) {
		pipeline.Ports = append(pipeline.Ports, flow.Port{Number: flow.AgentPort, Interface: "tf-new"})
	}
	if byFlow {
		pipeline.Rules = append(pipeline.Rules, rule(flow.TableFlow, 0, nil, flow.Output(flow.AgentPort)))
	}
	if byFlow && p.scheme.RoutesGroups() {
		pipeline.Rules = append(pipeline.Rules, p.groupRules(node)...)
	}
	spreads, holders := map[int]bool{}, map[fabric.NetworkID]map[netip.Addr]int{}
	for peer := range p.peers(node) {
		endpoint := &p.Fabric.Endpoints[peer.endpoint]
		if status.isUp(endpoint) {
			pipeline.Rules = appendResolveRules(pipeline.Rules, endpoint.Network, addresses(endpoint), peer.ways[0].label)
		}
		for _, addr := range endpoint.Virtual {
			if holders[endpoint.Network] == nil {
				holders[endpoint.Network] = p.Holders(endpoint.Network, status)
			}
			if holder, held := holders[endpoint.Network][addr]; held && holder == peer.endpoint {
				pipeline.Rules = appendResolveRules(pipeline.Rules, endpoint.Network, []netip.Addr{addr}, peer.ways[0].label)
			}
		}
		pipeline.Rules = p.appendRouteRules(pipeline.Rules, node, peer)
		if len(peer.ways) > 1 {
			spreads[len(peer.ways)] = true
		}
	}
	for _, ways := range slices.Sorted(maps.Keys(spreads)) {
		pipeline.Rules = append(pipeline.Rules, hashRules(ways)...)
	}
	return pipeline
}

// FlowRule lets a node's frames to a code leave.
func FlowRule(code uint64, actions []flow.Action) flow.Rule {
	return rule(flow.TableFlow, 100, flow.All(flow.Masked(flow.EthDst, Label(code, 0), (1<<48-1)&^SlotMask)), actions...)
}

// receivingRules are the few that a node needs for unicast frames from other nodes.
func (p *Plan) receivingRules(node fabric.NodeID) []flow.Rule {
	rules := p.Table(node)
	if p.IsSwitch(node) && len(p.local[node]) == 0 {
		return rules
	}
	for n, up := range p.Uplinks[node] {
		code, known := p.scheme.Arriving(node, up)
		for _, i := range p.local[node] {
			match := flow.All(flow.Masked(flow.EthDst, Label(code, p.slots[i]), (1<<48-1)&^Place(AllCode&^known)))
			rules = append(rules, rule(flow.TableDeliver, uint16(300+n), match, p.deliver(i)...))
		}
	}
	return append(rules,
		rule(flow.TableDeliver, 150, flow.All(isLinkLocalGroup), flow.Drop(flow.Probe)),
		rule(flow.TableDeliver, 100, flow.All(isMulticast), flow.Drop(flow.NoListener)),
		rule(flow.TableDeliver, 0, nil, flow.Drop(flow.UnknownEndpoint)))
}

func (p *Plan) deliver(endpoint int) []flow.Action {
	return []flow.Action{flow.SetEthDst(p.Fabric.Endpoints[endpoint].MAC), flow.Output(p.Port(endpoint))}
}

var commonRules = []flow.Rule{
	rule(flow.TableResolve, 0, nil, flow.Drop(flow.UnknownAddress)),
	rule(flow.TableAnswer, 200, isAdvertisement.With(fromNowhere), flow.Answer(flow.ReplyDuplicate)),
	rule(flow.TableAnswer, 100, isAdvertisement, flow.Answer(flow.ReplySolicited)),
	rule(flow.TableAnswer, 100, isARP, flow.Answer(flow.ReplyARP)),
	rule(flow.TableRoute, 200, flow.All(isLinkLocalGroup), flow.Drop(flow.LinkLocalGroup)),
	rule(flow.TableRoute, 0, nil, flow.Drop(flow.UnknownLabel)),
}

func inNetwork(network fabric.NetworkID) flow.Cond {
	return flow.Is(flow.Network, networkNumber(network))
}

func appendResolveRules(rules []flow.Rule, network fabric.NetworkID, addrs []netip.Addr, label fabric.MAC) []flow.Rule {
	for _, addr := range addrs {
		actions := []flow.Action{flow.SetEthDst(label), flow.Goto(flow.TableAnswer)}
		if addr.Is6() {
			actions = slices.Insert(actions, 1, flow.Advertise())
		}
		rules = append(rules, rule(flow.TableResolve, 100, isQuestion(addr).With(inNetwork(network)), actions...))
	}
	return rules
}

// appendRouteRules adds the rules that send frames to a peer, whichever of its names they bear,
// and the one that accepts the peer's broadcasts.
func (p *Plan) appendRouteRules(rules []flow.Rule, node fabric.NodeID, to peer) []flow.Rule {
	endpoint := &p.Fabric.Endpoints[to.endpoint]
	current := to.ways[0]
	actions := []flow.Action{flow.SetEthDst(current.label), flow.Output(current.port)}
	if current.port == 0 {
		actions[1] = flow.Goto(flow.TableFlow)
	}
	if endpoint.Node == node {
		actions = p.deliver(to.endpoint)
	} else {
		match := flow.All(flow.Is(flow.EthSrc, p.tags[to.endpoint]), isMulticast)
		if port, needed := p.floodIngress(node, endpoint.Node); needed {
			match = match.With(flow.Is(flow.InPort, port))
		}
		rules = append(rules, rule(flow.TableDeliver, 200, match,
			flow.SetEthSrc(endpoint.MAC), flow.SetNetwork(networkNumber(endpoint.Network)), flow.Goto(flow.TableFlood)))
	}
	if len(to.ways) > 1 {
		actions = []flow.Action{flow.SetEthDst(current.label), flow.SetBucket(uint32(len(to.ways))), flow.Goto(flow.TableHash)}
		for bucket, way := range to.ways {
			match := flow.All(flow.Is(flow.Bucket, bucket), flow.Is(flow.EthDst, current.label))
			rules = append(rules, rule(flow.TableSpread, 100, match, flow.SetEthDst(way.label), flow.Output(way.port)))
		}
	}
	for _, mac := range append([]fabric.MAC{endpoint.MAC, current.label}, to.retired...) {
		rules = append(rules, rule(flow.TableRoute, 300, flow.All(inNetwork(endpoint.Network), flow.Is(flow.EthDst, mac)), actions...))
	}
	return rules
}

// hashRules choose among a number of ways. Fragments and frames without ports all take the first.
func hashRules(ways int) []flow.Rule {
	count, spread := flow.Is(flow.Bucket, ways), flow.Goto(flow.TableSpread)
	rules := []flow.Rule{rule(flow.TableHash, 100, flow.All(count), flow.SetBucket(0), spread)}
	for _, family := range []flow.Match{isIPv4, isIPv6} {
		for _, proto := range []uint8{flow.ProtoTCP, flow.ProtoUDP} {
			rules = append(rules, rule(flow.TableHash, 200, family.With(count, flow.Is(flow.IPProto, proto), flow.Is(flow.Fragment, 0)), flow.Hash(uint16(ways)), spread))
		}
	}
	return rules
}

// floodOutRule sends an endpoint's broadcasts up the tree under its tag, and to its neighbours as they are.
func (p *Plan) floodOutRule(index int) flow.Rule {
	endpoint := &p.Fabric.Endpoints[index]
	actions := slices.Concat(
		[]flow.Action{flow.SetEthSrc(p.tags[index])},
		outputs(p.floodPorts[endpoint.Node]),
		[]flow.Action{flow.SetEthSrc(endpoint.MAC), flow.Goto(flow.TableFlood)})
	return rule(flow.TableRoute, 100, flow.All(flow.Is(flow.InPort, p.Port(index)), isMulticast), actions...)
}

func (p *Plan) floodInRules(node fabric.NodeID) (rules []flow.Rule) {
	ports := map[fabric.NetworkID][]fabric.Port{}
	for _, i := range p.local[node] {
		network := p.Fabric.Endpoints[i].Network
		ports[network] = append(ports[network], p.Port(i))
	}
	for _, network := range p.networks[node] {
		rules = append(rules, rule(flow.TableFlood, 100, flow.All(inNetwork(network)), outputs(ports[network])...))
	}
	return rules
}
