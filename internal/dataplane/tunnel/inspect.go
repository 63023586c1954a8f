package tunnel

import (
	"errors"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// Running is a tunnel as an agent has left it.
type Running struct {
	Spec fabric.Tunnel
	// Underlay is the index of that interface.
	Underlay int
	Addr     netip.Addr
	// GuestMTU is the device's.
	GuestMTU int
	// Open is set if it has its UDP port.
	Open  bool
	Peers []netip.Addr
}

func describe(device *netlink.Vxlan) Running {
	addr := addrOf(device.SrcAddr)
	return Running{
		Spec:     fabric.Tunnel{VNI: uint32(device.VxlanId), Port: uint16(device.Port), IPv6: addr.Is6()},
		Underlay: device.VtepDevIndex, Addr: addr, GuestMTU: device.MTU, Open: isOpen(device),
	}
}

// List returns this machine's tunnels, without their peers.
func List() (all []Running, err error) {
	links, err := portbind.ListLinks()
	for _, link := range links {
		if isOwn(link) {
			all = append(all, describe(link.(*netlink.Vxlan)))
		}
	}
	return all, err
}

// Inspect returns the zero value if there is no such tunnel.
func Inspect(vni uint32) Running {
	device := findDevice(vni)
	if device == nil {
		return Running{}
	}
	running, database := describe(device), fdb{index: device.Index}
	if database.read() == nil {
		running.Peers = database.entries[flow.ProbeGroup]
	}
	return running
}

// JudgePort says if a tunnel that is not open could not have its UDP port.
func (u Underlay) JudgePort(spec fabric.Tunnel) []portbind.Fault {
	links, _ := portbind.ListLinks() // without them, a port that could be shared counts as taken
	for _, link := range links {
		other, isVXLAN := link.(*netlink.Vxlan)
		if isVXLAN && other.Port == int(spec.Port) && isOpen(other) && !other.FlowBased && !other.GBP {
			return nil // devices with the same options share a socket
		}
	}
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(u.Addr, spec.Port)))
	if errors.Is(err, unix.EADDRINUSE) {
		return []portbind.Fault{*portTaken(int(spec.Port))}
	}
	if err == nil {
		_ = conn.Close() // nothing was sent
	}
	return nil
}
