package agent

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/netdev"
	"github.com/tinyfib/tinyfib/internal/tc"
)

// device is the interface behind a port.
type device struct {
	datapath.Device
	name string
	mtu  int
	up   bool
}

// interfaces lists the node's interfaces by name.
func interfaces() (map[string]netlink.Link, error) {
	links, err := netlink.LinkList()
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		links, err = netlink.LinkList()
	}
	byName := map[string]netlink.Link{}
	for _, link := range links {
		byName[link.Attrs().Name] = link
	}
	return byName, err
}

// findDevices returns the interfaces of those ports that have one.
func findDevices(ports []flow.Port) (map[fabric.Port]device, error) {
	links, err := interfaces()
	if err != nil {
		return nil, err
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
				name:   attrs.Name, mtu: attrs.MTU,
				up: attrs.Flags&net.FlagUp != 0 && attrs.RawFlags&unix.IFF_LOWER_UP != 0,
			}
		}
	}
	return devices, err
}

// A companion is a veth pair that stands in for a port on a userspace bridge. Userspace Open vSwitch
// reads a port's frames before TC can take them, so it would forward each a second time. Instead, a
// filter behind the fast path redirects the misses to the pair's near end, and the bridge has its far
// end. The filter needs no eBPF, so the node forwards with the fast path detached. The near end also
// finishes checksums and segments, which userspace Open vSwitch cannot, so endpoints keep their offloads.
const (
	nearName = "tf%d-tc"
	farName  = "tf%d-ovs"
)

// setCompanions gives each device a companion if create is set, removes those of other interfaces,
// and returns the interface that the bridge should have for each port. A device keeps a companion
// that it has, so that switching the fast path off does not disturb the node.
func setCompanions(devices map[fabric.Port]device, create bool) (map[fabric.Port]*netlink.LinkAttrs, error) {
	links, err := interfaces()
	if err != nil {
		return nil, err
	}
	onBridge := map[fabric.Port]*netlink.LinkAttrs{}
	inUse := map[int]bool{}
	for number, d := range devices {
		onBridge[number] = &netlink.LinkAttrs{Name: d.name, Index: d.Index}
		if create || links[fmt.Sprintf(nearName, d.Index)] != nil {
			if onBridge[number], err = ensureCompanion(d, links); err != nil {
				return nil, fmt.Errorf("set up the companion of %s: %w", d.name, err)
			}
			inUse[d.Index] = true
		}
	}
	for name, link := range links {
		var index int
		if _, notOne := fmt.Sscanf(name, nearName, &index); notOne == nil && name == fmt.Sprintf(nearName, index) && link.Type() == "veth" && !inUse[index] {
			err = errors.Join(err, tc.RemoveRedirect(index), netlink.LinkDel(link))
		}
	}
	return onBridge, err
}

// ensureCompanion also completes one that an agent died in the middle of.
func ensureCompanion(d device, links map[string]netlink.Link) (*netlink.LinkAttrs, error) {
	names := [2]string{fmt.Sprintf(nearName, d.Index), fmt.Sprintf(farName, d.Index)}
	if links[names[0]] == nil {
		if err := netdev.AddVeth(netdev.End{Name: names[0]}, netdev.End{Name: names[1]}, d.mtu); err != nil {
			return nil, err
		}
	}
	var ends [2]*netlink.LinkAttrs
	for i, name := range names {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return nil, err
		}
		ends[i] = link.Attrs()
		if ends[i].MTU != d.mtu {
			err = netlink.LinkSetMTU(link, d.mtu)
		}
		if ends[i].Flags&net.FlagUp == 0 {
			err = errors.Join(err, netdev.Quieten(link), netdev.DisableOffloads(name), netlink.LinkSetUp(link))
		}
		if err != nil {
			return nil, err
		}
	}
	// A label is not the interface's own address.
	if port := links[d.name]; port != nil && port.Attrs().Promisc == 0 {
		if err := netlink.SetPromiscOn(port); err != nil {
			return nil, err
		}
	}
	return ends[1], errors.Join(tc.SetRedirect(ends[0].Index, d.Index), tc.SetRedirect(d.Index, ends[0].Index))
}
