package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	managementInterface = "tf-mgmt"
	defaultMTU          = 1500
)

// managementAddress is the planner's for 0, and else a node's. The range is set aside for test networks.
func managementAddress(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, 0, byte(n + 1)}), 24)
}

// plug is one end of a pair of interfaces, and how to set it up.
type plug struct {
	netns nspace.Name
	name  string
	mac   net.HardwareAddr
	// mtu is set for a tap, which is not created with its MTU and MAC.
	mtu   int
	setUp func(netlink.Link) error
}

// join creates a veth pair and brings both ends up.
func join(a, b plug, mtu int) error {
	second, err := b.netns.Open()
	if err != nil {
		return err
	}
	defer second.Close()
	err = a.netns.Do(func() error {
		return netdev.AddVeth(netdev.End{Name: a.name, MAC: a.mac}, netdev.End{Name: b.name, Namespace: &second, MAC: b.mac}, mtu)
	})
	if err != nil {
		return err
	}
	return errors.Join(a.raise(), b.raise())
}

func (p plug) raise() error {
	return p.netns.Do(func() error {
		link, err := netlink.LinkByName(p.name)
		if err == nil && p.mtu != 0 {
			err = netlink.LinkSetMTU(link, p.mtu)
		}
		if err == nil && p.mtu != 0 && p.mac != nil {
			err = netlink.LinkSetHardwareAddr(link, p.mac)
		}
		if err == nil {
			err = netlink.LinkSetUp(link)
		}
		if err == nil && p.setUp != nil {
			err = p.setUp(link)
		}
		if err != nil {
			return fmt.Errorf("set up %s in %s: %w", p.name, p.netns, err)
		}
		return nil
	})
}

func addAddress(link netlink.Link, prefix netip.Prefix) error {
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}}
	if prefix.Addr().Is6() {
		addr.Flags = unix.IFA_F_NODAD // usable at once; the fabric has checked that it is unique
	}
	return netlink.AddrAdd(link, addr)
}

func (l *Lab) createNamespaces() error {
	infrastructure := []nspace.Name{l.Name.management()}
	for _, node := range l.Nodes {
		infrastructure = append(infrastructure, node.Netns)
	}
	all := infrastructure
	for _, endpoint := range l.Endpoints {
		all = append(all, endpoint.Netns)
	}
	if err := nspace.Create(all...); err != nil {
		return err
	}
	for i, name := range all {
		if err := (plug{netns: name, name: "lo"}).raise(); err != nil {
			return err
		}
		if i >= len(infrastructure) {
			continue
		}
		// A node must not talk on the fabric's ports before its agent has them, or route.
		err := name.Do(func() error {
			return errors.Join(nspace.Sysctl("ipv6/conf/default/disable_ipv6", "1"), nspace.Sysctl("ipv4/ip_forward", "0"))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// wireManagement joins every node that has an agent to a bridge in the planner's namespace.
func (l *Lab) wireManagement(ctx context.Context) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	// Without an address of its own, a bridge changes to each lower one among its ports.
	bridge.Name, bridge.HardwareAddr = managementInterface, frames.HardwareAddr(0x02_00_00_00_00_01)
	err := l.Name.management().Do(func() error {
		if err := netlink.LinkAdd(bridge); err != nil {
			return fmt.Errorf("create the management bridge, which needs CONFIG_BRIDGE (`modprobe bridge`): %w", err)
		}
		return errors.Join(addAddress(bridge, managementAddress(0)), netlink.LinkSetUp(bridge))
	})
	for i := 0; i < len(l.Nodes) && err == nil; i++ {
		if !l.Nodes[i].HasAgent() {
			continue
		}
		err = errors.Join(ctx.Err(), join(
			plug{netns: l.Name.management(), name: fmt.Sprint("node", i+1), setUp: func(link netlink.Link) error { return netlink.LinkSetMaster(link, bridge) }},
			plug{netns: l.Nodes[i].Netns, name: managementInterface, setUp: func(link netlink.Link) error { return addAddress(link, managementAddress(i+1)) }},
			defaultMTU))
	}
	return err
}

// wireFabric lays the cables and plugs the endpoints in.
func (l *Lab) wireFabric(ctx context.Context, f *fabric.Fabric, mtu int) error {
	for _, link := range f.Links {
		first, second := l.cableEnd(f, link.A, link.B), l.cableEnd(f, link.B, link.A)
		if err := l.connect(ctx, first, second, mtu, true); err != nil {
			return err
		}
	}
	for i, endpoint := range f.Endpoints {
		port := l.port(l.Nodes[endpoint.Node].Netns, endpoint.Interface)
		guest := l.guestPlug(l.Endpoints[i].Netns, endpoint.MAC, endpoint.Addresses)
		if err := l.connect(ctx, port, guest, l.GuestMTU, false); err != nil {
			return err
		}
	}
	return nil
}

// port returns a node's end of a pair.
func (l *Lab) port(node nspace.Name, name string) plug {
	p := plug{netns: node, name: name}
	if l.Datapath == agent.XDP && !l.NICs {
		p.setUp = netdev.AcceptXDP
	}
	return p
}

// guestPlug returns a guest's end of a pair.
func (l *Lab) guestPlug(guest nspace.Name, mac fabric.MAC, addresses []netip.Prefix) plug {
	setUp := func(link netlink.Link) (err error) {
		for _, prefix := range addresses {
			err = errors.Join(err, addAddress(link, prefix))
		}
		if !l.guestsKeepOffloads() && !l.NICs {
			err = errors.Join(err, netdev.DisableOffloads(GuestInterface))
		}
		if l.Datapath == agent.XDP && !l.NICs {
			err = errors.Join(err, netdev.AcceptXDP(link))
		}
		return err
	}
	return plug{netns: guest, name: GuestInterface, mac: frames.HardwareAddr(mac), setUp: setUp}
}

// AddGuest starts a guest with a port on a host, where that has the guest's name. It tells neither the planner
// nor the host's bridge. The guest ends with the lab.
func (l *Lab) AddGuest(name string, host *Node, mac fabric.MAC, address netip.Prefix) (nspace.Name, error) {
	namespace := l.Name.namespace(name)
	if err := nspace.Create(namespace); err != nil {
		return "", err
	}
	port := l.port(host.Netns, name)
	return namespace, l.connect(context.Background(), port, l.guestPlug(namespace, mac, []netip.Prefix{address}), cmp.Or(l.GuestMTU, defaultMTU), false)
}
