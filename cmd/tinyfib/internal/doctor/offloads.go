package doctor

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// unfinished reports whether frames may be sent without their checksums.
func unfinished(o portbind.Offloads) bool {
	return o["tx-checksum-ip-generic"] || o["tx-checksum-ipv4"] || o["tx-checksum-ipv6"]
}

// userspaceAlone holds if userspace Open vSwitch reads the ports themselves, rather than their companions.
func (e *exam) userspaceAlone() bool { return e.Datapath == agent.OVS && e.Userspace }

func (p port) cableOffloads() {
	on, err := portbind.OffloadsOf(p.name)
	if err != nil {
		p.report(Warn, "cannot read its offloads: "+err.Error(), "compare `ethtool -k "+p.name+"` with the manual")
	}
	if on["rx-gro"] && p.userspaceAlone() {
		p.report(Mend, "GRO merges frames beyond what userspace Open vSwitch forwards", portbind.Run("ethtool -K", p.name, "gro off"))
	}
}

func (p port) guestOffloads() {
	if p.Datapath != agent.XDP && !p.userspaceAlone() {
		return
	}
	const hangs = "the guest leaves checksums to its interface, so under this datapath ping works and TCP hangs"
	if p.Type() != "veth" {
		// A tap has the offloads that its guest agreed to receive, which is all that shows from here.
		if on, _ := portbind.OffloadsOf(p.name); unfinished(on) {
			p.report(Warn, "it may be that "+hangs, portbind.Run("ethtool -K INTERFACE tx off")+" in the guest, or use --datapath ebpf")
		}
		return
	}
	name, on, err := peerOffloads(p.Link)
	if err != nil {
		p.report(Warn, "cannot read the guest's offloads: "+err.Error(), portbind.Run("ethtool -K INTERFACE tx off")+" in the guest")
		return
	}
	if unfinished(on) {
		p.report(Mend, hangs, portbind.Run("ethtool -K", name, "tx off")+" in the guest, or use --datapath ebpf")
	}
	if p.Datapath == agent.XDP && !on["rx-gro"] {
		p.report(Mend, "the guest's veth cannot receive from XDP without GRO", portbind.Run("ethtool -K", name, "gro on")+" in the guest")
	}
}

// peerOffloads reads the far end of a veth, in whichever namespace that is.
func peerOffloads(link netlink.Link) (name string, on portbind.Offloads, err error) {
	read := func() error {
		peer, err := netlink.LinkByIndex(link.Attrs().ParentIndex)
		if err == nil {
			name = peer.Attrs().Name
			on, err = portbind.OffloadsOf(name)
		}
		return err
	}
	if link.Attrs().NetNsID < 0 {
		err = read()
		return name, on, err
	}
	far, err := namespaceByID(link.Attrs().NetNsID)
	if err != nil {
		return "", nil, err
	}
	defer far.Close()
	err = nspace.Within(far, read)
	return name, on, err
}

func namespaceByID(id int) (netns.NsHandle, error) {
	for _, pattern := range []string{"/run/netns/*", "/proc/[0-9]*/ns/net"} {
		paths, _ := filepath.Glob(pattern) // the patterns are valid
		for _, path := range paths {
			if handle, err := netns.GetFromPath(path); err == nil {
				if found, err := netlink.GetNetNsIdByFd(int(handle)); err == nil && found == id {
					return handle, nil
				}
				_ = handle.Close()
			}
		}
	}
	return netns.None(), errors.New("its namespace has no name and no process")
}

// From linux/netdev.h.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3
	xdpBasic          = 1 << 0
	xdpRedirect       = 1 << 1
)

// xdpMTU is about what fits a page, with XDP's headroom.
const xdpMTU = 3500

func (p port) nativeXDP() {
	const remedy = "use --datapath ebpf, which the agent would fall back to"
	switch features, err := xdpFeatures(p.Attrs().Index); {
	case err != nil && p.Type() != "veth" && p.Type() != "tuntap":
		p.report(Warn, "a kernel before 6.3 does not tell whether its driver has XDP", "start the agent, and read `tinyfib status`")
	case err == nil && features&(xdpBasic|xdpRedirect) != xdpBasic|xdpRedirect:
		p.report(Mend, "its driver has no native XDP with redirects", remedy)
	case p.Attrs().MTU > xdpMTU:
		p.report(Warn, fmt.Sprintf("most drivers refuse XDP at its MTU of %d", p.Attrs().MTU), "lower the MTU to 3000, or "+remedy)
	}
}

func xdpFeatures(index int) (uint64, error) {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddData(&nl.Genlmsg{Command: netdevGet, Version: 1})
	request.AddData(nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(index))))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	for _, reply := range replies {
		attributes, _ := nl.ParseRouteAttr(reply[nl.SizeofGenlmsg:]) // what it cannot parse counts as missing
		for _, attribute := range attributes {
			if attribute.Attr.Type == netdevXDPFeatures {
				return nl.NativeEndian().Uint64(attribute.Value), nil
			}
		}
	}
	return 0, errors.Join(errors.New("the kernel names no XDP features"), err)
}
