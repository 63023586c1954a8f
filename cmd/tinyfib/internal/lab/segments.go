package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

const (
	// PlainBridge is the name of the Linux bridge in a plain switch.
	PlainBridge = "br0"
	// tunnelOverhead is what VXLAN over IPv4 adds to a frame.
	tunnelOverhead = 50
	// maxRouters is the number of /16 prefixes in 100.64.0.0/10.
	maxRouters = 64
)

// createSegments makes a bridge of each plain switch, and a router of each vxlan switch.
func (l *Lab) createSegments(f *fabric.Fabric) (err error) {
	for i, node := range f.Nodes {
		switch node.Kind {
		case fabric.Plain:
			err = errors.Join(err, l.Nodes[i].Netns.Do(createPlainBridge))
		case fabric.VXLAN:
			err = errors.Join(err, l.Nodes[i].Netns.Do(func() error { return nspace.Sysctl("ipv4/ip_forward", "1") }))
		case fabric.Programmed:
		}
	}
	return err
}

func createPlainBridge() error {
	// A bridge that snoops would report that it has joined 224.0.0.106.
	if err := nspace.Sysctl("ipv4/igmp_link_local_mcast_reports", "0"); err != nil {
		return err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = PlainBridge
	if err := netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("create a plain switch's bridge, which needs CONFIG_BRIDGE (`modprobe bridge`): %w", err)
	}
	return netlink.LinkSetUp(bridge)
}

// cableEnd returns the near end of a cable.
func (l *Lab) cableEnd(f *fabric.Fabric, near, far fabric.End) plug {
	p := l.port(l.Nodes[near.Node].Netns, near.Interface)
	switch {
	case f.Nodes[near.Node].Kind == fabric.Plain:
		asAnyPort := p.setUp
		p.setUp = func(link netlink.Link) error {
			bridge, err := netlink.LinkByName(PlainBridge)
			if err == nil && asAnyPort != nil {
				err = asAnyPort(link)
			}
			if err != nil {
				return err
			}
			return netlink.LinkSetMaster(link, bridge)
		}
	case f.Nodes[near.Node].Kind == fabric.VXLAN:
		gateway, _ := Underlay(f, near.Node, far.Node)
		p.setUp = func(link netlink.Link) error { return addAddress(link, gateway) }
	case f.Nodes[far.Node].Kind == fabric.VXLAN:
		gateway, own := Underlay(f, far.Node, near.Node)
		p.setUp = func(link netlink.Link) error {
			if err := addAddress(link, own); err != nil {
				return err
			}
			others := netip.PrefixFrom(own.Addr(), 16).Masked()
			return netlink.RouteAdd(&netlink.Route{
				LinkIndex: link.Attrs().Index, Gw: gateway.Addr().AsSlice(),
				Dst: &net.IPNet{IP: others.Addr().AsSlice(), Mask: net.CIDRMask(others.Bits(), 32)},
			})
		}
	}
	return p
}

// Underlay returns the addresses at the two ends of the cable between a vxlan switch and a host. Each such switch has a
// /16 of 100.64.0.0/10, and each host a /24 of that.
func Underlay(f *fabric.Fabric, router, host fabric.NodeID) (gateway, own netip.Prefix) {
	address := func(last byte) netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{100, byte(64 + countRouters(f.Nodes[:router])), byte(host + 1), last}), 24)
	}
	return address(1), address(2)
}

func countRouters(nodes []fabric.Node) (count int) {
	for _, node := range nodes {
		if node.Kind == fabric.VXLAN {
			count++
		}
	}
	return count
}

// guestMTU is what cables with an MTU leave for guests.
func guestMTU(f *fabric.Fabric, mtu int) int {
	if countRouters(f.Nodes) > 0 {
		return mtu - tunnelOverhead
	}
	return mtu
}
