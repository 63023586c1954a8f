package level0

import (
	"cmp"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// feature is one thing that hosts do. Each has a file, and gives its rules and facts through the hooks that it
// sets. The hook says what a rule may depend on, and so when it is worked out again: see changes.go.
type feature struct {
	// arrival is for frames from other nodes, on any host, and on a switch with bare-metal endpoints. While labels
	// change, a node holds both plans' rules of this hook, but for those that drop.
	arrival func(b *builder)

	// These run on a node that has endpoints: once, for each of its networks, and for each of its endpoints.
	// They may not depend on other nodes' endpoints.
	node     func(b *builder)
	network  func(b *builder, network fabric.NetworkID)
	endpoint func(b *builder, index int, fact flow.Endpoint)

	// These run for each member of those networks: peer if the node can reach it, and memberUp if its port is up. They
	// may depend on no other endpoint. What several members have in common is a [share].
	peer     func(b *builder, to peer)
	memberUp func(b *builder, member peer)
}

// features is complete once the package is initialized.
var features []feature

func register(f feature) { features = append(features, f) }

// share is rules or facts that several members need, and that a node holds once. Its values must be comparable.
type share interface {
	// version is 0 if no member needs the share. Otherwise it changes whenever an endpoint changes what addTo gives.
	version(b *builder) uint64
	addTo(b *builder)
}

// versionIf is the version of a share that is always the same.
func versionIf(needed bool) uint64 {
	if needed {
		return 1
	}
	return 0
}

// builder collects what the features give for a node, or for some of its peers.
type builder struct {
	*Plan
	status Status
	// withPaths asks for the next-hop groups, which only a running node needs.
	withPaths bool
	// allowAll stands in for policies, as the verifier must find paths whatever those say of them.
	allowAll bool
	find     finder
	lists    map[fabric.NetworkID]*listing

	node fabric.NodeID
	out  flow.Pipeline
	// shares lists, in order, the keys of needs.
	shares []share
	needs  map[share]bool
}

func (p *Plan) newBuilder(node fabric.NodeID, status Status) *builder {
	return &builder{
		Plan: p, node: node, status: status,
		find: p.scheme.Finder(), lists: map[fabric.NetworkID]*listing{}, needs: map[share]bool{},
	}
}

// moveTo starts afresh on another node. It reuses the arrays of the rules and neighbours so far.
func (b *builder) moveTo(node fabric.NodeID) {
	b.node = node
	b.out = flow.Pipeline{Rules: b.out.Rules[:0], Neighbours: b.out.Neighbours[:0]}
	b.shares = b.shares[:0]
	clear(b.needs)
}

// part returns what has been added, in arrays without spare room. The planner may hold several for each of thousands of agents.
func (b *builder) part() flow.Pipeline {
	part := b.out
	part.Rules = append([]flow.Rule(nil), part.Rules...)
	part.Neighbours = append([]flow.Neighbour(nil), part.Neighbours...)
	return part
}

func (b *builder) addRule(r flow.Rule) { b.out.Rules = append(b.out.Rules, r) }

func (b *builder) add(table flow.Table, priority uint16, match flow.Match, actions ...flow.Action) {
	b.addRule(rule(table, priority, match, actions...))
}

// addMiss adds the rule that a table declares for frames that match no other.
func (b *builder) addMiss(table flow.Table) {
	if miss, declared := table.MissRule(); declared {
		b.addRule(miss)
	}
}

// share notes that the member at hand needs something that others may too.
func (b *builder) share(s share) {
	if !b.needs[s] {
		b.needs[s] = true
		b.shares = append(b.shares, s)
	}
}

// byFlow reports whether a node that has endpoints routes each flow by itself.
func (b *builder) byFlow() bool { return b.source(b.find, b.local[b.node][0]) != 0 }

func (b *builder) addArrivals() {
	if b.IsSwitch(b.node) && len(b.local[b.node]) == 0 {
		return
	}
	for _, f := range features {
		if f.arrival != nil {
			f.arrival(b)
		}
	}
}

// addOwn adds the node's ports, and the rules that depend on no other node's endpoints. Of those for an endpoint or
// a network, it adds only the ones asked for.
func (b *builder) addOwn(endpoints []int, networks []fabric.NetworkID) {
	b.out.TableSize = b.Fabric.Nodes[b.node].TableSize
	b.out.Rules = append(b.out.Rules, b.Table(b.node)...)
	b.addArrivals()
	if len(endpoints) > 0 {
		b.addLocal(endpoints, networks)
	}
	b.addPorts()
}

// fact describes one of the node's endpoints.
func (b *builder) fact(index int) flow.Endpoint {
	e := &b.Fabric.Endpoints[index]
	return flow.Endpoint{
		Port: b.Port(index), Network: networkNumber(e.Network), MAC: e.MAC, Source: b.source(b.find, index),
		Addresses: addresses(e), Virtual: e.Virtual, Snooped: b.routesGroups(),
		MACs: e.MACs, Open: b.open[e.Network], Next: b.afterAdmit(e.Network),
	}
}

func (b *builder) addLocal(endpoints []int, networks []fabric.NetworkID) {
	for _, i := range endpoints {
		fact := b.fact(i)
		b.out.Endpoints = append(b.out.Endpoints, fact)
		for _, f := range features {
			if f.endpoint != nil {
				f.endpoint(b, i, fact)
			}
		}
	}
	for _, f := range features {
		if f.node != nil {
			f.node(b)
		}
		for i := 0; f.network != nil && i < len(networks); i++ {
			f.network(b, networks[i])
		}
	}
}

// addPorts includes the agent's if some rule so far sends there, and the facts about the ports' segments.
func (b *builder) addPorts() {
	for _, plug := range b.allPlugs[b.node] {
		b.out.Ports = append(b.out.Ports, flow.Port{
			Number: plug.Near.Port, Interface: plug.Near.Interface,
			Link: b.LinkID(plug.Arc / 2), FarNode: b.Fabric.Nodes[plug.Far.Node].Name, FarInterface: plug.Far.Interface,
			FarKind: b.Fabric.Nodes[plug.Far.Node].Kind, Tunnel: b.Fabric.Nodes[plug.Far.Node].EffectiveTunnel(),
		})
	}
	for _, i := range b.local[b.node] {
		e := &b.Fabric.Endpoints[i]
		b.out.Ports = append(b.out.Ports, flow.Port{Number: b.Port(i), Interface: e.Interface, Endpoint: e.Name, IfaceID: cmp.Or(e.IfaceID, e.Name), BroadcastLimit: e.BroadcastLimit})
	}
	if slices.ContainsFunc(b.out.Rules, func(r flow.Rule) bool { return slices.Contains(r.Actions, flow.Output(flow.AgentPort)) }) {
		b.out.Ports = append(b.out.Ports, flow.Port{Number: flow.AgentPort, Interface: "tf-new"})
	}
	if b.Fabric.Nodes[b.node].HasAgent() {
		b.addAttachments()
		b.addStations()
	}
}

// addMember adds all that the node holds for a member of one of its networks, but only notes the shares.
func (b *builder) addMember(index int) {
	member := b.held(b.peer(b.find, b.node, index))
	b.addWhileUp(member)
	for _, f := range features {
		if f.peer != nil && member.isReachable() {
			f.peer(b, member)
		}
	}
}

// addWhileUp adds the part of that which depends on the member's status.
func (b *builder) addWhileUp(member peer) {
	if !b.status.isUpFor(b.node, member.Endpoint) {
		return
	}
	for _, f := range features {
		if f.memberUp != nil {
			f.memberUp(b, member)
		}
	}
}

// addNetworks adds all that the node holds, but for its other networks and the shares.
func (b *builder) addNetworks(networks []fabric.NetworkID) {
	b.addOwn(b.local[b.node], networks)
	for _, network := range networks {
		for _, i := range b.members[network] {
			b.addMember(i)
		}
	}
}

func (b *builder) addShares() {
	for _, s := range b.shares {
		s.addTo(b)
	}
}

// build returns all that the node holds.
func (b *builder) build() flow.Pipeline {
	b.addNetworks(b.networks[b.node])
	b.addShares()
	return b.out
}
