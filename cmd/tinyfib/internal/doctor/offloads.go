package doctor

import (
	"errors"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// unfinished reports whether frames may be sent without their checksums.
func unfinished(o portbind.Offloads) bool {
	return o["tx-checksum-ip-generic"] || o["tx-checksum-ipv4"] || o["tx-checksum-ipv6"]
}

// userspaceAlone holds if userspace Open vSwitch reads the cables themselves, rather than their companions.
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

// guestOffloads concerns only XDP. Elsewhere the kernel, or the port's companion, finishes a guest's frames.
func (p port) guestOffloads() {
	if p.Datapath != agent.XDP {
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
	if !on["rx-gro"] {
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

func (p port) nativeXDP() {
	// The agent at a cable's far end turns GRO on, and a guest's is checked with its other offloads.
	if err := netdev.CheckXDP(p.Link); err != nil && !errors.Is(err, netdev.ErrPeerLacksGRO) {
		p.report(Mend, err.Error(), "use --datapath ebpf, which the agent would fall back to")
	}
}
