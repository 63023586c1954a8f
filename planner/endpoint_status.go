package planner

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// statusBatch is how many nodes' reports go into one generation, so that thousands at once hold up nothing else for long.
const statusBatch = 32

// endpointStatus is what agents have seen of endpoints. Only an endpoint's own node speaks for it.
type endpointStatus struct {
	// up has, by node and in order, the endpoints whose ports are up. No one is told the label of another.
	up map[string][]string
	// claimants has the endpoint that last announced each virtual address.
	claimants map[virtual]string
	// madeUp is by endpoint.
	madeUp map[string]madeUp
	// underlays is what they have seen of their hosts' own addresses.
	underlays underlays
	// allUp is for showing rules as they would be.
	allUp bool
	// relabelling is set only on the way to a node's pipeline. See [level0.Status].
	relabelling bool
}

type virtual struct {
	network string
	addr    netip.Addr
}

func (s endpointStatus) in(a *applied) level0.Status {
	f := a.Fabric
	status := level0.Status{
		Relabelling: s.relabelling,
		IsUp: func(e *fabric.Endpoint) bool {
			_, up := slices.BinarySearch(s.up[f.Nodes[e.Node].Name], e.Name)
			return up || s.allUp
		},
		MadeUp: func(e *fabric.Endpoint) []netip.Addr { return s.madeUpBy(f, e) },
		Claimant: func(network string, addr netip.Addr) string {
			return s.claimants[virtual{network: network, addr: addr}]
		},
	}
	if len(a.partition.severed) > 0 && !s.allUp {
		status.Reaches = a.partition.joins
	}
	return status
}

// listedStatus is the status as users are shown it: the endpoints of a node that is cut off, and has no agent, are down.
func (s *server) listedStatus(g *generation) level0.Status {
	a, dead := g.applied, map[fabric.NodeID]bool{}
	for node := range fabric.NodeID(len(a.partition.parts)) {
		dead[node] = a.partition.cutsOff(node) && s.IsAway(a.name(node))
	}
	status := g.in(a)
	portIsUp := status.IsUp
	status.IsUp = func(e *fabric.Endpoint) bool { return portIsUp(e) && !dead[e.Node] }
	return status
}

// withUp returns the status in which some nodes have other endpoints up, and adds the difference to a change. It
// leaves out those that a fabric does not have on that node, so one that comes back later is not taken to be up.
func (s endpointStatus) withUp(a *applied, up map[string][]string, change *store.Change) endpointStatus {
	shared := true
	for node, reported := range up {
		names := slices.Concat(a.localAmong(node, reported), a.leading().localAmong(node, reported))
		slices.Sort(names)
		names = slices.Compact(names)
		if slices.Equal(s.up[node], names) {
			continue
		}
		if shared {
			s.up, shared = clone(s.up), false
		}
		var value []byte
		delete(s.up, node)
		if len(names) > 0 {
			s.up[node] = names
			value, _ = json.Marshal(names) // strings
		}
		change.Put(store.Up, node, value)
	}
	return s
}

// clone never returns nil.
func clone[K comparable, V string | []string](m map[K]V) map[K]V {
	if m == nil {
		return map[K]V{}
	}
	return maps.Clone(m)
}

// localAmong returns those of some names, which are in order, that are endpoints of a node. The fabric may be nil.
func (a *applied) localAmong(node string, names []string) (local []string) {
	id, known := a.node(node)
	if !known {
		return nil
	}
	for _, i := range a.hosts.Local(id) {
		if _, named := slices.BinarySearch(names, a.Fabric.Endpoints[i].Name); named {
			local = append(local, a.Fabric.Endpoints[i].Name)
		}
	}
	return local
}

// withClaims is [endpointStatus.withUp] for virtual addresses.
func (s endpointStatus) withClaims(a *applied, claims map[virtual]string, change *store.Change) endpointStatus {
	shared := true
	for v, claimant := range claims {
		// An apply may have taken the address away since.
		if s.claimants[v] == claimant || len(a.listersOf(v)) == 0 {
			continue
		}
		if shared {
			s.claimants, shared = clone(s.claimants), false
		}
		s.claimants[v] = claimant
	}
	if !shared {
		change.Put(store.Root, keyClaims, encodeClaims(s.claimants))
	}
	return s
}

// listersOf returns the indexes of the endpoints that may claim an address.
func (a *applied) listersOf(v virtual) []int {
	network := slices.IndexFunc(a.Fabric.Networks, func(n fabric.Network) bool { return n.Name == v.network })
	if network < 0 {
		return nil
	}
	members := slices.Clone(a.hosts.Members(fabric.NetworkID(network)))
	return slices.DeleteFunc(members, func(i int) bool { return !slices.Contains(a.Fabric.Endpoints[i].Virtual, v.addr) })
}

// noteClaim takes a claim only from its endpoint's node. An address that the endpoint does not list is a made-up one.
func (s *server) noteClaim(node string, claim *api.Claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.current.applied.leading()
	addr, _ := netip.AddrFromSlice(claim.GetAddress())
	e := a.localEndpoint(node, claim.GetEndpoint())
	if e == nil {
		return
	}
	if !slices.Contains(e.Virtual, addr) {
		if addr.Is6() && len(s.addressClaims) < mostAddressClaims {
			s.addressClaims = append(s.addressClaims, addressClaim{node: node, endpoint: e.Name, addr: addr, released: claim.GetReleased()})
			s.statusChanged.Raise()
		}
		return
	}
	// Claims that have waited for a planner come in any order.
	v := virtual{network: a.Fabric.Networks[e.Network].Name, addr: addr}
	at := time.Now().Add(-time.Duration(claim.GetAgeMs()) * time.Millisecond)
	if !at.Before(s.claimedAt[v]) {
		s.claims[v], s.claimedAt[v] = e.Name, at
		s.statusChanged.Raise()
	}
}

// commitStatus makes a generation of what agents have said since the last.
func (s *server) commitStatus() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	old, claims, up := s.current, maps.Clone(s.claims), map[string][]string{}
	addressClaims := slices.Clone(s.addressClaims)
	for node, endpoints := range s.pendingUp {
		if len(up) == statusBatch {
			s.statusChanged.Raise()
			break
		}
		up[node] = endpoints
	}
	s.mu.Unlock()

	var change store.Change
	next := &generation{number: old.number + 1, applied: old.applied}
	next.endpointStatus = old.withUp(old.applied, up, &change).withClaims(old.applied.leading(), claims, &change)
	var makers []int
	if len(addressClaims) > 0 {
		next.endpointStatus, makers = next.withMadeUp(old.applied.leading(), addressClaims, &change)
	}
	if change.Set != nil {
		if err := s.save(next, change); err != nil {
			return err
		}
		concerned, risen := next.statusChanges(old, up, makers)
		s.publish(next, statusDeltas(old, next, concerned), risen)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.addressClaims = slices.Delete(s.addressClaims, 0, len(addressClaims))
	maps.DeleteFunc(s.claims, func(v virtual, claimant string) bool { return claims[v] == claimant })
	for node, endpoints := range up {
		if slices.Equal(s.pendingUp[node], endpoints) {
			delete(s.pendingUp, node)
		}
	}
	return nil
}

// statusChanges returns the indexes of the leading fabric's endpoints that some reports have concerned, with some others,
// and the names of those that have come up.
func (g *generation) statusChanges(old *generation, up map[string][]string, others []int) (concerned []int, risen []string) {
	concerned = others
	a, wasUp, isUp := g.applied.leading(), old.state().Status.IsUp, g.state().Status.IsUp
	for name := range up {
		node, known := a.node(name)
		if !known {
			continue
		}
		for _, i := range a.hosts.Local(node) {
			e := &a.Fabric.Endpoints[i]
			if wasUp(e) != isUp(e) {
				concerned = append(concerned, i)
			}
			if isUp(e) && !wasUp(e) {
				risen = append(risen, e.Name)
			}
		}
	}
	slices.Sort(concerned)
	return slices.Compact(concerned), risen
}
