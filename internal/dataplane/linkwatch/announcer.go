package linkwatch

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

const (
	// announcementRate is about how many announcements a whole segment carries in a second, unless that would leave more
	// than longestRound between those of one station. Switches forget a MAC after 300 s, unless they are told otherwise.
	announcementRate = 500
	longestRound     = time.Minute
	// A burst of announcements is followed by a pause, so that it fits a socket's buffer.
	announcementBurst = 64
	burstPause        = 2 * time.Millisecond
)

// announcer keeps a plain switch from flooding frames for the MACs that lie behind a port, by sending from each in turn.
type announcer struct {
	// stations is in order. urgent are those that the switch may not know.
	stations, urgent []fabric.MAC
	// turn is the index of the next one to repeat, and nextTurn the time for that.
	turn     int
	nextTurn time.Time
	// nextBurst is when urgent ones may next go out, and nextAdvertisement when the port next asks for all multicast.
	nextBurst, nextAdvertisement time.Time
}

func (a *announcer) setStations(stations []fabric.MAC) {
	stations = slices.Compact(slices.Sorted(slices.Values(stations)))
	among := func(sorted []fabric.MAC, mac fabric.MAC) bool {
		_, found := slices.BinarySearch(sorted, mac)
		return found
	}
	a.urgent = slices.DeleteFunc(a.urgent, func(mac fabric.MAC) bool { return !among(stations, mac) })
	for _, mac := range stations {
		if !among(a.stations, mac) {
			a.urgent = append(a.urgent, mac)
		}
	}
	a.stations = stations
}

func (a *announcer) announceAll() {
	a.urgent, a.nextAdvertisement = slices.Clone(a.stations), time.Time{}
}

// announce returns the frames that are due, and when more are. Each station is repeated once in a round, which is no
// shorter than the interval, and grows with the stations of a segment that has so many attachments.
func (a *announcer) announce(now time.Time, interval time.Duration, attachments int) (due [][]byte, next time.Time) {
	if len(a.stations) == 0 {
		return nil, now.Add(longestRound)
	}
	var sources []fabric.MAC
	if len(a.urgent) > 0 && !now.Before(a.nextBurst) {
		count := min(len(a.urgent), announcementBurst)
		sources, a.urgent, a.nextBurst = a.urgent[:count:count], a.urgent[count:], now.Add(burstPause)
	}
	if !now.Before(a.nextTurn) {
		round := min(max(interval, time.Duration(len(a.stations)*attachments)*time.Second/announcementRate), longestRound)
		count := min(max(int(time.Duration(len(a.stations))*interval/round), 1), announcementBurst)
		for range count {
			a.turn = (a.turn + 1) % len(a.stations)
			sources = append(sources, a.stations[a.turn])
		}
		a.nextTurn = now.Add(round * time.Duration(count) / time.Duration(len(a.stations)))
	}
	for _, source := range sources {
		due = append(due, announcement(source))
	}
	// A switch that snoops sends a group only to the ports that have joined it, and hosts drop the queries that would
	// keep those memberships alive. It sends every group to a port with a multicast router.
	if !now.Before(a.nextAdvertisement) {
		due = append(due, frames.MulticastRouterAdvertisements(a.stations[0])...)
		a.nextAdvertisement = now.Add(frames.MulticastRouterInterval)
	}
	next = earlier(a.nextTurn, a.nextAdvertisement)
	if len(a.urgent) > 0 {
		next = earlier(next, a.nextBurst)
	}
	return due, next
}

// announcement returns a frame that says nothing but its source.
func announcement(source fabric.MAC) []byte {
	frame := make([]byte, minFrame)
	copy(frame, frames.HardwareAddr(flow.StationGroup))
	copy(frame[6:], frames.HardwareAddr(source))
	binary.BigEndian.PutUint16(frame[12:], TwinEtherType)
	return frame
}
