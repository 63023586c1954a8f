package agent

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
	"github.com/tinyfib/tinyfib/ovs"
)

// A companion is a veth pair that stands in for a port on a userspace bridge. Userspace Open vSwitch
// reads a port's frames before TC can take them, so it would forward each a second time. Instead, a
// filter behind the fast path redirects the misses to the pair's near end, and the bridge has its far
// end. For a guest, that filter is one of [ovsBridge.guardPorts]. It needs no eBPF, so the node forwards with the fast path detached. The near end also
// finishes checksums and segments, which userspace Open vSwitch cannot, so endpoints keep their offloads.
const (
	nearName = "tf%d-tc"
	farName  = "tf%d-ovs"
	// promiscuousMark is the alias of a near end whose port was not promiscuous before.
	promiscuousMark = "tinyfib: made its port promiscuous"
)

// companionOf returns the index of the port that an interface is one end of the companion of.
func companionOf(name, end string) (index int, ok bool) {
	_, err := fmt.Sscanf(name, end, &index)
	return index, err == nil && name == fmt.Sprintf(end, index)
}

func isCompanion(name string) bool {
	_, near := companionOf(name, nearName)
	_, far := companionOf(name, farName)
	return near || far
}

// companion has the indexes of the two ends.
type companion struct {
	near, far int
	farName   string
}

// setCompanions gives a companion to each device that needs one, and removes those of other interfaces. It returns the
// interface that the bridge should have for each port that it did not fail on, and the companions by their devices'
// indexes. A device keeps a companion that it has, so that switching the fast path off does not disturb the node.
// It takes the companions of the settled interfaces to be whole.
func setCompanions(devices map[fabric.Port]device, w wiring, settled map[int]bool) (ports []ovs.Port, companions map[int]companion, err error) {
	links, err := portbind.ListLinks()
	inUse, companions := map[int]bool{}, map[int]companion{}
	for number, d := range inOrder(devices) {
		if d.opening || d.leaving {
			continue
		}
		port := ovs.Port{Interface: d.name, Index: d.Index, Number: number}
		ends := [2]netlink.Link{links[fmt.Sprintf(nearName, d.Index)], links[fmt.Sprintf(farName, d.Index)]}
		if !w.companions && ends[0] == nil && (!w.userspace || !d.screened) {
			ports = append(ports, port)
			continue
		}
		inUse[d.Index] = true
		if ends[0] == nil || ends[1] == nil || !settled[d.Index] {
			var failure error
			ends, failure = ensureCompanion(d, links[d.name])
			if failure != nil {
				err = errors.Join(err, fmt.Errorf("cannot set up the companion of %s: %w", d.name, failure))
				continue
			}
		}
		port.Interface, port.Index = ends[1].Attrs().Name, ends[1].Attrs().Index
		ports = append(ports, port)
		companions[d.Index] = companion{near: ends[0].Attrs().Index, far: port.Index, farName: port.Interface}
	}
	for name, link := range links {
		if index, near := companionOf(name, nearName); near && link.Type() == "veth" && !inUse[index] {
			err = errors.Join(err, removeCompanion(index, link))
		}
	}
	return ports, companions, err
}

func removeCompanion(index int, near netlink.Link) (err error) {
	if port, gone := netlink.LinkByIndex(index); gone == nil && near.Attrs().Alias == promiscuousMark {
		err = netlink.SetPromiscOff(port)
	}
	return errors.Join(err, tc.RemoveRedirect(index), netlink.LinkDel(near))
}

func ensureCompanion(d device, port netlink.Link) ([2]netlink.Link, error) {
	ends, err := netdev.EnsureInnerVeth([2]string{fmt.Sprintf(nearName, d.Index), fmt.Sprintf(farName, d.Index)}, d.MTU)
	if err != nil {
		return ends, err
	}
	// A label is not the interface's own address.
	if port != nil && port.Attrs().Promisc == 0 {
		err = errors.Join(netlink.LinkSetAlias(ends[0], promiscuousMark), netlink.SetPromiscOn(port))
	}
	near := ends[0].Attrs().Index
	err = errors.Join(err, tc.SetRedirect(near, d.Index))
	if !d.cable {
		return ends, err
	}
	// Waking Open vSwitch for each probe would cost more than all else that a link fault does.
	return ends, errors.Join(err, tc.SetRedirect(d.Index, near), tc.KeepLLDP(d.Index, true))
}

// companionLosses counts the frames that companions refuse, which are those longer than their port's MTU. A fast path drops them first.
type companionLosses struct {
	// last has what each near end had refused, by its index.
	last  map[int]uint64
	total uint64
}

func (c *companionLosses) update() error {
	links, err := portbind.ListLinks()
	if err != nil {
		return err
	}
	now := map[int]uint64{}
	for name, link := range links {
		attrs := link.Attrs()
		if _, near := companionOf(name, nearName); near && attrs.Statistics != nil {
			now[attrs.Index] = attrs.Statistics.TxDropped
			c.total += now[attrs.Index] - min(now[attrs.Index], c.last[attrs.Index])
		}
	}
	c.last = now
	return nil
}
