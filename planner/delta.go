package planner

import (
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// nodeDelta is how generations differ on one node.
type nodeDelta struct {
	rules rpc.Delta
	// ports is nil if they are the same.
	ports []flow.Port
	// whole is set if, after the rules, anything may have changed.
	whole bool
	// unhurried is set if it is of no use before an endpoint's port is up. It waits a little, to go with the delta of that.
	unhurried bool
}

// then uses both up.
func (d nodeDelta) then(next nodeDelta) nodeDelta {
	if d.whole {
		return d
	}
	d.rules = d.rules.Then(next.rules)
	d.whole = next.whole
	if next.ports != nil {
		d.ports = next.ports
	}
	return d
}

// state is the generation's leading fabric as level 0 sees it. What a node carries of the trailing one depends only on
// its own endpoints.
func (g *generation) state() level0.State {
	leading := g.applied.leading()
	status := g.in(leading)
	status.Relabelling = g.applied.change != nil
	return level0.State{Plan: leading.hosts, Status: status}
}

// deltas returns how the amendment changes each node that it concerns.
func (m amendment) deltas(old, next *generation) map[string]nodeDelta {
	deltas := map[string]nodeDelta{}
	if e := m.leading; e != nil {
		before, after := old.applied.leading(), next.applied.leading()
		was, is := e.indexes()
		for node, part := range level0.Edited(old.state(), next.state(), was, is) {
			hostsIt := part.After.Ports != nil
			if hostsIt {
				before.adapt(node, &part.Before)
				after.adapt(node, &part.After)
			}
			deltas[after.name(node)] = nodeDelta{rules: rpc.Diff(part.Before, part.After), ports: part.After.Ports, unhurried: e.before == nil && !hostsIt}
		}
	}
	if next.applied.change != nil {
		for _, node := range m.hosts() {
			deltas[node] = nodeDelta{whole: true}
		}
	}
	return deltas
}

// statusDeltas returns how the status of some endpoints of the leading fabric changes each node that it concerns.
func statusDeltas(old, next *generation, endpoints []int) map[string]nodeDelta {
	deltas, leading := map[string]nodeDelta{}, next.applied.leading()
	for node, part := range level0.Restated(leading.hosts, old.state().Status, next.state().Status, endpoints) {
		deltas[leading.name(node)] = nodeDelta{rules: rpc.Diff(part.Before, part.After)}
	}
	return deltas
}

// reachDeltas returns how it changes each node that some hosts have been cut off, or are back.
func reachDeltas(old, next *generation, hosts []fabric.NodeID) map[string]nodeDelta {
	var endpoints []int
	for _, host := range hosts {
		endpoints = append(endpoints, next.applied.hosts.Local(host)...)
	}
	deltas := statusDeltas(old, next, endpoints)
	for _, host := range hosts {
		deltas[next.applied.name(host)] = nodeDelta{whole: true}
	}
	return deltas
}
