package planner

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

func TestNoTwoHostsOfASwitchGetOneAddress(t *testing.T) {
	hosts := []hostInterface{{node: "a", name: "eth0"}, {node: "b", name: "eth0"}, {node: "c", name: "eth0"}}
	// Each case has the last octets of the three hosts' addresses, or "-".
	parse := func(octets string) underlays {
		all := underlays{}
		for i, octet := range strings.Fields(octets) {
			if addr, err := netip.ParseAddr("192.0.2." + octet); err == nil {
				all[hosts[i]] = addr
			}
		}
		return all
	}
	for name, c := range map[string]struct{ stored, told, want string }{
		"an agent is away":             {"1 2 -", "- 4 3", "1 4 3"},
		"two hosts swap":               {"1 2 3", "2 1 3", "2 1 3"},
		"the one that had it keeps it": {"1 2 3", "2 2 3", "- 2 3"},
		"even while its agent is away": {"1 2 3", "2 - 3", "- 2 3"},
		"until it tells another":       {"- 2 3", "2 5 3", "2 5 3"},
		"two new hosts tell the same":  {"- - -", "1 1 3", "1 - 3"},
	} {
		stored, reports := parse(c.stored), map[string][]*api.Underlay{}
		stored[hostInterface{node: "gone", name: "eth0"}] = netip.MustParseAddr("192.0.2.3")
		for end, addr := range parse(c.told) {
			reports[end.node] = []*api.Underlay{{Interface: "eth9", Address: []byte{10, 0, 0, 1}}, {Interface: end.name, Address: []byte{127, 0, 0, 1}}, {Interface: end.name, Address: addr.AsSlice()}}
		}
		if got := stored.following(map[string][]hostInterface{"dc": hosts}, reports); fmt.Sprint(got) != fmt.Sprint(parse(c.want)) {
			t.Errorf("%s: got %v, want %s", name, got, c.want)
		}
	}
}

func TestAnOldAgentIsNeverGivenItsUnderlayForACable(t *testing.T) {
	ports := []flow.Port{{Number: 1, Interface: "eth0", FarKind: fabric.VXLAN, Tunnel: fabric.Tunnel{VNI: 7, Port: 4789}}, {Number: 2, Interface: "eth1"}}
	for want, hello := range map[string]*api.Hello{"eth0 eth1": new(rpc.Reporter).Hello("h1").GetHello(), "tf-too-old eth1": {}} {
		sent := (&streamSender{own: newSession(hello)}).encodePorts(ports)
		if got := sent[0].GetInterface() + " " + sent[1].GetInterface(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
