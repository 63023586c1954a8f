package planner

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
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
