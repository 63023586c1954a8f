package planner

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

// news is how generations differ on one node.
type news struct {
	delta rpc.Delta
	// ports is nil if they are the same.
	ports []flow.Port
	// whole is set if, after the delta, anything may have changed.
	whole bool
	// unhurried is set if it is of no use before an endpoint's port is up. It waits a little, to go with the news of that.
	unhurried bool
}

// then uses both up.
func (n news) then(next news) news {
	if n.whole {
		return n
	}
	if n.delta, n.whole = n.delta.Then(next.delta), next.whole; next.ports != nil {
		n.ports = next.ports
	}
	return n
}

// news returns how the edit changes each node that it concerns, or nil for all.
func (e edit) news(old, next *generation) map[fabric.NodeID]news {
	if next.applied.rollout != nil {
		return nil
	}
	changed := map[fabric.NodeID]news{}
	// These make rules that several endpoints share.
	shared := next.applied.options.GetSpread()
	var ends, nodes []fabric.NodeID
	var networks []fabric.NetworkID
	for g, endpoint := range map[*generation]*fabric.Endpoint{old: e.before, next: e.after} {
		if endpoint != nil {
			shared = shared || len(endpoint.Virtual) > 0
			ends, nodes, networks = append(ends, endpoint.Node), append(nodes, g.applied.hosts.NodesOf(endpoint.Network)...), append(networks, endpoint.Network)
		}
	}
	slices.Sort(ends)
	slices.Sort(nodes)
	ends, nodes = slices.Compact(ends), slices.Compact(nodes)
	for _, node := range nodes {
		if shared {
			changed[node] = news{whole: true}
			continue
		}
		var before, after flow.Pipeline
		others := ends
		if slices.Contains(ends, node) {
			before, after, others = old.within(node, networks), next.within(node, networks), nodes
		} else {
			before.Rules, after.Rules = old.peerRules(node, e.before, e.index), next.peerRules(node, e.after, e.index)
		}
		for _, other := range others {
			switch was, is := old.applied.hosts.ShareNetwork(node, other), next.applied.hosts.ShareNetwork(node, other); {
			case was && !is:
				before.Paths = append(before.Paths, old.applied.hosts.PathsTo(node, other)...)
			case is && !was:
				after.Paths = append(after.Paths, next.applied.hosts.PathsTo(node, other)...)
			}
		}
		changed[node] = news{delta: rpc.Diff(before, after), ports: after.Ports, unhurried: e.before == nil && after.Ports == nil}
	}
	return changed
}

// within returns a node's ports, and its rules but for those about other networks than some.
func (g *generation) within(node fabric.NodeID, networks []fabric.NetworkID) flow.Pipeline {
	a := *g.applied
	a.hosts = a.hosts.Within(node, networks)
	part, _ := a.own(a.name(node), g.sightings)
	return part
}

// peerRules returns what a node holds for an endpoint of another, which may be nil.
func (g *generation) peerRules(node fabric.NodeID, endpoint *fabric.Endpoint, index int) []flow.Rule {
	if endpoint == nil || !g.applied.hosts.InNetwork(node, endpoint.Network) {
		return nil
	}
	return g.applied.hosts.PeerRules(node, index, g.in(g.applied.Fabric).IsUp(endpoint))
}

// seeing returns the generation after some reports and claims, what to store of it, and the nodes' news.
func (g *generation) seeing(up map[string][]string, claims map[virtual]string) (_ *generation, change store.Change, changed map[fabric.NodeID]news) {
	a, next := g.applied, &generation{g.number + 1, g.applied, sightings{up: map[string][]string{}, claimants: map[virtual]string{}}}
	maps.Copy(next.up, g.up)
	maps.Copy(next.claimants, g.claimants)
	var nodes []fabric.NodeID
	for name, endpoints := range up {
		if id, known := a.node(name); known && !slices.Equal(g.up[name], endpoints) {
			next.up[name], nodes = endpoints, append(nodes, id)
			value, _ := json.Marshal(endpoints) // strings
			change.Put(store.Up, name, value)
		}
	}
	changed = map[fabric.NodeID]news{}
	resend := func(network fabric.NetworkID) {
		for _, node := range a.hosts.NodesOf(network) {
			changed[node] = news{whole: true}
		}
	}
	for v, claimant := range claims {
		// An apply may have taken the network away since.
		if network := slices.IndexFunc(a.Fabric.Networks, func(n fabric.Network) bool { return n.Name == v.network }); network >= 0 && g.claimants[v] != claimant {
			next.claimants[v] = claimant
			resend(fabric.NetworkID(network))
			change.Put(store.Root, keyClaims, encodeClaims(next.claimants))
		}
	}
	if a != nil && a.rollout != nil {
		return next, change, nil
	}
	for _, node := range nodes {
		wasUp, isUp := g.in(a.Fabric).IsUp, next.in(a.Fabric).IsUp
		for _, i := range a.hosts.Local(node) {
			switch e := &a.Fabric.Endpoints[i]; {
			case wasUp(e) == isUp(e):
			case len(e.Virtual) > 0:
				resend(e.Network)
			default:
				for _, peer := range a.hosts.NodesOf(e.Network) {
					before, after := flow.Pipeline{Rules: a.hosts.AnswerRules(peer, i)}, flow.Pipeline{}
					if isUp(e) {
						before, after = after, before
					}
					changed[peer] = changed[peer].then(news{delta: rpc.Diff(before, after)})
				}
			}
		}
	}
	return next, change, changed
}
