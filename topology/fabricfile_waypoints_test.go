package topology

import (
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
)

const waypointsHead = "version: 1\nswitches: [s1, s2]\nhosts: [h1, h2]\nwaypoints:\n"

func TestWaypointsNameHostsAndEndpoints(t *testing.T) {
	f := mustParse(t, waypointsHead+`
- {src: h1, via: s1}
- {src: "*", dst: vm2, via: s2}
- {dst: h1, via: s2}
- {via: s1}
- {src: vm1, dst: h2, via: s2}`)
	const every = fabric.AnyNode
	want := []fabric.Waypoint{
		{Src: 2, Dst: every, Via: 0}, {Src: every, Dst: 3, Via: 1}, {Src: every, Dst: 2, Via: 1},
		{Src: every, Dst: every, Via: 0}, {Src: 2, Dst: 3, Via: 1},
	}
	if !slices.Equal(f.Waypoints, want) {
		t.Errorf("got %v, want %v", f.Waypoints, want)
	}
}

func TestWaypointErrors(t *testing.T) {
	wantParseErrors(t, map[string]string{
		waypointsHead + "- {src: h1}":                                 "f:5: a waypoint needs a switch",
		waypointsHead + "- [h1, h2, s1]":                              "f:5: a waypoint must be a mapping",
		waypointsHead + "- {src: , via: s1}":                          "f:5: the src of a waypoint is empty",
		waypointsHead + "- {via: s9}":                                 `f:5: there is no switch or host "s9"`,
		waypointsHead + "- {dst: h9, via: s1}":                        `f:5: there is no host, endpoint or switch "h9"`,
		waypointsHead + "- {via: h1}":                                 "f:5:…h1 is a host",
		waypointsHead + "- {src: h1, dst: vm1, via: s1}":              "f:5:…never leaves the node",
		waypointsHead + "- {dst: h1, via: s1}\n- {dst: vm1, via: s2}": "f:6:…listed twice",
		waypointsHead + "- {src: h1, via: s1}\n- {dst: h2, via: s2}":  "f:6:…ambiguous whether traffic from h1 to h2 goes via s1 or s2",
		waypointsHead + "- {dst: h2, via: s2}\n- {src: h1, via: s1}":  "f:6:…ambiguous whether traffic from h1 to h2 goes via s2 or s1",
	})
}
