package tunnel

import (
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// floodMAC is the entry that the kernel takes for a frame whose destination has none.
const floodMAC fabric.MAC = 0

// table is a VXLAN device's forwarding database. A label has one address, which is the unspecified one if its frames
// are to be dropped: without an entry they would be flooded. A group has its addresses in order.
type table map[fabric.MAC][]netip.Addr

func isGroup(mac fabric.MAC) bool { return mac == floodMAC || mac.IsMulticast() }

// remotes returns the addresses of the other hosts that some ports lead to, by their cables. It leaves out those that
// are not known yet, or are not of the family of the host's own.
func remotes(pipeline *flow.Pipeline, ports []flow.Port, own netip.Addr) map[flow.Link]netip.Addr {
	addresses := map[flow.Link]netip.Addr{}
	for _, a := range pipeline.Attachments {
		isVia := slices.ContainsFunc(ports, func(port flow.Port) bool { return port.Link == a.Via })
		isOwn := a.Addr == own || slices.ContainsFunc(ports, func(port flow.Port) bool { return port.Link == a.Link })
		if isVia && !isOwn && a.Addr.BitLen() == own.BitLen() {
			addresses[a.Link] = a.Addr
		}
	}
	return addresses
}

// tableFor has the labels of all paths over a port, in use or spare, so that a fast reroute need not touch it.
func tableFor(pipeline *flow.Pipeline, port fabric.Port, remotes map[flow.Link]netip.Addr, own netip.Addr) table {
	nowhere := netip.IPv6Unspecified()
	if own.Is4() {
		nowhere = netip.IPv4Unspecified()
	}
	t, slots := table{}, slotsByGroup(pipeline.Rules)
	for link, addr := range remotes {
		t[flow.EchoGroup(link)] = []netip.Addr{addr}
		t[flow.ProbeGroup] = append(t[flow.ProbeGroup], addr)
	}
	floodsToAll := false
	// There is a group for each node that shares a network with this one.
	for _, paths := range pipeline.Paths {
		isTunnelled := false
		for _, path := range paths {
			if path.Port != port || len(path.Links) < 2 {
				continue
			}
			isTunnelled = true
			addr, known := remotes[path.Links[1]]
			if known {
				t[floodMAC] = append(t[floodMAC], addr)
			} else {
				addr = nowhere
			}
			for _, slot := range slots[flow.GroupID(paths[0].Label)] {
				t[path.Label|slot] = []netip.Addr{addr}
			}
		}
		// Its unicast has better ways, but it may be any of the tunnel's hosts, and expect broadcast there.
		floodsToAll = floodsToAll || !isTunnelled
	}
	if floodsToAll {
		t[floodMAC] = slices.Clone(t[flow.ProbeGroup])
	}
	t.sort(floodMAC)
	t.sort(flow.ProbeGroup)
	return t
}

func (t table) sort(group fabric.MAC) {
	slices.SortFunc(t[group], netip.Addr.Compare)
	t[group] = slices.Compact(t[group])
}

// slotsByGroup returns the last octets of the labels that rules send to each node.
func slotsByGroup(rules []flow.Rule) map[flow.GroupID][]fabric.MAC {
	slots := map[flow.GroupID][]fabric.MAC{}
	for _, rule := range rules {
		if rule.NextHops == 0 {
			continue
		}
		for _, action := range slices.Backward(rule.Actions) {
			if action.Op == flow.OpSetEthDst {
				slots[rule.NextHops] = append(slots[rule.NextHops], fabric.MAC(action.Arg)&0xff)
				break
			}
		}
	}
	return slots
}
