package agent

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// fastPath is what a node needs of [datapath.FastPath]. None of it waits for Open vSwitch.
type fastPath interface {
	Install(datapath.Hook, []flow.Rule, map[fabric.Port]datapath.Device) error
	Repair() ([]inspect.Entry, error)
	Close() error

	Counters() (datapath.Counters, error)
	UsedFlows() []fabric.MAC
	Snapshot([]flow.Rule, map[fabric.Port]datapath.Device) (*datapath.Snapshot, error)
	Tap() (*datapath.Tap, error)
}

// aim sets what the node is to hold.
func (n *node) aim(pipeline *flow.Pipeline, devices map[fabric.Port]device) {
	n.newestPipeline, n.newestDevices = pipeline, devices
}

// advance gives that to a fast path that is in use, ahead of the bridge, and reports whether it could. Until the
// bridge follows, a new device has unicast, but no broadcast.
func (n *node) advance() bool {
	if n.attached == nil {
		return false
	}
	pipeline, usable := n.newestPipeline, n.usableDevices()
	if pipeline == n.fastPipeline && maps.Equal(usable, n.attached) {
		n.announceFastPath()
		return true
	}
	kept := map[fabric.Port]datapath.Device{}
	for port, d := range usable {
		if n.attached[port].Index == d.Index {
			kept[port] = d
		} else if n.active == XDP {
			_ = prepareForXDP(n.newestDevices[port]) // wiring the bridge does it again, and says why it cannot
		}
	}
	err := n.installFastPath(n.active, pipeline, usable)
	if err != nil && len(kept) < len(usable) {
		// A new device may refuse the program. The others must not stay on old rules until the node has fallen back.
		_ = n.installFastPath(n.active, pipeline, kept) // the caller installs afresh either way
	}
	n.announceFastPath()
	return err == nil
}

// usableDevices returns the newest devices, but for those that the bridge is known to do without.
func (n *node) usableDevices() map[fabric.Port]datapath.Device {
	usable := map[fabric.Port]datapath.Device{}
	for port, d := range n.newestDevices {
		if !n.wiring.unusable[d.Index] {
			usable[port] = d.Device
		}
	}
	return usable
}

func (n *node) announceFastPath() {
	if n.fastPipeline == nil {
		return
	}
	devices := map[fabric.Port]device{}
	for port := range n.attached {
		devices[port] = n.newestDevices[port]
	}
	n.announce(n.fastPipeline, devices)
}

// installFastPath uses the pipeline's port numbers, so the bridge's do not concern it.
func (n *node) installFastPath(kind Datapath, pipeline *flow.Pipeline, devices map[fabric.Port]datapath.Device) error {
	if kind == OVS {
		n.fastPipeline, n.attached = nil, nil
		return datapath.Detach(n.PinDir)
	}
	if n.attached != nil && kind == n.active && pipeline == n.fastPipeline && maps.Equal(devices, n.attached) {
		return nil
	}
	before, failed := n.attached, n.fastPipeline == nil
	n.fastPipeline, n.attached = nil, nil
	hook := n.tcHook
	if kind == XDP {
		hook = datapath.XDP
	}
	// Drivers tell some of their features only with a program, but attaching one in vain may reset the link.
	checks := kind == XDP && (n.active != XDP || failed || !maps.Equal(devices, before))
	var err error
	if checks {
		err = checkXDP(devices)
	}
	if err == nil {
		err = n.fast.Install(hook, rulesFor(pipeline, devices), devices)
	}
	if err == nil && checks {
		err = checkXDP(devices)
	}
	// A guest that has just gone is no reason to fall back.
	if err != nil && dropVanished(devices) {
		return n.installFastPath(kind, pipeline, devices)
	}
	if err == nil {
		n.fastPipeline, n.attached = pipeline, devices
	}
	return err
}

// prepareForXDP also lets a cable that is a veth receive from its far end, whether or not this node gets to use XDP.
func prepareForXDP(d device) error {
	err := netdev.KeepTagsInFrames(d.name)
	if err == nil && d.cable && d.veth {
		err = netdev.AcceptXDP(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: d.name, Index: d.Index}})
	}
	return err
}

// xdpHasBecomePossible reports whether the node has fallen back for a veth's peer, which has been set up since.
func (n *node) xdpHasBecomePossible() bool {
	return errors.Is(n.fallback, netdev.ErrPeerLacksGRO) && checkXDP(n.usableDevices()) == nil
}

// checkXDP says why XDP would lose frames on one of the devices.
func checkXDP(devices map[fabric.Port]datapath.Device) error {
	links, err := portbind.ListLinks()
	wanted := map[int]bool{}
	for _, d := range devices {
		wanted[d.Index] = !d.Stacked // which has no program, and is not redirected to
	}
	for _, name := range slices.Sorted(maps.Keys(links)) {
		if !wanted[links[name].Attrs().Index] {
			continue
		}
		if err := netdev.CheckXDP(links[name]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return err
}

// dropVanished deletes the devices whose interfaces are gone, and reports whether there were any.
func dropVanished(devices map[fabric.Port]datapath.Device) bool {
	all, err := net.Interfaces()
	if err != nil {
		return false
	}
	present := map[int]bool{}
	for _, i := range all {
		present[i.Index] = true
	}
	before := len(devices)
	maps.DeleteFunc(devices, func(_ fabric.Port, d datapath.Device) bool { return !present[d.Index] })
	return len(devices) < before
}

// repairFastPath reports whether it could. If not, the next installation starts afresh.
func (n *node) repairFastPath() bool {
	damage, err := n.fast.Repair()
	n.repairs.add(n.Log, damage)
	if err == nil && n.active == XDP {
		err = checkXDP(n.attached) // a veth's peer may have been set otherwise since
	}
	if err != nil {
		n.fastPipeline = nil
	}
	return err == nil
}
