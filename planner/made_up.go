package planner

import (
	"encoding/json"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/store"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

const (
	// madeUpPrefix, before an endpoint's name, is the key in [store.Root] of its [madeUp].
	madeUpPrefix = "made_up/"
	// mostAddressClaims wait for one generation. Agents repeat those that find no room.
	mostAddressClaims = 1024
	madeUpVersion     = 1
)

// madeUp has the addresses that one endpoint's guest was the first to use. They are void once it has another network.
type madeUp struct {
	Version   int          `json:"version"`
	Network   string       `json:"network"`
	Addresses []netip.Addr `json:"addresses"`
}

// addressClaim asks for a made-up address, or gives one back.
type addressClaim struct {
	node, endpoint string
	addr           netip.Addr
	released       bool
}

func (s endpointStatus) madeUpBy(f *fabric.Fabric, e *fabric.Endpoint) []netip.Addr {
	if own := s.madeUp[e.Name]; own.Network == f.Networks[e.Network].Name {
		return own.Addresses
	}
	return nil
}

// withMadeUp is [endpointStatus.withUp] for made-up addresses. It also returns the indexes of the endpoints whose
// addresses have changed.
func (s endpointStatus) withMadeUp(a *applied, claims []addressClaim, change *store.Change) (_ endpointStatus, concerned []int) {
	f := a.Fabric
	set := func(index int, addrs []netip.Addr) {
		if concerned == nil {
			s.madeUp = s.ofEndpointsIn(f, change)
		}
		e := &f.Endpoints[index]
		concerned = append(concerned, index)
		var value []byte
		delete(s.madeUp, e.Name)
		if len(addrs) > 0 {
			s.madeUp[e.Name] = madeUp{Version: madeUpVersion, Network: f.Networks[e.Network].Name, Addresses: addrs}
			value, _ = json.Marshal(s.madeUp[e.Name]) // plain data
		}
		change.Put(store.Root, madeUpPrefix+e.Name, value)
	}
	take := func(index int, addr netip.Addr) {
		kept := slices.Clone(s.madeUpBy(f, &f.Endpoints[index]))
		set(index, slices.DeleteFunc(kept, func(other netip.Addr) bool { return other == addr }))
	}
	for _, claim := range claims {
		e := a.localEndpoint(claim.node, claim.endpoint)
		if e == nil {
			continue
		}
		members := a.hosts.Members(e.Network)
		index := members[slices.IndexFunc(members, func(i int) bool { return &f.Endpoints[i] == e })]
		owner := level0.None
		for _, i := range members {
			if slices.Contains(s.madeUpBy(f, &f.Endpoints[i]), claim.addr) {
				owner = i
			}
		}
		if claim.released && owner == index {
			take(index, claim.addr)
		}
		// An endpoint that is down cannot defend its addresses.
		isFree := owner == level0.None || owner != index && !s.in(a).IsUp(&f.Endpoints[owner])
		if claim.released || !isFree || !a.hosts.MayMakeUp(e, claim.addr) {
			continue
		}
		// Those that the fabric has since ruled out take no room.
		kept := slices.DeleteFunc(slices.Clone(s.madeUpBy(f, e)), func(addr netip.Addr) bool { return !a.hosts.MayMakeUp(e, addr) })
		if len(kept) >= level0.MaxMadeUp {
			continue
		}
		if owner != level0.None {
			take(owner, claim.addr)
		}
		set(index, append(kept, claim.addr))
	}
	return s, concerned
}

// ofEndpointsIn returns a copy of the made-up addresses without those of the endpoints that have left a fabric.
func (s endpointStatus) ofEndpointsIn(f *fabric.Fabric, change *store.Change) map[string]madeUp {
	kept := make(map[string]madeUp, len(s.madeUp))
	for i := range f.Endpoints {
		if e := &f.Endpoints[i]; s.madeUpBy(f, e) != nil {
			kept[e.Name] = s.madeUp[e.Name]
		}
	}
	for name := range maps.Keys(s.madeUp) {
		if _, stays := kept[name]; !stays {
			change.Put(store.Root, madeUpPrefix+name, nil)
		}
	}
	return kept
}

// decodeMadeUp leaves out what a later version has stored, as guests claim their addresses again.
func decodeMadeUp(root map[string][]byte) (all map[string]madeUp, err error) {
	all = map[string]madeUp{}
	for key, stored := range root {
		name, isMadeUp := strings.CutPrefix(key, madeUpPrefix)
		if !isMadeUp {
			continue
		}
		var own madeUp
		err = errors.Join(err, decode(stored, &own))
		if own.Version == madeUpVersion {
			all[name] = own
		}
	}
	return all, err
}
