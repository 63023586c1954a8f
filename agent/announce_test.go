package agent

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

func TestWhoHearsWhichAnnouncement(t *testing.T) {
	addr := func(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }
	at := func(n byte, mac fabric.MAC) flow.Neighbour {
		return flow.Neighbour{Network: 1, Addr: addr(n), MAC: mac}
	}
	pipeline := &flow.Pipeline{Endpoints: []flow.Endpoint{
		{Port: 1, Network: 1, Addresses: []netip.Addr{addr(1)}, Virtual: []netip.Addr{addr(9)}},
		{Port: 2, Network: 1, Addresses: []netip.Addr{addr(2)}},
		{Port: 3, Network: 2},
	}}
	var crowd []flow.Neighbour
	for n := range mostLateReplies + 1 {
		crowd = append(crowd, flow.Neighbour{Network: 1, Addr: netip.AddrFrom4([4]byte{10, 1, byte(n >> 8), byte(n)}), MAC: 2})
	}
	var a announcer
	now := time.Now()
	for _, step := range []struct {
		what       string
		after      time.Duration
		up         []fabric.Port
		neighbours []flow.Neighbour
		want       []string
	}{
		{what: "a first endpoint", up: []fabric.Port{1, 3}, neighbours: []flow.Neighbour{at(1, 1), at(5, 5)}, want: []string{"1: 10.0.0.5 is at 5"}},
		{what: "no change", up: []fabric.Port{1, 3}, neighbours: []flow.Neighbour{at(1, 1), at(5, 5)}},
		{what: "a second", up: []fabric.Port{1, 2, 3}, neighbours: []flow.Neighbour{at(1, 1), at(5, 5), at(2, 2)},
			want: []string{"1: 10.0.0.2 is at 2", "2: 10.0.0.1 is at 1", "2: 10.0.0.5 is at 5"}},
		{what: "a label changes", up: []fabric.Port{1, 2}, neighbours: []flow.Neighbour{at(1, 7), at(5, 5)}, want: []string{"2: 10.0.0.1 is at 7"}},
		{what: "an address that one lists", up: []fabric.Port{1, 2}, neighbours: []flow.Neighbour{at(9, 5)}, want: []string{"2: 10.0.0.9 is at 5"}},
		{what: "it moves", up: []fabric.Port{1, 2}, neighbours: []flow.Neighbour{at(9, 6)}, want: []string{"2: 10.0.0.9 is at 6"}},
		{what: "a peer is back", up: []fabric.Port{1}, neighbours: []flow.Neighbour{at(5, 5)}, want: []string{"1: 10.0.0.5 is at 5"}},
		{what: "too many are new", up: []fabric.Port{1}, neighbours: append(crowd, at(5, 8)), want: []string{"1: 10.0.0.5 is at 8"}},
		{what: "the gone are forgotten", after: replyRetention, up: []fabric.Port{1}},
	} {
		devices := map[fabric.Port]device{}
		for _, port := range step.up {
			devices[port] = device{Device: datapath.Device{Index: int(port)}, up: true}
		}
		now, pipeline.Neighbours = now.Add(step.after), step.neighbours
		var got []string
		for _, out := range a.announcements(pipeline, devices, now) {
			got = append(got, fmt.Sprintf("%d: %s is at %d", out.ifindex, frames.Uses(out.frame).Announced, uint64(frames.Src(out.frame))))
		}
		if !slices.Equal(got, step.want) {
			t.Errorf("%s: got %q, want %q", step.what, got, step.want)
		}
	}
	if _, kept := a.past[target{network: 1, addr: addr(9)}]; kept {
		t.Error("an address that has long gone is remembered")
	}
}
