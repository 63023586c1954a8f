package netdev

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// holdMark is an interface's alias. It has the milliseconds since boot, which no change of the clock disturbs.
const holdMark = "tinyfib: limits may follow until %d"

func sinceBoot() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel has this clock
	return time.Duration(now.Nano())
}

// ExpectLimits tells the agent that someone may put traffic limits on an interface within some time.
func ExpectLimits(name string, within time.Duration) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return netlink.LinkSetAlias(link, fmt.Sprintf(holdMark, (sinceBoot()+within).Milliseconds()))
}

// WasMadeForAContainer reports whether [ExpectLimits] has ever been called for an interface.
func WasMadeForAContainer(link netlink.Link) bool {
	_, err := fmt.Sscanf(link.Attrs().Alias, holdMark, new(int64))
	return err == nil
}

// LimitsExpected returns how much of that time is left, or 0.
func LimitsExpected(link netlink.Link) time.Duration {
	var until int64
	if _, err := fmt.Sscanf(link.Attrs().Alias, holdMark, &until); err != nil {
		return 0
	}
	return max(0, time.Duration(until)*time.Millisecond-sinceBoot())
}
