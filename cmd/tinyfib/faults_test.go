package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

// diamond has two ways between any two leaves, and two networks with the same addresses and MACs.
const diamond = `version: 1
switches: [leaf1, leaf2, spine1, spine2]
hosts: [h1, h2, h3]
links: [[h1, leaf1], [h2, leaf2], [h3, leaf2], [leaf1, spine1], [leaf1, spine2], [leaf2, spine1], [leaf2, spine2]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"], virtual: [10.0.0.100, "fd00::100"]}
  - {name: c, host: h3, network: red, addresses: [10.0.0.3/24, "fd00::3/64"], virtual: [10.0.0.100, "fd00::100"]}
  - {name: x, host: h2, network: blue, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: y, host: h1, network: blue, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
`

// traffic is steady streams between guests that never change the MACs which they have learnt.
type traffic struct {
	testLab
	*probe.Steady
}

func (l testLab) startTraffic(pairs ...string) traffic {
	l.t.Helper()
	var ways []probe.Way
	for i, pair := range pairs {
		from, to, _ := strings.Cut(pair, ">")
		addr := netip.MustParseAddr([]string{l.endpoint(to).IPv4, l.endpoint(to).IPv6}[i/2%2])
		testenv.Eventually(l.t, func() error { return probe.Ping(l.t.Context(), l.endpoint(from).Netns, addr) })
		testenv.Check(l.t, l.endpoint(from).PinNeighbours())
		ways = append(ways, probe.Way{From: l.endpoint(from).Netns, To: l.endpoint(to).Netns, Addr: addr})
	}
	steady, err := probe.StartSteady(l.t.Context(), ways, 5*time.Millisecond)
	testenv.Check(l.t, err)
	l.t.Cleanup(steady.Close)
	return traffic{l, steady}
}

// flows waits until all streams get through.
func (s traffic) flows() {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		from := s.Mark()
		time.Sleep(150 * time.Millisecond)
		to := s.Mark()
		time.Sleep(100 * time.Millisecond)
		if tally := s.Tally(from, to); tally.Sent == 0 || tally.Lost+tally.Doubled > 0 {
			return fmt.Errorf("traffic does not flow: %+v", tally)
		}
		return nil
	})
}

func (s traffic) losesNothing(during func()) {
	s.t.Helper()
	from := s.Mark()
	during()
	to := s.Mark()
	s.flows()
	// A host may still be sending on what it held, and new frames overtake those.
	tally := s.Tally(from, to)
	for began := time.Now(); tally.Lost > 0 && time.Since(began) < testenv.Timeout/4; tally = s.Tally(from, to) {
		time.Sleep(50 * time.Millisecond)
	}
	if tally.Sent == 0 || tally.Lost+tally.Doubled > 0 {
		s.t.Errorf("%+v\n%s", tally, s.postMortem())
	}
}

// busyUplink returns a cable from leaf1 to a spine that a stream is on.
func (s traffic) busyUplink() (link lab.Link) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		busy, err := s.BusyCables(s.t.Context(), 300*time.Millisecond, 20)
		testenv.Check(s.t, err)
		i := slices.IndexFunc(busy, func(link lab.Link) bool { return link.A == "leaf1" })
		if i < 0 {
			return fmt.Errorf("only %v are busy", busy)
		}
		link = busy[i]
		return nil
	})
	return link
}

func (l testLab) awaitStatus(text string) {
	l.t.Helper()
	l.await("planner", "tinyfib status", text)
}

// awaitHealth waits until no node says anything of its cables.
func (l testLab) awaitHealth() {
	l.t.Helper()
	planner, err := rpc.Dial(l.Planner)
	testenv.Check(l.t, err)
	testenv.Eventually(l.t, func() error {
		response, err := planner.Status(l.t.Context(), connect.NewRequest(&api.StatusRequest{}))
		if err != nil {
			return err
		}
		for _, node := range response.Msg.GetNodes() {
			if state := rpc.Condition(node, response.Msg.GetGeneration()); node.GetKind() == "" && state != rpc.Sound || !response.Msg.GetSettled() {
				return fmt.Errorf("%s: %s; settled: %t", node.GetName(), state, response.Msg.GetSettled())
			}
		}
		return nil
	})
}

// recable joins two interfaces by a new cable, in place of those that they had.
func (l testLab) recable(a, aIf, b, bIf string) {
	l.t.Helper()
	l.sh(b, "ip link delete "+bIf+" || true")
	l.sh(a, fmt.Sprintf("ip link delete %s; ip link add %[1]s up type veth peer name %s netns %s", aIf, bIf, l.Node(b).Netns))
	l.sh(b, "ip link set "+bIf+" up")
}

// splice leads a cable through a box that can swallow its frames while both ends keep their carrier.
func (l testLab) splice(link lab.Link) (pass func(bool)) {
	box := testenv.Namespace(l.t)
	l.sh(link.A, "ip link delete "+link.AIf)
	l.sh(link.A, fmt.Sprintf("ip link add %s up type veth peer name near netns %s", link.AIf, box))
	l.sh(link.B, fmt.Sprintf("ip link add %s up type veth peer name far netns %s", link.BIf, box))
	return func(passes bool) {
		testenv.Check(l.t, box.Do(func() error {
			near, err := netlink.LinkByName("near")
			testenv.Check(l.t, err)
			far, err := netlink.LinkByName("far")
			testenv.Check(l.t, err)
			for from, to := range map[netlink.Link]netlink.Link{near: far, far: near} {
				testenv.Check(l.t, netlink.LinkSetUp(from))
				if passes {
					testenv.Check(l.t, tc.SetRedirect(from.Attrs().Index, to.Attrs().Index))
				} else {
					testenv.Check(l.t, tc.RemoveRedirect(from.Attrs().Index))
				}
			}
			return nil
		}))
	}
}

func TestTrafficLeavesWhatFails(t *testing.T) {
	t.Parallel()
	for i, kind := range usually(kindsOfLab, 1, 3) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, diamond), "--scheme", kind[0], "--datapath", kind[1], nicsFlag(i%2 == 0))
			s := l.startTraffic("a>b", "b>a", "c>a", "y>x")
			l.awaitHealth()

			cable := s.busyUplink()
			testenv.Check(t, l.SetCable(cable, false))
			s.flows()
			l.await("a", "ping -c 1 -W 0.3 ff02::1%eth0 -L", "bytes from") // broadcast has another tree
			testenv.Check(t, l.SetCable(cable, true))
			l.awaitHealth()

			spine := l.Node(s.busyUplink().B)
			testenv.Check(t, l.SetSwitch(spine, false))
			s.flows()
			testenv.Check(t, l.SetSwitch(spine, true))
			l.awaitHealth()

			if kind[1] == "ovs" {
				// Its cables keep their carrier, and its agent goes on probing.
				spine = l.Node(s.busyUplink().B)
				l.killOVS(spine, "ovs-vswitchd", "ovsdb-server")
				s.flows()
				l.startOVS(spine.Name)
				l.awaitHealth()
			}
			if kind[0] == "labels" {
				testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
				testenv.Check(t, l.SetCable(s.busyUplink(), false))
				s.flows()
			}
		})
	}
}

func TestASilentCableIsAvoidedAndAFlappingOneDamped(t *testing.T) {
	t.Parallel()
	for _, scheme := range usually([]string{"labels", "wildcard"}, 0) {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, diamond), "--scheme", scheme)
			boxes := map[lab.Link]func(bool){}
			for _, link := range l.Links {
				if link.A == "leaf1" {
					boxes[link] = l.splice(link)
					boxes[link](true)
				}
			}
			l.awaitHealth()
			s := l.startTraffic("a>b", "b>a")
			cable := s.busyUplink()
			boxes[cable](false)
			l.awaitStatus("no probes arrive")
			s.flows()
			boxes[cable](true)
			l.awaitHealth()

			flap := func() {
				testenv.Check(t, l.SetCable(cable, false))
				l.awaitStatus("ports down")
				testenv.Check(t, l.SetCable(cable, true))
				l.awaitStatus("flap, and are avoided")
			}
			flap()
			flap()
			s.flows()
			s.losesNothing(flap)
		})
	}
}

func TestMiscablingIsReportedAndAvoided(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, diamond))
	s := l.startTraffic("a>b", "b>a", "y>x")
	// The two leaves' cables to spine1 change places there.
	one, two := l.Links[3], l.Links[5]
	l.recable(one.A, one.AIf, two.B, two.BIf)
	l.recable(two.A, two.AIf, one.B, one.BIf)
	l.awaitStatus(fmt.Sprintf("is miscabled, to %q on %q", two.BIf, "spine1"))
	l.awaitStatus(fmt.Sprintf("is miscabled, to %q on %q", two.AIf, "leaf2"))
	s.flows()
	l.recable(one.A, one.AIf, one.B, one.BIf)
	l.recable(two.A, two.AIf, two.B, two.BIf)
	l.awaitHealth()
}

func TestRecablingAndRollbackLoseNothing(t *testing.T) {
	t.Parallel()
	for _, scheme := range usually([]string{"labels", "wildcard", "portstack"}, 0, 2) {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, diamond), "--scheme", scheme)
			s := l.startTraffic("a>b", "b>a", "c>a", "y>x")
			l.awaitHealth()
			cable, generation := s.busyUplink(), l.status().Generation
			f, err := l.Fabric()
			testenv.Check(t, err)
			at := slices.Index(l.Links, cable)
			f.Links = slices.Delete(f.Links, at, at+1)
			fewer := writeFabric(t, string(topology.Format(f)))

			out := l.must("apply", fewer, "--lab", string(l.Name), "--scheme", scheme, "--dry-run")
			if !strings.Contains(out, cable.B) || !strings.Contains(out, "rules to add") || l.status().Generation != generation {
				t.Errorf("the dry run says: %s", out)
			}
			s.losesNothing(func() { l.apply(fewer, "--scheme", scheme) })
			if s.busyUplink() == cable {
				t.Error("the cable that has left the file is still in use")
			}
			s.losesNothing(func() { l.must("rollback", "--lab", string(l.Name), "--wait", "60s") })
			l.awaitHealth()
			testenv.Check(t, l.SetCable(l.Links[7-at], false)) // leaf1's other cable
			s.flows()
		})
	}
}
