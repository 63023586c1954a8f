package agent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
)

// An inner interface stands in for a guest's port on which someone else has ingress filters. XDP, TCX and userspace Open
// vSwitch all see a frame before those filters do, and one that a filter sends through an ifb comes back behind every
// hook. A macvlan in passthru mode gets just what the filters let pass, and sends through the port's qdisc. So the fast
// path and the bridge get the macvlan, and the port is left to its filters.
const innerName = "tf%d-in"

// needsInner reports whether a guest's port does. The kernel datapath comes after the filters by itself, and allows no
// macvlan on a port that it has. It does not answer IPv6 solicitations, though, and it deletes the ingress qdisc of a port
// that it has not policed itself.
func (d device) needsInner(userspace bool) bool {
	return d.Filtered && (userspace || d.lent == 0 && !d.opening && !d.policed)
}

// respectLimits has a guest's device honour what others have put on its port. It may create an inner interface, and become
// that. added says that the agent has put the port itself on the bridge.
//
// Any change of a bridge's port, even a new macvlan, has Open vSwitch delete an ingress qdisc that is not its own. So the
// agent's own port first leaves the bridge, and a lent one gets a spare inner interface before it has filters.
func (d *device) respectLimits(found tc.Limits, links map[string]netlink.Link, userspace, added bool) []portbind.Fault {
	port := links[d.name]
	d.Shaped, d.Filtered = found.Egress, found.Ingress || d.policed
	// Open vSwitch cannot police a port that has a clsact qdisc.
	d.Unclaimed = d.policed && !found.Ingress
	needed, spare := d.needsInner(userspace), userspace && d.lent != 0
	if !d.Filtered && netdev.LimitsExpected(port) > 0 {
		d.Device = datapath.Device{Index: d.Index, MTU: d.MTU, Shaped: true, Filtered: true, Unclaimed: true}
	}
	// A port that an older agent has put on the bridge stays there while it can, so that an upgrade loses no frame.
	d.screened = !userspace || !added || d.broadcastLimit != 0 || d.Unclaimed
	d.leaving = needed && added && !d.policed
	if d.leaving || !needed && !spare {
		return nil
	}
	inner, err := ensureInner(port, links)
	switch {
	case err == nil && needed:
		d.name, d.inner = inner.Name, inner.Index
		d.Device = datapath.Device{Index: inner.Index, MTU: d.MTU, Stacked: true}
	case err == nil:
		d.inner = inner.Index
	case needed:
		return []portbind.Fault{{
			Severity: portbind.Limited, Remedy: portbind.Run("modprobe macvlan"),
			Detail: fmt.Sprintf("frames may bypass the ingress filters of %s, which cannot be given a macvlan: %v", d.name, err),
		}}
	}
	return nil
}

func removeIdleInners(devices map[fabric.Port]device, links map[string]netlink.Link) (err error) {
	inUse := map[int]bool{}
	for _, d := range devices {
		inUse[d.inner] = true
	}
	for name, link := range links {
		if _, inner := companionOf(name, innerName); !inner || link.Type() != "macvlan" || inUse[link.Attrs().Index] {
			continue
		}
		if failure := netlink.LinkDel(link); !errors.Is(failure, unix.ENODEV) { // it goes with its port
			err = errors.Join(err, failure)
		}
	}
	return err
}

func ensureInner(port netlink.Link, links map[string]netlink.Link) (*netlink.LinkAttrs, error) {
	name := fmt.Sprintf(innerName, port.Attrs().Index)
	inner := links[name]
	if inner == nil {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.ParentIndex, attrs.MTU = name, port.Attrs().Index, port.Attrs().MTU
		inner = &netlink.Macvlan{LinkAttrs: attrs, Mode: netlink.MACVLAN_MODE_PASSTHRU}
		if err := netlink.LinkAdd(inner); err != nil {
			return nil, err
		}
	}
	var err error
	if inner.Attrs().MTU != port.Attrs().MTU {
		err = netlink.LinkSetMTU(inner, port.Attrs().MTU)
	}
	if inner.Attrs().Flags&net.FlagUp == 0 {
		err = errors.Join(err, netdev.Isolate(name), netlink.LinkSetAllmulticastOn(inner), netlink.LinkSetUp(inner))
	}
	return inner.Attrs(), err
}

// watchLimits signals each change that others make to qdiscs and filters, and each time that it may have missed one.
func watchLimits(ctx context.Context, changes *linkChanges, events chan struct{}) {
	changed := func(index int) {
		changes.add(index)
		signal(events)
	}
	for ctx.Err() == nil {
		tc.Watch(ctx, changed)
		changed(anyInterface)
		sleep(ctx, retryInterval)
	}
}

// signalOnceSettled signals when the time is over in which limits are expected on a link.
func signalOnceSettled(link netlink.Link, changes *linkChanges, events chan struct{}) {
	if left := netdev.LimitsExpected(link); left > 0 {
		time.AfterFunc(left, func() {
			changes.add(link.Attrs().Index)
			signal(events)
		})
	}
}
