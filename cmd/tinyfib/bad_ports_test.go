package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/doctor"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const twoGuests = `version: 1
switches: [s1]
hosts: [h1, h2]
links: [[h1, s1], [h2, s1]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24, fd00::1/64]}
  - {name: b, host: h2, addresses: [10.0.0.2/24, fd00::2/64]}
`

// awaitWarning waits until a node, which must not be failing, has a warning that holds.
func (l testLab) awaitWarning(node string, holds func(warning string) bool) (state nodeStatus) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		nodes := l.status().Nodes
		state = nodes[slices.IndexFunc(nodes, func(n nodeStatus) bool { return n.Name == node })]
		if state.Error != "" || !holds(state.Warning) {
			return fmt.Errorf("%s has the error %q and the warning %q", node, state.Error, state.Warning)
		}
		return nil
	})
	return state
}

func TestABadPortAffectsOnlyItselfAndDoctorAgrees(t *testing.T) {
	t.Parallel()
	const (
		veth = "ip link add $i up type veth peer $i-far; ip link set $i-far up; "
		lend = "ovs-vsctl --no-wait add-port " + lab.Bridge + " $i -- set Interface $i "
	)
	bad := []struct{ iface, setUp, why string }{
		{"tun0", "ip tuntap add $i mode tun; ip link set $i up", "does not carry Ethernet"},
		{"enslaved", veth + "ip link add linux type bridge; ip link set $i master linux", "belongs to the bridge linux"},
		{"elsewhere", veth + "ovs-vsctl add-br other -- set Bridge other datapath_type=netdev -- add-port other $i", "another bridge has it"},
		{"other", "true", "a bridge's own"},
		{lab.Bridge, "true", "a bridge's own"},
		{"ovs-netdev", "true", "Open vSwitch's own"},
		{"internal", lend + "type=internal", "of type"},
		{"unopened", lend + "type=nonsense", "cannot use interface unopened"},
		{"foreign", veth + lend + "external_ids:iface-id=someone", "whose iface-id"},
		{"mismatch", veth + lend + "external_ids:iface-id=e-mismatch external_ids:attached-mac=52:54:00:00:00:99", "whose attached-mac"},
	}
	for _, datapath := range usually(datapaths, 0, 2) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, twoGuests), "--datapath", datapath)
			file := twoGuests + "  - {name: good, host: h1, addresses: []}\n"
			l.sh("h1", "set -e; i=vnet0; "+veth+lend+"external_ids:iface-id=good")
			for _, c := range bad {
				l.sh("h1", "set -e; i="+c.iface+"; "+c.setUp)
				file += fmt.Sprintf("  - {name: e-%s, host: h1, interface: %[1]s, addresses: []}\n", c.iface)
			}
			l.FabricFile = writeFabric(t, file)
			l.stream("a", "b", func() { l.apply(l.FabricFile) })
			state := l.awaitWarning("h1", func(warning string) bool { return strings.Count(warning, "\n") == len(bad)-1 })
			if state.Datapath != datapath || len(state.PortsDown) != len(bad) {
				t.Errorf("want only the bad ports down, under %s: %+v", datapath, state)
			}
			l.sh("h1", "ovs-vsctl --timeout=60 wait-until Interface vnet0 external_ids:tinyfib-ready=good")
			l.pingAll()

			findings := l.findings("")
			findingOf := func(iface string) doctor.Finding {
				return findings[max(0, slices.IndexFunc(findings, func(f doctor.Finding) bool { return f.Check == "guest "+iface }))]
			}
			for _, c := range bad {
				found := findingOf(c.iface)
				if found.State != doctor.Mend || !strings.Contains(found.Detail, c.why) || !strings.Contains(state.Warning, found.Detail+": "+found.Remedy) {
					t.Errorf("of %s doctor says %+v, and the agent:\n%s", c.iface, found, state.Warning)
				}
			}
			if found := findingOf("vnet0"); found.Check != "guest vnet0" || found.State != doctor.OK {
				t.Errorf("doctor does not find the port by its iface-id: %+v", findings)
			}

			l.sh("h1", commandOfRemedy.FindStringSubmatch(findingOf("enslaved").Remedy)[1])
			l.awaitWarning("h1", func(warning string) bool { return !strings.Contains(warning, "enslaved") })
		})
	}
}

func TestDoctorAndStatusWarnOfOVNsBridge(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, twoGuests))
	for _, c := range []struct {
		change  string
		managed bool
	}{
		{"set Open_vSwitch . external_ids:ovn-remote=unix:/nowhere external_ids:system-id=me", false}, // which means br-int
		{"set Open_vSwitch . external_ids:ovn-bridge=" + lab.Bridge, true},
		{"set Open_vSwitch . external_ids:ovn-bridge-me=br-int", false},
		{"set Bridge " + lab.Bridge + " external_ids:ct-zone-vm1=1", true},
	} {
		l.sh("h1", "ovs-vsctl "+c.change)
		l.awaitWarning("h1", func(warning string) bool { return strings.Contains(warning, "OVN manages") == c.managed })
		if found := l.diagnose(""); strings.Contains(fmt.Sprint(found), "OVN manages") != c.managed {
			t.Errorf("after %q: %+v", c.change, found)
		}
	}
}
