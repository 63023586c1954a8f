package agent

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/flow"
)

// asleepMark is the alias of an interface that an agent has set down. It tells the operator why, and tells
// a later agent that this one, unlike any that the operator has set down, is its to set up.
const asleepMark = "tinyfib: asleep"

// setPower sets down the ports that are to sleep, and sets up those that no longer are, or are no ports any more.
// It reports whether it changed any.
func setPower(ports []flow.Port, links map[string]netlink.Link) (changed bool, err error) {
	asleep := map[string]bool{}
	for _, port := range ports {
		asleep[port.Interface] = port.Asleep
	}
	for name, link := range links {
		var failure error
		switch marked, up := link.Attrs().Alias == asleepMark, link.Attrs().Flags&net.FlagUp != 0; {
		case asleep[name] && up:
			failure = netlink.LinkSetAlias(link, asleepMark)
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
			err = errors.Join(err, fmt.Errorf("set %s up or down: %w", name, failure))
		}
	}
	return changed, err
}
