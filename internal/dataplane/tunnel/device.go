package tunnel

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// isOwn reports whether an agent has made an interface.
func isOwn(link netlink.Link) bool {
	device, isVXLAN := link.(*netlink.Vxlan)
	return isVXLAN && device.Name == portbind.TunnelName(uint32(device.VxlanId))
}

// findDevice returns nil if there is none.
func findDevice(vni uint32) *netlink.Vxlan {
	link, err := netlink.LinkByName(portbind.TunnelName(vni))
	if err != nil || !isOwn(link) {
		return nil
	}
	return link.(*netlink.Vxlan)
}

// ensureDevice returns a tunnel's device. One that it has to create is down.
func ensureDevice(spec fabric.Tunnel, under Underlay) (*netlink.Vxlan, error) {
	device := findDevice(spec.VNI)
	if device != nil {
		sameEnds := device.Port == int(spec.Port) && device.VtepDevIndex == under.Attrs().Index && addrOf(device.SrcAddr) == under.Addr
		if sameEnds && !device.Learning {
			return device, setMTU(device, under.GuestMTU())
		}
		if err := netlink.LinkDel(device); err != nil {
			return device, err
		}
	}
	// With no range of source ports, the kernel picks among all the ephemeral ones, by each connection's hash.
	device = &netlink.Vxlan{
		LinkAttrs: netlink.NewLinkAttrs(), VxlanId: int(spec.VNI), Port: int(spec.Port), VtepDevIndex: under.Attrs().Index,
		SrcAddr: under.Addr.AsSlice(), UDPCSum: true, NoAge: true,
	}
	device.Name, device.MTU = portbind.TunnelName(spec.VNI), under.GuestMTU()
	switch err := netlink.LinkAdd(device); {
	case errors.Is(err, unix.EEXIST):
		return nil, unusable("give the switch another vni", "another interface has the name %s, or the vni %d on UDP port %d", device.Name, spec.VNI, spec.Port)
	case errors.Is(err, unix.EOPNOTSUPP):
		return nil, unusable(portbind.Run("modprobe vxlan")+", or use a kernel with CONFIG_VXLAN", "this kernel has no VXLAN devices")
	case err != nil:
		return nil, err
	}
	return device, nil
}

func setMTU(device *netlink.Vxlan, mtu int) error {
	if device.MTU == mtu {
		return nil
	}
	return netlink.LinkSetMTU(device, mtu)
}

func isOpen(device *netlink.Vxlan) bool { return device.Flags&net.FlagUp != 0 }

// open has a device take its UDP port.
func open(device *netlink.Vxlan) error {
	if err := netdev.Isolate(device.Name); err != nil {
		return err
	}
	err := netlink.LinkSetUp(device)
	if errors.Is(err, unix.EADDRINUSE) {
		return portTaken(device.Port)
	}
	return err
}

func portTaken(port int) *portbind.Fault {
	return &portbind.Fault{
		Severity: portbind.Unusable,
		Detail:   fmt.Sprintf("UDP port %d is taken by a program, or by a VXLAN device with other options, such as Open vSwitch's or Cilium's", port),
		Remedy:   "give the switch another udp_port",
	}
}
