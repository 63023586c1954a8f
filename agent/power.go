package agent

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/flow"
)

// asleepMark is the alias of an interface that an agent has set down. It tells the operator why, and tells
// a later agent that this one, unlike any that the operator has set down, is its to set up.
const asleepMark = "tinyfib: asleep"

const loadInterval = time.Second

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
			if failure = netlink.LinkSetAlias(link, asleepMark); failure == nil {
				failure = netlink.LinkSetDown(link)
			}
		case !asleep[name] && marked:
			if failure = netlink.LinkSetUp(link); failure == nil {
				failure = netlink.LinkSetAlias(link, "")
			}
		default:
			continue
		}
		if changed = true; failure != nil {
			err = errors.Join(err, fmt.Errorf("set %s up or down: %w", name, failure))
		}
	}
	return changed, err
}

// meter measures what arrives on a node's ports. It counts at the receiving end, as a frame that TC hands
// straight to a veth's peer passes no other counter.
type meter struct {
	at    time.Time
	bytes map[int]uint64 // by interface index
}

// read returns the loads since the last call.
func (m *meter) read(ports []flow.Port) (*api.Loads, error) {
	links, err := interfaces()
	now, before := time.Now(), m.bytes
	loads := &api.Loads{BitsPerSecond: map[uint32]float64{}}
	m.bytes = map[int]uint64{}
	for _, port := range ports {
		if link := links[port.Interface]; link != nil && link.Attrs().Statistics != nil {
			index, bytes := link.Attrs().Index, link.Attrs().Statistics.RxBytes
			if last, known := before[index]; known && bytes >= last {
				loads.BitsPerSecond[uint32(port.Number)] = 8 * float64(bytes-last) / now.Sub(m.at).Seconds()
			}
			m.bytes[index] = bytes
		}
	}
	m.at = now
	return loads, err
}
