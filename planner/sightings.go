package planner

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// sightedNodes is how many nodes' reports go into one generation, so that thousands at once hold up nothing else for long.
const sightedNodes = 32

// sightings are what agents have seen of endpoints. Only an endpoint's own node speaks for it.
type sightings struct {
	// up has, by node and in order, the endpoints whose ports are up. No one is told the label of another.
	up map[string][]string
	// claimants has the endpoint that last announced each virtual address.
	claimants map[virtual]string
	// allUp is for showing rules as they would be.
	allUp bool
}

type virtual struct {
	network string
	addr    netip.Addr
}

func (s sightings) in(f *fabric.Fabric) level0.Status {
	return level0.Status{
		IsUp: func(e *fabric.Endpoint) bool {
			_, up := slices.BinarySearch(s.up[f.Nodes[e.Node].Name], e.Name)
			return up || s.allUp
		},
		Claimant: func(network string, addr netip.Addr) string { return s.claimants[virtual{network, addr}] },
	}
}

// noteClaim takes a claim only from the node of an endpoint that lists the address.
func (s *server) noteClaim(node string, claim *api.Claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.current.applied
	id, known := a.node(node)
	if !known {
		return
	}
	addr, _ := netip.AddrFromSlice(claim.GetAddress())
	for _, i := range a.hosts.Local(id) {
		if e := &a.Fabric.Endpoints[i]; e.Name == claim.GetEndpoint() && slices.Contains(e.Virtual, addr) {
			// Claims that have waited for a planner come in any order.
			v, at := virtual{a.Fabric.Networks[e.Network].Name, addr}, time.Now().Add(-time.Duration(claim.GetAgeMs())*time.Millisecond)
			if !at.Before(s.claimedAt[v]) {
				s.claims[v], s.claimedAt[v] = e.Name, at
				signal(s.portsChanged)
			}
		}
	}
}

// commitSightings makes a generation of what agents have said since the last.
func (s *server) commitSightings() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	old, claims, up := s.current, maps.Clone(s.claims), map[string][]string{}
	for node, endpoints := range s.unseen {
		if len(up) == sightedNodes {
			signal(s.portsChanged)
			break
		}
		up[node] = endpoints
	}
	s.mu.Unlock()

	if next, change, changed := old.seeing(up, claims); change.Set != nil {
		if err := s.save(next, change); err != nil {
			return err
		}
		s.publish(next, changed)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.claims, func(v virtual, claimant string) bool { return claims[v] == claimant })
	for node, endpoints := range up {
		if slices.Equal(s.unseen[node], endpoints) {
			delete(s.unseen, node)
		}
	}
	return nil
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
