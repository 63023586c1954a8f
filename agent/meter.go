package agent

import (
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

const loadInterval = time.Second

// byteCounter names the count of what a port has received. Another interface behind the port has another.
type byteCounter struct {
	port  fabric.Port
	index int // 0 on a remote switch
}

// meter measures what arrives on a node's ports. It counts at the receiving end, as a frame that TC hands
// straight to a veth's peer passes no other counter.
type meter struct {
	at    time.Time
	bytes map[byteCounter]uint64
}

// loads returns a message with those since the last call.
func (m *meter) loads(received map[byteCounter]uint64) *api.AgentMessage {
	now, loads := time.Now(), &api.Loads{BitsPerSecond: map[uint32]float64{}}
	for counter, bytes := range received {
		if last, known := m.bytes[counter]; known && bytes >= last {
			loads.BitsPerSecond[uint32(counter.port)] = 8 * float64(bytes-last) / now.Sub(m.at).Seconds()
		}
	}
	m.at, m.bytes = now, received
	return &api.AgentMessage{Kind: &api.AgentMessage_Loads{Loads: loads}}
}

func receivedOn(ports []flow.Port) (map[byteCounter]uint64, error) {
	links, err := portbind.ListLinks()
	received := map[byteCounter]uint64{}
	for _, port := range ports {
		if link := links[port.Interface]; link != nil && link.Attrs().Statistics != nil {
			received[byteCounter{port.Number, link.Attrs().Index}] = link.Attrs().Statistics.RxBytes
		}
	}
	return received, err
}

// addReceived adds what has just been read.
func addReceived(counters *api.Counters, received map[byteCounter]uint64, err error) {
	counters.UnixNanos, counters.ReceivedBytes, counters.Partial = time.Now().UnixNano(), map[uint32]uint64{}, counters.GetPartial() || err != nil
	for counter, bytes := range received {
		counters.ReceivedBytes[uint32(counter.port)] = bytes
	}
}
