package setup

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/dataplane/tunnel"
)

// addressesOf returns those of an interface that other machines can reach, with IPv4 first.
func addressesOf(link netlink.Link) (found []netip.Addr) {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		addresses, _ := netlink.AddrList(link, family) // a dump that was interrupted still has most
		for _, address := range addresses {
			ip, _ := netip.AddrFromSlice(address.IP)
			isPrivacyAddress := family == netlink.FAMILY_V6 && address.Flags&unix.IFA_F_TEMPORARY != 0
			if ip.IsGlobalUnicast() && !isPrivacyAddress {
				found = append(found, ip.Unmap())
			}
		}
	}
	return found
}

// mainInterface returns that of the default route, or else the only one with an address.
func mainInterface() (netlink.Link, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	links = slices.DeleteFunc(links, func(link netlink.Link) bool {
		return link.Attrs().Flags&net.FlagLoopback != 0 || addressesOf(link) == nil
	})
	routes, err := netlink.RouteList(nil, netlink.FAMILY_ALL) // by family, and then by metric
	if err != nil {
		return nil, err
	}
	for _, route := range routes {
		index := route.LinkIndex
		if len(route.MultiPath) > 0 {
			index = route.MultiPath[0].LinkIndex
		}
		at := slices.IndexFunc(links, func(link netlink.Link) bool { return link.Attrs().Index == index })
		if isDefault := route.Dst == nil || strings.HasSuffix(route.Dst.String(), "/0"); isDefault && at >= 0 {
			return links[at], nil
		}
	}
	if len(links) == 1 {
		return links[0], nil
	}
	if len(links) == 0 {
		return nil, errors.New("no interface has an address, at which other hosts could reach this one")
	}
	var names []string
	for _, link := range links {
		names = append(names, link.Attrs().Name)
	}
	return nil, fmt.Errorf("there is no default route, and %s have addresses: choose one with --address", wording.SomeOf(names))
}

func interfaceWith(address netip.Addr) (netlink.Link, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	at := slices.IndexFunc(links, func(link netlink.Link) bool { return slices.Contains(addressesOf(link), address) })
	if at < 0 {
		return nil, fmt.Errorf("other hosts cannot reach this one at %s: `ip -br address` lists its addresses", address)
	}
	return links[at], nil
}

// interfaceTowards returns the one by which this host reaches the first of some planners.
func interfaceTowards(ctx context.Context, planners string) (netlink.Link, error) {
	first, _, _ := strings.Cut(planners, ",")
	conn, err := new(net.Dialer).DialContext(ctx, "udp", first) // which asks the routing table, and sends nothing
	if err == nil {
		defer conn.Close()
		var link netlink.Link
		link, err = interfaceWith(conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap())
		if err == nil {
			return link, nil
		}
	}
	return nil, fmt.Errorf("cannot tell which interface leads to %s, so give --interface: %w", first, err)
}

func findInterface(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("this host has no interface %.64q: give --interface one of those that `ip -br link` lists", name)
	}
	return link, nil
}

// checkCable refuses an interface that the agent could not use, or whose addresses it would cut off.
func checkCable(link netlink.Link) error {
	if addresses := addressesOf(link); addresses != nil {
		return fmt.Errorf("%s has the address %s, which would stop working, as the agent takes over the cable to a plain switch: "+
			"name a spare interface or VLAN, or use a vxlan fabric, which `tinyfib init` makes without --interface", link.Attrs().Name, addresses[0])
	}
	for _, fault := range portbind.Judge(link, true) {
		if fault.Severity == portbind.Unusable {
			return fmt.Errorf("%s: %s", fault.Detail, fault.Remedy)
		}
	}
	return nil
}

// tunnelAddress returns the one that the agent will tunnel from, or refuses the interface.
func tunnelAddress(link netlink.Link) (netip.Addr, error) {
	under, fault := tunnel.FindUnderlay(link.Attrs().Name, fabric.Tunnel{}, netip.Addr{})
	if fault != nil {
		return netip.Addr{}, fmt.Errorf("%s: %s", fault.Detail, fault.Remedy)
	}
	return under.Addr, nil
}

func isDown(link netlink.Link) bool { return link.Attrs().Flags&net.FlagUp == 0 }
