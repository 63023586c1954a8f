package agent

import (
	"maps"
	"slices"
	"sync"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// Each move of a MAC costs the node an installation. An endpoint may take one over so often.
const movesPerSecond, moveBurst = 2, 5

// sharedMACs learns from their floods which of the endpoints that list a MAC has used it last.
type sharedMACs struct {
	changed chan struct{}

	// mu guards the fields below.
	mu sync.Mutex
	// macs is by alias, and users has the alias that was last heard for each.
	macs  map[fabric.MAC]sharedMAC
	users map[sharedMAC]fabric.MAC
	// restored are the users of an earlier process, until there is a pipeline.
	restored []fabric.MAC
}

type sharedMAC struct {
	network uint32
	mac     fabric.MAC
}

func newSharedMACs(changed chan struct{}, users []fabric.MAC) *sharedMACs {
	return &sharedMACs{changed: changed, restored: users}
}

// follow returns the aliases to listen for.
func (s *sharedMACs) follow(pipeline *flow.Pipeline) []fabric.MAC {
	macs, listers := map[fabric.MAC]sharedMAC{}, map[sharedMAC]int{}
	for _, owner := range pipeline.Owners {
		if owner.MAC != 0 {
			macs[owner.Alias] = sharedMAC{network: owner.Network, mac: owner.MAC}
			listers[macs[owner.Alias]]++
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	users := map[sharedMAC]fabric.MAC{}
	for _, alias := range slices.AppendSeq(s.restored, maps.Values(s.users)) {
		if mac, listed := macs[alias]; listed {
			users[mac] = alias
		}
	}
	maps.DeleteFunc(macs, func(_ fabric.MAC, mac sharedMAC) bool { return listers[mac] == 1 })
	s.macs, s.users, s.restored = macs, users, nil
	return slices.Collect(maps.Keys(macs))
}

func (s *sharedMACs) reader(source heldSource) func([]byte) {
	moves := rate.NewLimiter(movesPerSecond, moveBurst)
	return func([]byte) {
		s.mu.Lock()
		defer s.mu.Unlock()
		mac, listed := s.macs[source.mac]
		if listed && s.users[mac] != source.mac && moves.Allow() {
			s.users[mac] = source.mac
			signal(s.changed)
		}
	}
}

// inUse returns the users' aliases, in order.
func (s *sharedMACs) inUse() []fabric.MAC {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Values(s.users))
}

// routeByAliases has the MACs of some aliases lead where those do. It changes the rules in place.
func routeByAliases(pipeline *flow.Pipeline, aliases []fabric.MAC) {
	if len(aliases) == 0 {
		return
	}
	routes := map[sharedMAC]*flow.Rule{}
	for i, rule := range pipeline.Rules {
		network, _ := rule.Match.Find(flow.Network)
		dst, _ := rule.Match.Find(flow.EthDst)
		if rule.Table == flow.TableRoute && dst.Exact() {
			routes[sharedMAC{network: uint32(network.Value.Lo), mac: fabric.MAC(dst.Value.Lo)}] = &pipeline.Rules[i]
		}
	}
	for _, owner := range pipeline.Owners {
		shared, own := routes[sharedMAC{network: owner.Network, mac: owner.MAC}], routes[sharedMAC{network: owner.Network, mac: owner.Alias}]
		if shared != nil && own != nil && slices.Contains(aliases, owner.Alias) {
			shared.Actions, shared.NextHops = own.Actions, own.NextHops
		}
	}
}
