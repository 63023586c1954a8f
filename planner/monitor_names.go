package planner

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// directory tells whose a dropped frame is. Endpoints are by index.
type directory struct {
	applied *applied
	// Networks may share addresses and MACs.
	byAddr map[netip.Addr][]int
	byMAC  map[fabric.MAC][]int
}

func newDirectory(a *applied) *directory {
	d := &directory{a, map[netip.Addr][]int{}, map[fabric.MAC][]int{}}
	for i := range a.Fabric.Endpoints {
		e := &a.Fabric.Endpoints[i]
		addrs := append([]netip.Addr{e.MAC.LinkLocal()}, e.Virtual...)
		for _, prefix := range e.Addresses {
			addrs = append(addrs, prefix.Addr())
		}
		slices.SortFunc(addrs, netip.Addr.Compare)
		for _, addr := range slices.Compact(addrs) {
			d.byAddr[addr] = append(d.byAddr[addr], i)
		}
		d.byMAC[e.MAC] = append(d.byMAC[e.MAC], i)
	}
	return d
}

// describe also reports whether the frame may be from or to one of some endpoints, or there are none.
func (d *directory) describe(c nodeCapture, endpoints []string) (_ *api.Drop, concerned bool) {
	a, why := d.applied, flow.Reason(c.GetReason())
	drop := &api.Drop{
		UnixNanos: c.GetUnixNanos(), Node: c.node, Port: c.GetPort(), Reason: why.String(), DroppedBy: c.GetDroppedBy(),
		Frame: c.GetFrame(), Length: max(c.GetLength(), uint32(len(c.GetFrame()))),
	}
	// Behind its own port an endpoint is the sender, whatever the frame claims.
	var from []int
	if node, known := a.node(c.node); known {
		for _, i := range a.hosts.Local(node) {
			if uint32(a.hosts.Port(i)) == c.GetPort() {
				from, drop.Interface = []int{i}, a.Fabric.Endpoints[i].Interface
				drop.Policy = a.Denial(a.Fabric.Endpoints[i].Network, why, c.GetCounter())
			}
		}
		for _, plug := range a.plugs[node] {
			if uint32(plug.Near.Port) == c.GetPort() {
				drop.Interface = plug.Near.Interface
			}
		}
	}
	var to []int
	if h := frames.ReadHeaders(c.GetFrame()); h.SrcMAC != "" {
		if from == nil {
			from = d.either(h.SrcIP, frames.Src(c.GetFrame()), nil)
		}
		to = d.either(cmp.Or(h.Target, h.DstIP), frames.Dst(c.GetFrame()), from)
	}
	drop.From, drop.To = d.only(from), d.only(to)
	return drop, len(endpoints) == 0 || slices.ContainsFunc(slices.Concat(from, to), func(i int) bool { return slices.Contains(endpoints, a.Fabric.Endpoints[i].Name) })
}

// either returns the endpoints that have both an address and a MAC, or else the one, or else the other. If
// there are peers, it looks only in their networks.
func (d *directory) either(addr netip.Addr, mac fabric.MAC, peers []int) []int {
	endpoints := d.applied.Fabric.Endpoints
	near := func(candidates []int) []int {
		return slices.DeleteFunc(slices.Clone(candidates), func(i int) bool {
			return len(peers) > 0 && !slices.ContainsFunc(peers, func(peer int) bool { return endpoints[peer].Network == endpoints[i].Network })
		})
	}
	byAddr := near(d.byAddr[addr])
	if both := slices.DeleteFunc(slices.Clone(byAddr), func(i int) bool { return endpoints[i].MAC != mac }); len(both) > 0 {
		return both
	}
	if len(byAddr) > 0 {
		return byAddr
	}
	return near(d.byMAC[mac])
}

func (d *directory) only(candidates []int) string {
	if len(candidates) != 1 {
		return ""
	}
	return d.applied.Fabric.Endpoints[candidates[0]].Name
}
