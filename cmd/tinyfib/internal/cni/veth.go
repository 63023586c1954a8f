package cni

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/containernetworking/cni/pkg/types"
	current "github.com/containernetworking/cni/pkg/types/100"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// sandbox is the container's network namespace.
type sandbox struct{ *netns.NsHandle }

func (s sandbox) do(f func() error) error { return nspace.Within(*s.NsHandle, f) }

func openSandbox(path string) (sandbox, error) {
	own, err := netns.Get()
	if err != nil {
		return sandbox{}, err
	}
	defer own.Close()
	handle, err := netns.GetFromPath(path)
	if err != nil {
		return sandbox{}, types.NewError(types.ErrInvalidNetNS, "cannot open the namespace "+path, err.Error())
	}
	if kind, _ := unix.IoctlRetInt(int(handle), unix.NS_GET_NSTYPE); kind != unix.CLONE_NEWNET || handle.Equal(own) {
		_ = handle.Close()
		return sandbox{}, types.NewError(types.ErrInvalidNetNS, path+" is not the network namespace of a container", "")
	}
	return sandbox{&handle}, nil
}

func (r *request) createVeth(s sandbox) error {
	err := netdev.AddVeth(netdev.End{Name: r.hostInterface()}, netdev.End{Name: r.ifName, Namespace: s.NsHandle, MAC: r.mac}, r.MTU)
	if errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("the container has an interface %s already, or has been added already: DEL it first", r.ifName)
	}
	return err
}

// raiseVeth returns the host's end and the container's.
func (r *request) raiseVeth(s sandbox, lease *current.Result) (ends [2]*current.Interface, err error) {
	host, err := netlink.LinkByName(r.hostInterface())
	if err != nil {
		return ends, err
	}
	// Until the agent has the port, the host's own stack would answer the container.
	if err := errors.Join(netdev.Isolate(r.hostInterface()), netlink.LinkSetUp(host)); err != nil {
		return ends, err
	}
	ends[0] = &current.Interface{Name: r.hostInterface(), Mac: host.Attrs().HardwareAddr.String(), Mtu: r.MTU}
	ends[1] = &current.Interface{Name: r.ifName, Mac: r.mac.String(), Mtu: r.MTU, Sandbox: r.args.Netns}
	return ends, s.do(func() error { return r.configure(lease) })
}

func (r *request) configure(lease *current.Result) error {
	link, err := netlink.LinkByName(r.ifName)
	if err != nil {
		return err
	}
	// The fabric admits only the link-local address that follows from the MAC.
	settings := "ipv6/conf/" + r.ifName
	err = nspace.Sysctl(settings+"/addr_gen_mode", "0")
	if slices.ContainsFunc(lease.IPs, func(ip *current.IPConfig) bool { return ip.Address.IP.To4() == nil }) {
		err = errors.Join(err, nspace.Sysctl(settings+"/disable_ipv6", "0"))
	}
	err = errors.Join(err, netlink.LinkSetUp(link))
	if !r.Offloads {
		err = errors.Join(err, netdev.DisableOffloads(r.ifName), netdev.AcceptXDP(link))
	}
	if err != nil {
		return err
	}
	for _, ip := range lease.IPs {
		// It is usable at once, as the planner refuses a duplicate.
		if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: &ip.Address, Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("add the address %s: %w", &ip.Address, err)
		}
	}
	for _, route := range lease.Routes {
		// Appending lets a container's second interface have a default route too.
		if err := netlink.RouteAppend(kernelRoute(link, route, lease.IPs)); err != nil {
			return fmt.Errorf("add the route to %s: %w", &route.Dst, err)
		}
	}
	return nil
}

func kernelRoute(link netlink.Link, route *types.Route, ips []*current.IPConfig) *netlink.Route {
	made := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: &route.Dst, Gw: route.GW, MTU: route.MTU, AdvMSS: route.AdvMSS, Priority: route.Priority}
	if route.Table != nil {
		made.Table = *route.Table
	}
	if route.Scope != nil {
		made.Scope = netlink.Scope(*route.Scope)
	}
	for _, ip := range ips {
		if made.Gw == nil && made.Scope == netlink.SCOPE_UNIVERSE && (ip.Address.IP.To4() == nil) == (route.Dst.IP.To4() == nil) {
			made.Gw = ip.Gateway
		}
	}
	return made
}

// removeVeth needs only the host's end, so it works when the namespace is gone, or going.
func (r *request) removeVeth() error {
	link, err := netlink.LinkByName(r.hostInterface())
	if err == nil {
		err = netlink.LinkDel(link)
	}
	if errors.As(err, &netlink.LinkNotFoundError{}) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}

// checkVeth compares the pair with the addresses and routes of a result.
func (r *request) checkVeth(s sandbox, want *current.Result) error {
	host, err := netlink.LinkByName(r.hostInterface())
	if err != nil {
		return fmt.Errorf("the host's interface %s: %w", r.hostInterface(), err)
	}
	return s.do(func() error {
		link, err := netlink.LinkByName(r.ifName)
		if err != nil {
			return fmt.Errorf("the container's interface %s: %w", r.ifName, err)
		}
		switch attrs := link.Attrs(); {
		case link.Type() != "veth" || attrs.ParentIndex != host.Attrs().Index:
			return fmt.Errorf("%s is not the peer of %s", r.ifName, r.hostInterface())
		case attrs.RawFlags&unix.IFF_LOWER_UP == 0:
			return fmt.Errorf("%s or its peer %s is down", r.ifName, r.hostInterface())
		case !bytes.Equal(attrs.HardwareAddr, r.mac):
			return fmt.Errorf("%s has the MAC %s, and the fabric admits only %s", r.ifName, attrs.HardwareAddr, r.mac)
		case attrs.MTU > host.Attrs().MTU:
			return fmt.Errorf("%s has the MTU %d, and its peer only %d", r.ifName, attrs.MTU, host.Attrs().MTU)
		}
		return checkAddressing(link, want)
	})
}

func checkAddressing(link netlink.Link, want *current.Result) error {
	addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	if err != nil {
		return err
	}
	same := func(a, b *net.IPNet) bool { return a.String() == b.String() }
	for _, ip := range want.IPs {
		if !slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return same(a.IPNet, &ip.Address) }) {
			return fmt.Errorf("%s has lost the address %s", link.Attrs().Name, &ip.Address)
		}
	}
	// A later plugin may have moved a route to another table.
	routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	if err != nil {
		return err
	}
	for _, route := range want.Routes {
		if !slices.ContainsFunc(routes, func(have netlink.Route) bool { return same(have.Dst, &route.Dst) }) {
			return fmt.Errorf("the container has lost the route to %s", &route.Dst)
		}
	}
	return nil
}
