package agent

import (
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// setPower sets down the ports that are to sleep, and sets up those that no longer are, or are no ports any more.
// It reports whether it changed any.
func setPower(ports []flow.Port, links map[string]netlink.Link) (changed bool, stuck []portbind.Fault) {
	asleep := map[string]bool{}
	for _, port := range ports {
		asleep[port.Interface] = port.Asleep
	}
	for name, link := range links {
		var failure error
		switch marked, up := link.Attrs().Alias == portbind.AsleepMark, link.Attrs().Flags&net.FlagUp != 0; {
		case asleep[name] && up:
			failure = netlink.LinkSetAlias(link, portbind.AsleepMark)
			if failure == nil {
				failure = netlink.LinkSetDown(link)
			}
		case !asleep[name] && marked:
			failure = netlink.LinkSetUp(link)
			if failure == nil {
				failure = netlink.LinkSetAlias(link, "")
			}
		default:
			continue
		}
		changed = true
		if failure != nil {
			stuck = append(stuck, portbind.Fault{Severity: portbind.Harmful, Detail: fmt.Sprintf("cannot set %s up or down: %v", name, failure), Remedy: "read `dmesg`"})
		}
	}
	slices.SortFunc(stuck, func(a, b portbind.Fault) int { return strings.Compare(a.Detail, b.Detail) })
	return changed, stuck
}
