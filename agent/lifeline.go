package agent

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// lookupTimeout bounds the search for a planner's address, which the node's loop waits for.
const lookupTimeout = time.Second

// spareLifeline wraps a [findFunc], so that the agent never takes for a cable the interface by which it reaches a
// planner. That would cut the node off, and no later fabric could undo it.
func spareLifeline(planners string, find findFunc) findFunc {
	// A cable that has been taken has no working address any more, so it is looked at only once.
	taken := map[string]bool{}
	return func(bound portbind.Binding, verify bool) (map[fabric.Port]device, []portbind.Fault, error) {
		var refused []portbind.Fault
		bound.Ports = slices.DeleteFunc(slices.Clone(bound.Ports), func(port flow.Port) bool {
			if port.Link == 0 || taken[port.Interface] || !leadsToPlanner(port.Interface, planners) {
				return false
			}
			refused = append(refused, portbind.Fault{
				Severity: portbind.Unusable, Detail: fmt.Sprintf("cannot use %s as a cable, as the planner is reached through it", port.Interface),
				Remedy: "name another interface, or make its switch `kind: vxlan`",
			})
			return true
		})
		devices, faults, err := find(bound, verify)
		clear(taken)
		for _, d := range devices {
			taken[d.port.name] = d.cable
		}
		return devices, slices.Concat(refused, faults), err
	}
}

// globalAddress returns the first that an interface has, or the zero value.
func globalAddress(link netlink.Link) netip.Addr {
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // a dump that was interrupted still has most
	for _, address := range addresses {
		if addr, _ := netip.AddrFromSlice(address.IP); addr.IsGlobalUnicast() {
			return addr.Unmap()
		}
	}
	return netip.Addr{}
}

func leadsToPlanner(name, planners string) bool {
	link, err := netlink.LinkByName(name)
	if err != nil || !globalAddress(link).IsValid() {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	addresses, _ := rpc.ParseAddresses(planners) // the configuration has been checked
	for _, planner := range addresses {
		if planner.Local() {
			continue
		}
		host, _, _ := net.SplitHostPort(string(planner))
		found, _ := net.DefaultResolver.LookupIP(ctx, "ip", host) // one that cannot be found is not reached either
		for _, ip := range found {
			routes, _ := netlink.RouteGet(ip)
			if slices.ContainsFunc(routes, func(route netlink.Route) bool { return route.LinkIndex == link.Attrs().Index }) {
				return true
			}
		}
	}
	return false
}

func hasDefaultRoute(link netlink.Link) bool {
	routes, _ := netlink.RouteList(link, netlink.FAMILY_ALL) // a dump that was interrupted still has most
	return slices.ContainsFunc(routes, func(route netlink.Route) bool { return route.Dst == nil || route.Dst.IP.IsUnspecified() })
}
