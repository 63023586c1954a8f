package planner

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

const (
	// underlayPrefix, before a host's name, a colon and an interface, is the key in [store.Root] of a [storedUnderlay].
	underlayPrefix  = "underlay/"
	underlayVersion = 1
	// mostUnderlays bounds what one agent can have the planner keep.
	mostUnderlays = 256
)

// hostInterface is a host's end of a cable to a vxlan switch.
type hostInterface struct{ node, name string }

func (h hostInterface) key() string { return underlayPrefix + h.node + ":" + h.name }

// underlays has the addresses of such interfaces. They are not in the fabric's file: each host's agent tells its own.
type underlays map[hostInterface]netip.Addr

type storedUnderlay struct {
	Version int        `json:"version"`
	Address netip.Addr `json:"address"`
}

// decodeUnderlays leaves out what a later version has stored, as agents tell their addresses again.
func decodeUnderlays(root map[string][]byte) (all underlays, err error) {
	all = underlays{}
	for key, value := range root {
		end, isUnderlay := strings.CutPrefix(key, underlayPrefix)
		if !isUnderlay {
			continue
		}
		var stored storedUnderlay
		err = errors.Join(err, decode(value, &stored))
		if node, name, _ := strings.Cut(end, ":"); stored.Version == underlayVersion {
			all[hostInterface{node: node, name: name}] = stored.Address
		}
	}
	return all, err
}

// addTo gives a pipeline's attachments their addresses.
func (u underlays) addTo(pipeline *flow.Pipeline) {
	for i, a := range pipeline.Attachments {
		pipeline.Attachments[i].Addr = u[hostInterface{node: a.Node, name: a.Interface}]
	}
}

// tunnelEnds returns the interfaces on each vxlan switch, of both fabrics of a rollout. The fabric may be nil.
func (a *applied) tunnelEnds() map[string][]hostInterface {
	ends, listed := map[string][]hostInterface{}, map[string]map[hostInterface]bool{}
	for _, each := range []*applied{a.leading(), a.trailing()} {
		if each == nil {
			continue
		}
		for id, node := range each.Fabric.Nodes {
			if node.Kind != fabric.VXLAN {
				continue
			}
			if listed[node.Name] == nil {
				listed[node.Name] = map[hostInterface]bool{}
			}
			for _, plug := range each.plugs[id] {
				if end := (hostInterface{node: each.name(plug.Far.Node), name: plug.Far.Interface}); !listed[node.Name][end] {
					listed[node.Name][end] = true
					ends[node.Name] = append(ends[node.Name], end)
				}
			}
		}
	}
	return ends
}

// told returns what the agents' reports say of an interface, or nil.
func told(reports map[string][]*api.Underlay, end hostInterface) (*api.Underlay, netip.Addr) {
	for _, under := range reports[end.node] {
		addr, _ := netip.AddrFromSlice(under.GetAddress())
		if under.GetInterface() == end.name && addr.IsGlobalUnicast() && !addr.Is4In6() {
			return under, addr
		}
	}
	return nil, netip.Addr{}
}

// following returns the addresses once agents have told theirs. An interface that no one speaks for keeps its own. Of
// two hosts on a switch that tell the same, the one that had it keeps it, and the other has none.
func (u underlays) following(ends map[string][]hostInterface, reports map[string][]*api.Underlay) underlays {
	next := underlays{}
	for _, members := range ends {
		wanted, owners := underlays{}, map[netip.Addr]string{}
		for _, end := range members {
			wanted[end] = u[end]
			if under, addr := told(reports, end); under != nil {
				wanted[end] = addr
			}
			if wanted[end] == u[end] {
				owners[u[end]] = end.node
			}
		}
		for _, end := range members {
			addr := wanted[end]
			if owner, taken := owners[addr]; addr.IsValid() && (!taken || owner == end.node) {
				next[end], owners[addr] = addr, end.node
			}
		}
	}
	return next
}

// storeAfter adds the difference to a change, and returns the interfaces that it concerns.
func (u underlays) storeAfter(before underlays, change *store.Change) map[hostInterface]bool {
	changed := map[hostInterface]bool{}
	for end := range before {
		if !u[end].IsValid() {
			changed[end] = true
			change.Put(store.Root, end.key(), nil)
		}
	}
	for end, addr := range u {
		if addr != before[end] {
			changed[end] = true
			value, _ := json.Marshal(storedUnderlay{Version: underlayVersion, Address: addr}) // plain data
			change.Put(store.Root, end.key(), value)
		}
	}
	return changed
}

func (s *server) noteUnderlaysLocked(node string, reported []*api.Underlay) {
	reported = reported[:min(len(reported), mostUnderlays)]
	if !slices.EqualFunc(reported, s.toldUnderlays[node], func(a, b *api.Underlay) bool { return proto.Equal(a, b) }) {
		s.toldUnderlays[node] = reported
		s.reviewUnderlaysLocked()
	}
}

func (s *server) reviewUnderlaysLocked() {
	s.underlayReviews++
	s.underlaysChanged.Raise()
}

// commitUnderlays makes a generation of the addresses that agents have told, and forgets those of hosts that have left.
func (s *server) commitUnderlays() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	next, reports, reviews := *s.current, maps.Clone(s.toldUnderlays), s.underlayReviews
	s.mu.Unlock()

	var change store.Change
	ends, before := next.applied.tunnelEnds(), next.underlays
	next.number++
	next.underlays = before.following(ends, reports)
	if changed := next.underlays.storeAfter(before, &change); len(changed) > 0 {
		if err := s.save(&next, change); err != nil {
			return err
		}
		deltas := map[string]nodeDelta{}
		for _, members := range ends {
			if slices.ContainsFunc(members, func(end hostInterface) bool { return changed[end] }) {
				for _, end := range members {
					deltas[end.node] = nodeDelta{whole: true}
				}
			}
		}
		s.publish(&next, deltas, nil)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.underlayReviews -= reviews
	s.changes.Notify()
	return nil
}

// underlayWarningsLocked says, by host, what no agent can tell by itself.
func (s *server) underlayWarningsLocked() map[string][]string {
	if len(s.toldUnderlays) == 0 {
		return nil
	}
	warnings, ends := map[string][]string{}, s.current.applied.tunnelEnds()
	for _, name := range slices.Sorted(maps.Keys(ends)) {
		owners, widest, most := map[netip.Addr]string{}, "", uint32(0)
		for _, end := range ends[name] {
			owners[s.current.underlays[end]] = end.node
			if under, _ := told(s.toldUnderlays, end); under.GetGuestMtu() > most {
				widest, most = end.node, under.GetGuestMtu()
			}
		}
		for _, end := range ends[name] {
			under, addr := told(s.toldUnderlays, end)
			if under == nil {
				continue
			}
			if owner, taken := owners[addr]; taken && owner != end.node {
				warnings[end.node] = append(warnings[end.node], fmt.Sprintf(
					"the address %s of %s is %s's, so no host sends to this one: give it an address of its own", addr, end.name, owner))
			}
			if under.GetGuestMtu() < most {
				warnings[end.node] = append(warnings[end.node], fmt.Sprintf(
					"the tunnel over %s leaves guests MTU %d, and %s's leaves %d: give all hosts on %s the same MTU", end.name, under.GetGuestMtu(), widest, most, name))
			}
		}
	}
	return warnings
}

// withWarnings returns a report, or a copy with more to warn of.
func withWarnings(report *api.Report, more []string) *api.Report {
	if report == nil || len(more) == 0 {
		return report
	}
	report = proto.CloneOf(report)
	report.Warning = strings.TrimSpace(report.GetWarning() + "\n" + strings.Join(more, "\n"))
	return report
}
