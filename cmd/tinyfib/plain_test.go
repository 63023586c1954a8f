package main

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// equalTenants has two networks with the same addresses and MACs.
const equalTenants = `version: 1
hosts: [h1, h2, h3]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: c, host: h3, network: red, addresses: [10.0.0.3/24, "fd00::3/64"]}
  - {name: x, host: h2, network: blue, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: y, host: h1, network: blue, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
`

const onePlainSwitch = equalTenants + `switches: [{name: tor, kind: plain}]
links: [[h1, tor], [h2, tor], [h3, tor]]
`

// bystander plugs a machine that is not the fabric's into a plain switch.
func (l testLab) bystander(plain string) *testenv.Tap {
	machine := testenv.Namespace(l.t)
	testenv.Veth(l.t, l.Node(plain).Netns, machine, "other")
	l.sh(plain, "ip link set other master "+lab.PlainBridge)
	l.await(plain, "bridge link show dev other", "forwarding")
	return testenv.NewTap(l.t, machine, "other")
}

// learnt returns the MACs that a plain switch has learnt from the fabric.
func (l testLab) learnt(plain string) (macs []string) {
	for line := range strings.Lines(l.sh(plain, "bridge fdb show dynamic br "+lab.PlainBridge)) {
		if !strings.Contains(line, "dev other") {
			macs = append(macs, strings.Fields(line)[0])
		}
	}
	return macs
}

// sendMarked has a guest send a frame that bears a text, and waits until just some guests have it.
func sendMarked(t *testing.T, taps map[string]*testenv.Tap, send func([]byte), from, to frames.Party, want ...string) {
	t.Helper()
	mark := fmt.Append(nil, "mark ", time.Now().UnixNano())
	frame := frames.UDP(from, to, mark)
	send(frame)
	var got []string
	testenv.Eventually(t, func() error {
		for name, tap := range taps {
			for _, arrived := range tap.Take() {
				if bytes.Contains(arrived, mark) {
					got = append(got, name)
					if frames.Src(arrived) != from.MAC || len(arrived) != len(frame) {
						t.Errorf("%s gets %x for %x", name, arrived, frame)
					}
				}
			}
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			return fmt.Errorf("a frame to %s has reached %v, want %v", to.Addr, got, want)
		}
		return nil
	})
}

func TestTenantsShareAPlainSwitch(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 0, 2) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, onePlainSwitch), "--datapath", datapath)
			other := l.bystander("tor")
			l.pingAll()
			l.awaitHealth()
			if macs := l.learnt("tor"); len(macs) != len(l.Endpoints) {
				t.Errorf("the switch has learnt %v for %d endpoints", macs, len(l.Endpoints))
			}
			taps := l.taps()
			oneWay := func(to string) {
				t.Helper()
				other.Take()
				for range 20 {
					sendMarked(t, taps, taps["a"].Send, l.party("a"), l.party(to), to)
				}
				for _, frame := range other.Take() {
					if !frames.Dst(frame).IsMulticast() {
						t.Fatalf("the switch has flooded %x", frame)
					}
				}
			}
			awaitAllLearnt := func() {
				t.Helper()
				testenv.Eventually(t, func() error {
					if macs := l.learnt("tor"); len(macs) < len(l.Endpoints) {
						return fmt.Errorf("the switch knows only %v", macs)
					}
					return nil
				})
			}

			// From here on only the agents can teach the switch where b and c are.
			for _, silent := range []string{"b", "c", "x", "y"} {
				l.sh(silent, "ip address flush dev eth0; sysctl -q net.ipv6.conf.eth0.disable_ipv6=1")
			}
			oneWay("b")
			l.sh("tor", "ip link set br0 type bridge fdb_flush")
			awaitAllLearnt()
			oneWay("c")

			l.lab("migrate", "b", "h3")
			l.awaitHealth()
			taps["b"] = testenv.NewTap(t, l.endpoint("b").Netns, lab.GuestInterface)
			oneWay("b")

			// Once a querier has had its answers, a snooping switch sends a group only to members and routers.
			l.sh("tor", "ip link set br0 type bridge mcast_query_response_interval 1 mcast_querier 1")
			group := netip.MustParseAddr("239.1.2.3")
			l.await("tor", "bridge -d mdb show | grep 'router ports' | grep -o ' p[123]' | wc -l", "3")
			testenv.Eventually(t, func() error {
				other.Take()
				sendMarked(t, taps, taps["a"].Send, l.party("a"), frames.Party{MAC: frames.GroupMAC(group), Addr: group}, "b", "c")
				if slices.ContainsFunc(other.Take(), func(frame []byte) bool { return frames.Dst(frame) == frames.GroupMAC(group) }) {
					return errors.New("the switch still floods the group")
				}
				return nil
			})

			stranger := frames.Party{MAC: l.party("a").MAC, Addr: l.party("a").Addr}
			for _, mac := range append(l.learnt("tor"), "ff:ff:ff:ff:ff:ff", l.endpoint("b").MAC) {
				to, err := fabric.ParseMAC(mac)
				testenv.Check(t, err)
				other.Send(frames.UDP(stranger, frames.Party{MAC: to, Addr: l.party("b").Addr}, []byte("from a stranger")))
			}
			l.await("planner", "tinyfib status --counters | grep -c 'foreign='", "3")
			for name, tap := range taps {
				if slices.ContainsFunc(tap.Take(), func(frame []byte) bool { return bytes.Contains(frame, []byte("stranger")) }) {
					t.Errorf("%s gets a frame from a machine that is not the fabric's", name)
				}
			}
		})
	}
}

func TestTrafficUsesTwoPlainSwitchesAndLeavesADeadOne(t *testing.T) {
	t.Parallel()
	const switches = "switches: [{name: tor1, kind: plain}, {name: tor2, kind: plain}"
	const toBoth = "[h1, tor1], [h1, tor2], [h2, tor1], [h2, tor2], [h3, tor1], [h3, tor2]"
	for _, shape := range usually([][3]string{
		{"apart", "xdp", switches + "]\nlinks: [" + toBoth + "]"},
		{"spines", "ebpf", switches + ", leaf1, leaf2]\nlinks: [[h1, leaf1], [h2, leaf2], [h3, leaf2], [leaf1, tor1], [leaf1, tor2], [leaf2, tor1], [leaf2, tor2]]"},
		{"joined", "ovs", switches + "]\nlinks: [[tor1, tor2], " + toBoth + "]"},
	}, 0, 1) {
		t.Run(shape[0], func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, equalTenants+shape[2]+"\n"), "--datapath", shape[1])
			s := l.startTraffic("a>b", "b>a", "c>a", "a>c", "y>x")
			l.awaitHealth()
			for _, plain := range []string{"tor1", "tor2"} {
				if l.sh(plain, "bridge fdb show dynamic | wc -l") == "0\n" {
					t.Errorf("%s is not in use", plain)
				}
			}
			broadcasts := func() { l.await("a", "ping -c 1 -W 0.3 ff02::1%eth0 -L", "bytes from") }
			for _, plain := range []string{"tor1", "tor2"} {
				testenv.Check(t, l.SetForwarding(l.Node(plain), false))
				s.flows()
				l.awaitStatus("no probes arrive on ports")
				broadcasts()
				testenv.Check(t, l.SetForwarding(l.Node(plain), true))
				l.awaitHealth()
			}
			l.pingAll()

			testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
			// Only the other switch can tell the rest of a cable that is cut.
			cable := l.Links[slices.IndexFunc(l.Links, func(link lab.Link) bool { return link.B == "tor1" })]
			testenv.Check(t, l.SetCable(cable, false))
			s.flows()
			testenv.Check(t, l.SetForwarding(l.Node("tor1"), false))
			s.flows()
		})
	}
}

func TestAFabricGrowsFromAPlainSwitchWithoutLoss(t *testing.T) {
	t.Parallel()
	const plain, programmed = "[h1:1, tor:1], [h2:1, tor:2], [h3:1, tor:3]", "[h1:2, leaf:1], [h2:2, leaf:2], [h3:2, leaf:3]"
	file := func(hosts, switches, links string) string {
		return writeFabric(t, strings.Replace(equalTenants, "[h1,", "["+hosts+"h1,", 1)+"switches: ["+switches+"]\nlinks: ["+links+"]\n")
	}
	const tor = "{name: tor, kind: plain}"
	both := file("h0, ", tor+", leaf", "[h0:1, tor:4], "+plain+", "+programmed)
	l := startLab(t, both)
	s := l.startTraffic("a>b", "b>a", "c>a", "y>x")
	for _, next := range []string{
		file("", tor, plain),
		file("h0, ", tor, "[h0:1, tor:4], "+plain),
		both,
		file("", "leaf", programmed),
		both,
	} {
		l.awaitHealth()
		s.losesNothing(func() { l.apply(next) })
	}
	l.awaitHealth()
	l.pingAll()
}

func TestOnASegmentOnlyAHostWithoutPowerIsNoLongerAnsweredFor(t *testing.T) {
	t.Parallel()
	for _, kind := range usually([][2]string{{"plain", "xdp"}, {"vxlan", "ebpf"}, {"plain", "ovs"}}, 0, 1) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, strings.Replace(onePlainSwitch, "plain", kind[0], 1)), "--datapath", kind[1])
			l.awaitHealth()
			const resolve = "ip neigh flush dev eth0; ping -c 1 -W 0.2 10.0.0.3; ip neigh show 10.0.0.3"
			testenv.Check(t, l.Node("h3").Netns.Stop(l.Node("h3").AgentPID, "agent"))
			if kind[1] != "ovs" {
				l.killOVS(l.Node("h3"), "ovs-vswitchd")
			}
			l.sh("tor", "ip link set p3 down")
			l.await("a", resolve, "INCOMPLETE")
			l.await("planner", "tinyfib endpoint list | grep '^c '", "down")
			// Only its echoes can now tell the others that it is back.
			l.sh("tor", "ip link set p3 up")
			l.await("a", resolve, "bytes from")
		})
	}
}

func TestAHostsOwnInterfaceIsNeverTakenForACable(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, onePlainSwitch))
	_, said := discoverWith(t, "--lab="+string(l.Name), "--interface", "*", "--wait", "0")
	if !strings.Contains(said, "left out unless they are named in full: h1:tf-mgmt") || !strings.Contains(said, "no difference") {
		t.Errorf("discover says %s", said)
	}
	l.apply(writeFabric(t, strings.Replace(onePlainSwitch, "[h3, tor]", "[h3, tor], [h3:tf-mgmt, tor]", 1)))
	l.awaitStatus("cannot use tf-mgmt as a cable")
	l.must("rollback", "--lab", string(l.Name), "--wait", "60s")
	l.awaitHealth()
}

func TestUnicastKeepsOffAFailedCableBetweenPlainSwitches(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, equalTenants+`switches: [{name: tor1, kind: plain}, {name: tor2, kind: plain}]
links: [[tor1:9, tor2:9], [h1, tor1:1], [h1, tor2:1], [h2, tor1:2], [h2, tor2:2], [h3, tor1:3], [h3, tor2:3]]
`))
	s := l.startTraffic("a>b", "b>a", "c>a", "a>c", "y>x")
	l.sh("tor1", "ip link set p9 down")
	l.awaitStatus("no probes arrive from")
	for _, plain := range []string{"tor1", "tor2"} {
		l.sh(plain, "ip link set p1 down")
		l.awaitStatus("ports down")
		s.flows()
		l.sh(plain, "ip link set p1 up")
		testenv.Eventually(t, func() error {
			if status, _ := tinyfib("status", "--lab", string(l.Name)); strings.Contains(status, "ports down") {
				return errors.New(status)
			}
			return nil
		})
	}
}
