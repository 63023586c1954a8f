package agent

import (
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
)

// received returns the bytes that have arrived on this machine's ports.
func received(ports []flow.Port) (map[fabric.Port]uint64, error) {
	links, err := interfaces()
	bytes := map[fabric.Port]uint64{}
	for _, port := range ports {
		if link := links[port.Interface]; link != nil && link.Attrs().Statistics != nil {
			bytes[port.Number] = link.Attrs().Statistics.RxBytes
		}
	}
	return bytes, err
}

// addReceived adds what has just been read.
func addReceived(counters *api.Counters, bytes map[fabric.Port]uint64, err error) {
	counters.UnixNanos, counters.ReceivedBytes, counters.Partial = time.Now().UnixNano(), map[uint32]uint64{}, counters.GetPartial() || err != nil
	for port, count := range bytes {
		counters.ReceivedBytes[uint32(port)] = count
	}
}
