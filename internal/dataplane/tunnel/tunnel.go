// Package tunnel keeps the kernel's VXLAN devices that are behind a host's cables to vxlan switches, in the network
// namespace of the calling thread. Each has a static forwarding database, which follows from a pipeline's facts, and a filter
// that admits only the fabric's hosts. All of it outlasts the process. The underlay's interface is only ever read.
package tunnel

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/guard"
)

// Set is the tunnels of one node. The zero value does nothing until a pipeline has one.
type Set struct {
	guard guard.Guard
	// pipeline is the last that was prepared for, and tunnels are its own, by VNI.
	pipeline *flow.Pipeline
	tunnels  map[uint32]*tunnel
	filters  map[guard.Tunnel]bool
	// leftovers is set while there may be devices or filters besides those.
	leftovers bool
}

// NewSet takes over what an earlier process has left, once it is given a pipeline.
func NewSet(g guard.Guard) *Set { return &Set{guard: g, leftovers: true} }

type tunnel struct {
	// ports has more than one while a rollout moves the cable to another interface. The first has the device.
	ports []flow.Port
	// underlays is by interface, and lacks those that cannot be used.
	underlays map[string]Underlay
	fdb       fdb
	wanted    table
	// filter admits peers.
	filter guard.Tunnel
	peers  []netip.Addr
	faults []portbind.Fault
}

// Prepare readies the tunnels for a pipeline's rules, while the rules so far go on working. It reports whether any device
// has come, gone or changed. Unless verify is set, it trusts that databases and filters are as it left them.
//
// A tunnel that cannot be set up wholly is down, and [Set.Faults] says why.
func (s *Set) Prepare(pipeline *flow.Pipeline, verify bool) (changed bool) {
	before := s.tunnels
	s.pipeline, s.tunnels = pipeline, map[uint32]*tunnel{}
	for _, port := range pipeline.Ports {
		if port.FarKind != fabric.VXLAN {
			continue
		}
		vni := port.Tunnel.VNI
		if s.tunnels[vni] == nil {
			s.tunnels[vni] = &tunnel{filter: guard.Tunnel{VNI: vni}}
			if last := before[vni]; last != nil {
				s.tunnels[vni] = &tunnel{fdb: last.fdb, filter: last.filter, peers: last.peers}
			}
		}
		s.tunnels[vni].ports = append(s.tunnels[vni].ports, port)
	}
	filters := map[guard.Tunnel]bool{}
	for vni, t := range s.tunnels {
		was := stateOf(vni)
		t.prepare(pipeline, s.guard, verify)
		filters[t.filter] = true
		changed = changed || stateOf(vni) != was
	}
	if s.leftovers || !maps.Equal(filters, s.filters) {
		changed, s.filters = true, filters
		s.leftovers = s.removeOthers() != nil
	}
	return changed
}

// deviceState is what an agent's port depends on.
type deviceState struct {
	index, mtu int
	open       bool
}

func stateOf(vni uint32) deviceState {
	device := findDevice(vni)
	if device == nil {
		return deviceState{}
	}
	return deviceState{index: device.Index, mtu: device.MTU, open: isOpen(device)}
}

// removeOthers removes the devices before their filters.
func (s *Set) removeOthers() error {
	links, err := portbind.ListLinks()
	for _, link := range links {
		if isOwn(link) && s.tunnels[uint32(link.(*netlink.Vxlan).VxlanId)] == nil {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	if err != nil {
		return err
	}
	return s.guard.KeepTunnels(slices.Collect(maps.Keys(s.filters)))
}

// Remove deletes all of a node's tunnels.
func Remove(g guard.Guard) error { return NewSet(g).removeOthers() }

func (t *tunnel) prepare(pipeline *flow.Pipeline, g guard.Guard, verify bool) {
	t.underlays = map[string]Underlay{}
	for _, port := range t.ports {
		under, fault := FindUnderlay(port.Interface, port.Tunnel, knownAddress(pipeline, port))
		if fault == nil {
			t.underlays[port.Interface] = under
		} else {
			t.faults = append(t.faults, *fault)
		}
	}
	port := t.ports[0]
	device := findDevice(port.Tunnel.VNI)
	var err error
	// An address that is gone may be back in a moment, so a device stays as it is without one.
	if under, usable := t.underlays[port.Interface]; usable {
		device, err = ensureDevice(port.Tunnel, under)
	}
	if device != nil && err == nil {
		err = t.fill(device, pipeline, g, verify)
	}
	if err != nil {
		t.fail(err)
	}
}

// knownAddress returns the one that other hosts have for a port.
func knownAddress(pipeline *flow.Pipeline, port flow.Port) netip.Addr {
	for _, a := range pipeline.Attachments {
		if a.Link == port.Link {
			return a.Addr
		}
	}
	return netip.Addr{}
}

// fill gives a device its filter and its entries, and only then lets it take packets.
func (t *tunnel) fill(device *netlink.Vxlan, pipeline *flow.Pipeline, g guard.Guard, verify bool) error {
	own := addrOf(device.SrcAddr)
	hosts := remotes(pipeline, t.ports, own)
	wanted := tableFor(pipeline, t.ports[0].Number, hosts, own)
	t.noteOtherFamily(pipeline, own)
	verify = verify || !isOpen(device) || t.fdb.index != device.Index

	filter, peers := guard.Tunnel{VNI: uint32(device.VxlanId), Port: uint16(device.Port), IPv6: own.Is6()}, wanted[flow.ProbeGroup]
	if verify || filter != t.filter || !slices.Equal(peers, t.peers) {
		t.filter, t.peers = filter, peers
		if err := g.SetTunnel(filter, peers); err != nil {
			return unusable("use a kernel with nftables", "the tunnel %s stays down, as it would take anyone's packets: %v", device.Name, err)
		}
	}
	if t.fdb.index != device.Index {
		t.fdb = fdb{index: device.Index, retired: map[fabric.MAC]time.Time{}}
	}
	if verify {
		if err := t.fdb.read(); err != nil {
			return err
		}
	}
	t.wanted = wanted
	if err := t.fdb.extend(wanted); err != nil || isOpen(device) {
		return err
	}
	return open(device)
}

func (t *tunnel) noteOtherFamily(pipeline *flow.Pipeline, own netip.Addr) {
	var others []string
	for _, a := range pipeline.Attachments {
		if a.Via == t.ports[0].Link && a.Link != a.Via && a.Addr.IsValid() && a.Addr.Is4() != own.Is4() {
			others = append(others, a.Node)
		}
	}
	if len(others) > 0 {
		slices.Sort(others)
		t.faults = append(t.faults, portbind.Fault{
			Severity: portbind.Harmful, Detail: fmt.Sprintf("the tunnel from %s cannot reach %s, whose addresses are of the other family", own, wording.SomeOf(others)),
			Remedy: "give every host an IPv4 address, or the switch `ipv6: true`",
		})
	}
}

// fail closes the tunnel.
func (t *tunnel) fail(err error) {
	port := t.ports[0]
	t.wanted = nil
	if device := findDevice(port.Tunnel.VNI); device != nil && isOpen(device) {
		err = errors.Join(err, netlink.LinkSetDown(device))
	}
	fault, isFault := errors.AsType[*portbind.Fault](err)
	if !isFault {
		fault = unusable("read `dmesg`", "cannot set up the tunnel over %s: %v", port.Interface, err)
	}
	t.faults = append(t.faults, *fault)
}

// Commit drops what only earlier rules needed, once the node has no others than a pipeline's. It does nothing if a
// later one has been prepared for.
func (s *Set) Commit(pipeline *flow.Pipeline) {
	for _, t := range s.tunnels {
		if pipeline != s.pipeline || t.wanted == nil {
			continue
		}
		if err := t.fdb.commit(t.wanted, time.Now()); err != nil {
			t.fail(err)
		}
	}
}

// IsPreparedFor reports whether a pipeline is the one that [Set.Prepare] last had.
func (s *Set) IsPreparedFor(pipeline *flow.Pipeline) bool { return pipeline == s.pipeline }

// Underlays returns those that can be used, in the order of their VNIs.
func (s *Set) Underlays() (all []Underlay) {
	for _, vni := range slices.Sorted(maps.Keys(s.tunnels)) {
		for _, port := range s.tunnels[vni].ports {
			if under, usable := s.tunnels[vni].underlays[port.Interface]; usable {
				all = append(all, under)
			}
		}
	}
	return all
}

// Faults says what is wrong with the tunnels.
func (s *Set) Faults() (faults []portbind.Fault) {
	for _, vni := range slices.Sorted(maps.Keys(s.tunnels)) {
		faults = append(faults, s.tunnels[vni].faults...)
	}
	return faults
}
