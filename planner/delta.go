package planner

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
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
	n.delta = n.delta.Then(next.delta)
	n.whole = next.whole
	if next.ports != nil {
		n.ports = next.ports
	}
	return n
}

// state is the generation as level 0 sees it. It must have a fabric.
func (g *generation) state() level0.State {
	return level0.State{Plan: g.applied.hosts, Status: g.in(g.applied.Fabric)}
}

// news returns how the edit changes each node that it concerns, or nil for all.
func (e edit) news(old, next *generation) map[fabric.NodeID]news {
	if next.applied.rollout != nil {
		return nil
	}
	was, is := e.index, e.index
	if e.before == nil {
		was = level0.None
	}
	if e.after == nil {
		is = level0.None
	}
	changed := map[fabric.NodeID]news{}
	for node, part := range level0.Edited(old.state(), next.state(), was, is) {
		hostsIt := part.After.Ports != nil
		if hostsIt {
			old.applied.adapt(node, &part.Before)
			next.applied.adapt(node, &part.After)
		}
		changed[node] = news{delta: rpc.Diff(part.Before, part.After), ports: part.After.Ports, unhurried: e.before == nil && !hostsIt}
	}
	return changed
}

// seeing returns the generation after some reports and claims, what to store of it, and the nodes' news.
func (g *generation) seeing(up map[string][]string, claims map[virtual]string) (_ *generation, change store.Change, changed map[fabric.NodeID]news) {
	a, next := g.applied, &generation{g.number + 1, g.applied, sightings{up: map[string][]string{}, claimants: map[virtual]string{}}}
	maps.Copy(next.up, g.up)
	maps.Copy(next.claimants, g.claimants)
	if a == nil {
		return next, change, nil
	}
	before, after := g.in(a.Fabric), next.in(a.Fabric)
	var concerned []int
	for name, endpoints := range up {
		id, known := a.node(name)
		if !known || slices.Equal(g.up[name], endpoints) {
			continue
		}
		next.up[name] = endpoints
		value, _ := json.Marshal(endpoints) // strings
		change.Put(store.Up, name, value)
		for _, i := range a.hosts.Local(id) {
			if e := &a.Fabric.Endpoints[i]; before.IsUp(e) != after.IsUp(e) {
				concerned = append(concerned, i)
			}
		}
	}
	for v, claimant := range claims {
		// An apply may have taken the network away since.
		network := slices.IndexFunc(a.Fabric.Networks, func(n fabric.Network) bool { return n.Name == v.network })
		if network < 0 || g.claimants[v] == claimant {
			continue
		}
		next.claimants[v] = claimant
		change.Put(store.Root, keyClaims, encodeClaims(next.claimants))
		for _, i := range a.hosts.Members(fabric.NetworkID(network)) {
			if slices.Contains(a.Fabric.Endpoints[i].Virtual, v.addr) {
				concerned = append(concerned, i)
			}
		}
	}
	if a.rollout != nil {
		return next, change, nil
	}
	slices.Sort(concerned)
	changed = map[fabric.NodeID]news{}
	for node, part := range level0.Restated(a.hosts, before, after, slices.Compact(concerned)) {
		changed[node] = news{delta: rpc.Diff(part.Before, part.After)}
	}
	return next, change, changed
}
