package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/netdev"
	"github.com/tinyfib/tinyfib/internal/tc"
	"github.com/tinyfib/tinyfib/ovs"
)

// wiring is how a node's devices are on its bridge.
type wiring struct {
	userspace, companions bool
	// ports has the numbers that the bridge gave, and numbers has them by the pipeline's.
	ports   []ovs.Port
	numbers map[fabric.Port]fabric.Port
	// leftOut says which devices could not be used. The node does without them, as its other ports
	// must not be kept on old rules.
	leftOut error
}

func (n *node) wire(ctx context.Context, devices map[fabric.Port]device, kind Datapath, tableSize int) (wiring, error) {
	userspace, err := n.Bridge.Ensure(ctx, n.Userspace, tableSize)
	if err != nil {
		return wiring{}, err
	}
	w := wiring{userspace: userspace, companions: userspace && kind == EBPF, numbers: map[fabric.Port]fabric.Port{}}
	wanted, leftOut := setCompanions(devices, w.companions)
	for _, port := range wanted {
		if kind == XDP {
			leftOut = errors.Join(leftOut, netdev.KeepTagsInFrames(devices[port.Number].name))
		}
		// The kernel datapath keeps a port's frames from the node's own stack; the userspace one cannot.
		if userspace {
			leftOut = errors.Join(leftOut, netdev.Isolate(devices[port.Number].name))
		}
	}
	placed, err := n.Bridge.SetPorts(ctx, wanted)
	if err != nil {
		return wiring{}, err
	}
	for i, port := range wanted {
		if leftOut = errors.Join(leftOut, placed[i].Err); placed[i].Err == nil {
			w.numbers[port.Number], port.Number = placed[i].Number, placed[i].Number
			w.ports = append(w.ports, port)
		}
	}
	w.leftOut = leftOut
	return w, nil
}

// intact mends the companions' redirects, and reports whether the bridge should still have the same interfaces.
func (w wiring) intact(devices map[fabric.Port]device) bool {
	wanted, err := setCompanions(devices, w.companions)
	return err == nil && w.leftOut == nil && slices.EqualFunc(wanted, w.ports, func(a, b ovs.Port) bool { return a.Index == b.Index })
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

// setCompanions gives each device a companion if create is set, removes those of other interfaces, and
// returns the interface that the bridge should have for each port that it did not fail on. A device
// keeps a companion that it has, so that switching the fast path off does not disturb the node.
func setCompanions(devices map[fabric.Port]device, create bool) (ports []ovs.Port, err error) {
	links, err := interfaces()
	inUse := map[int]bool{}
	for _, number := range slices.Sorted(maps.Keys(devices)) {
		d := devices[number]
		port := ovs.Port{Interface: d.name, Index: d.Index, Number: number}
		if create || links[fmt.Sprintf(nearName, d.Index)] != nil {
			far, failure := ensureCompanion(d, links[d.name])
			if inUse[d.Index] = true; failure != nil {
				err = errors.Join(err, fmt.Errorf("cannot set up the companion of %s: %w", d.name, failure))
				continue
			}
			port.Interface, port.Index = far.Name, far.Index
		}
		ports = append(ports, port)
	}
	for name, link := range links {
		var index int
		if _, notOne := fmt.Sscanf(name, nearName, &index); notOne == nil && name == fmt.Sprintf(nearName, index) && link.Type() == "veth" && !inUse[index] {
			err = errors.Join(err, tc.RemoveRedirect(index), netlink.LinkDel(link))
		}
	}
	return ports, err
}

func ensureCompanion(d device, port netlink.Link) (*netlink.LinkAttrs, error) {
	ends, err := netdev.EnsureInnerVeth([2]string{fmt.Sprintf(nearName, d.Index), fmt.Sprintf(farName, d.Index)}, d.mtu)
	if err != nil {
		return nil, err
	}
	// A label is not the interface's own address.
	if port != nil && port.Attrs().Promisc == 0 {
		err = netlink.SetPromiscOn(port)
	}
	near := ends[0].Attrs().Index
	return ends[1].Attrs(), errors.Join(err, tc.SetRedirect(near, d.Index), tc.SetRedirect(d.Index, near))
}
