package agent

import (
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// device is the interface behind a port.
type device struct {
	datapath.Device
	name string
	mtu  int
	up   bool
	// cable is set if it leads to another node.
	cable bool
	// lent is its number on the bridge if someone else has put it there, and else 0.
	lent fabric.Port
	// opening is set if someone else has put it there, but it has no number yet. Only the fast path can use it.
	opening bool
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
func findDevices(ports []flow.Port) (map[fabric.Port]device, []portbind.Fault, error) {
	links, err := portbind.ListLinks()
	if err != nil {
		return nil, nil, err
	}
	var faults []portbind.Fault
	ports = slices.DeleteFunc(slices.Clone(ports), func(port flow.Port) bool {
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
	// Whoever puts a qdisc on a veth, as CNI's bandwidth plugin does, wants frames to pass it.
	qdiscs, err := netlink.QdiscList(nil)
	shaped := map[int]bool{}
	for _, qdisc := range qdiscs {
		if attrs := qdisc.Attrs(); attrs.Parent == netlink.HANDLE_ROOT && qdisc.Type() != "noqueue" {
			shaped[attrs.LinkIndex] = true
		}
	}
	devices := map[fabric.Port]device{}
	for _, port := range ports {
		if link := links[port.Interface]; link != nil {
			attrs := link.Attrs()
			devices[port.Number] = device{
				Device: datapath.Device{Index: attrs.Index, Direct: link.Type() == "veth" && attrs.NetNsID >= 0 && !shaped[attrs.Index]},
				name:   attrs.Name, mtu: attrs.MTU, up: portbind.IsUp(link), cable: port.Link != 0,
			}
		}
	}
	return devices, faults, err
}
