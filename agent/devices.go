package agent

import (
	"iter"
	"maps"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
)

// device is the interface behind a port.
type device struct {
	datapath.Device
	name string
	up   bool
	// late is set if Linux is slow to announce its carrier.
	late bool
	veth bool
	// cable is set if it leads to another node.
	cable bool
	// underlay is set for a VXLAN device of the agent's, unless that is down.
	underlay underlay
	// screened is set for a port that a userspace bridge must not read itself. It would read a guest's ahead of any limit,
	// and could not forward what GRO has merged on a tunnel's underlay.
	screened bool
	// lent is its number on the bridge if someone else has put it there, and else 0.
	lent fabric.Port
	// opening is set if someone else has put it there, but it has no number yet. Only the fast path can use it.
	opening bool
	// port is the interface that was bound. It is the device itself, unless that is its inner interface.
	port struct {
		name  string
		index int
	}
	broadcastLimit uint32
	// policed is set if the port has an ingress_policing_rate on the bridge.
	policed bool
	// inner is the index of the port's inner interface, which may be only a spare, or 0.
	inner int
	// leaving is set while the port must come off the bridge, before it can get an inner interface.
	leaving bool
}

// inOrder yields the devices by their ports' numbers.
func inOrder(devices map[fabric.Port]device) iter.Seq2[fabric.Port, device] {
	return func(yield func(fabric.Port, device) bool) {
		for _, port := range slices.Sorted(maps.Keys(devices)) {
			if !yield(port, devices[port]) {
				return
			}
		}
	}
}

// sameAs ignores the carrier, which changes nothing that is installed.
func (d device) sameAs(other device) bool {
	d.up = other.up
	return d == other
}

// heldName is the agent's own end of the veth pair behind [flow.AgentPort].
const heldName = "tf-held"

// setAgentPort creates that pair if ports has it, and else removes it. It reports whether it changed anything.
func setAgentPort(ports []flow.Port, links map[string]netlink.Link) (bool, error) {
	name, mtu, held := "", 1500, links[heldName]
	for _, port := range ports {
		if port.Number == flow.AgentPort {
			name = port.Interface
		} else if link := links[port.Interface]; link != nil {
			mtu = max(mtu, link.Attrs().MTU)
		}
	}
	switch {
	case name == "" && (held == nil || held.Type() != "veth"):
		return false, nil
	case name == "":
		return true, netlink.LinkDel(held)
	case held != nil && held.Attrs().MTU == mtu && held.Attrs().RawFlags&unix.IFF_LOWER_UP != 0:
		return false, nil
	}
	ends, err := netdev.EnsureInnerVeth([2]string{name, heldName}, mtu)
	if err != nil {
		return true, err
	}
	return true, netdev.AcceptXDP(ends[1])
}

// findDevices returns the usable interfaces of those ports that have one, after it has created the agent's own,
// and has put others to sleep or woken them. What concerns one interface is among the faults, and is no error.
func findDevices(bound portbind.Binding) (map[fabric.Port]device, []portbind.Fault, error) {
	links, err := portbind.ListLinks()
	if err != nil {
		return nil, nil, err
	}
	var faults []portbind.Fault
	ports := slices.DeleteFunc(slices.Clone(bound.Ports), func(port flow.Port) bool {
		link := links[port.Interface]
		if link == nil {
			return false
		}
		found := portbind.Judge(link, port.Link != 0)
		faults = append(faults, found...)
		return portbind.LeavesOut(found)
	})
	created, err := setAgentPort(ports, links)
	switched, stuck := setPower(ports, links)
	faults = append(faults, stuck...)
	if (created || switched) && err == nil {
		links, err = portbind.ListLinks()
	}
	if err != nil {
		return nil, nil, err
	}
	devices, found, err := describeDevices(bound, ports, links)
	return devices, append(faults, found...), err
}

// describeDevices returns the devices of some usable ports. Of the inner interfaces among links, it removes those that they do not use.
func describeDevices(bound portbind.Binding, ports []flow.Port, links portbind.Links) (map[fabric.Port]device, []portbind.Fault, error) {
	var present []netlink.Link
	for _, port := range ports {
		if link := links[port.Interface]; link != nil {
			present = append(present, link)
		}
	}
	limits, err := tc.FindLimits(present)
	if err != nil {
		return nil, nil, err
	}
	var faults []portbind.Fault
	devices := map[fabric.Port]device{}
	for _, port := range ports {
		link := links[port.Interface]
		if link == nil {
			continue
		}
		attrs := link.Attrs()
		// Whoever puts a qdisc or a filter on a veth wants frames to pass it.
		bare := !limits[attrs.Index].Queued && !limits[attrs.Index].Egress
		d := device{
			Device: datapath.Device{Index: attrs.Index, Direct: link.Type() == "veth" && attrs.NetNsID >= 0 && bare, Guest: port.Endpoint != "", MTU: attrs.MTU},
			name:   attrs.Name, up: portbind.IsUp(link), veth: link.Type() == "veth", late: netdev.AnnouncesLate(link), cable: port.Link != 0,
			lent: bound.Lent[port.Number], opening: bound.Opening[port.Number],
			policed: bound.Policed[port.Number], broadcastLimit: port.BroadcastLimit,
		}
		d.port.name, d.port.index = attrs.Name, attrs.Index
		d.followUnderlay(link)
		if port.Endpoint != "" {
			faults = append(faults, d.respectLimits(limits[attrs.Index], links, bound.Userspace, bound.Added[port.Number])...)
		}
		devices[port.Number] = d
	}
	return devices, faults, removeIdleInners(devices, links)
}
