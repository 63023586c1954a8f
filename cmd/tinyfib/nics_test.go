package main

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/wires"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func startOnNICs(t *testing.T, kind [2]string, flags ...string) testLab {
	t.Helper()
	return startLab(t, writeFabric(t, diamond), append(flags, "--nics", "--scheme", kind[0], "--datapath", kind[1])...)
}

// As on a Linux bridge, what a guest sends beyond the MTU reaches neither a NIC's driver nor another guest.
func TestFramesBeyondTheMTUAreDroppedAndCounted(t *testing.T) {
	t.Parallel()
	for _, kind := range usually(kindsOfLab, 0, 4) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startOnNICs(t, kind)
			l.need("ping")
			l.sh("a", "ping -c 1 -w 20 -M do -s 1472 10.0.0.2")
			l.sh("a", "ip link set eth0 mtu 65000")
			taps, label := l.taps(), l.party("b")
			var err error
			label.MAC, err = fabric.ParseMAC(l.cached("a", "10.0.0.2"))
			testenv.Check(t, err)
			everyone := frames.Party{MAC: 1<<48 - 1, Addr: netip.MustParseAddr("10.0.0.255"), Port: 9}
			const headers, longest = 42, 1514
			var sent uint64
			for _, length := range []int{longest + 5, 3000, 9014, 60042} {
				for _, to := range []frames.Party{label, l.party("b"), everyone} {
					taps["a"].Send(frames.UDP(l.party("a"), to, make([]byte, length-headers)))
					sent++
				}
			}
			l.sh("a", "ping -c 1 -w 20 -M do -s 1472 10.0.0.2")
			l.awaitDrops("h1", "too_long", sent)
			handed, err := l.Name.Wires().TooLong(t.Context(), l.NIC("h1", l.Links[0].AIf))
			testenv.Check(t, err)
			if handed > 0 || slices.ContainsFunc(taps["b"].Take(), func(frame []byte) bool { return len(frame) > longest }) {
				t.Errorf("long frames got through, and the NIC was handed %d", handed)
			}
			if kind[1] != "ebpf" {
				return
			}
			// A frame that is yet to be segmented goes by its segments, and an MTU holds without the agent.
			l.sh("a", "ip link set eth0 mtu 1500")
			l.talk("a", "b")
			if dropped := l.counters("h1").Dropped["too_long"]; dropped != sent {
				t.Errorf("%d frames of TCP were too long", dropped-sent)
			}
			testenv.Check(t, l.Node("h1").Netns.Stop(l.Node("h1").AgentPID, "agent"))
			l.sh("h1", "ip link set "+l.Links[0].AIf+" mtu 1400")
			l.sendSegments("a", label.Addr)
			l.sh("a", "ping -c 1 -w 20 10.0.0.2")
			handed, err = l.Name.Wires().TooLong(t.Context(), l.NIC("h1", l.Links[0].AIf))
			if err != nil || handed > 0 {
				t.Errorf("the NIC was handed %d long segments: %v", handed, err)
			}
		})
	}
}

// sendSegments tries to send a stream whose frames leave the guest unsegmented.
func (l testLab) sendSegments(from string, to netip.Addr) {
	l.t.Helper()
	responder, err := probe.Respond(l.t.Context(), l.endpoint("b").Netns)
	testenv.Check(l.t, err)
	defer responder.Close()
	ctx, cancel := context.WithTimeout(l.t.Context(), 500*time.Millisecond)
	defer cancel()
	if responder.TCP(ctx, l.endpoint(from).Netns, to, 200_000) == nil {
		l.t.Error("full segments crossed a cable that is too narrow for them")
	}
}

func (l testLab) awaitDrops(node, reason string, want uint64) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if dropped := l.counters(node).Dropped; dropped[reason] != want {
			return fmt.Errorf("%s has dropped %v, want %d as %s", node, dropped, want, reason)
		}
		return nil
	})
}

func (l testLab) awaitDatapath(node, datapath, warning string) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		nodes := l.status().Nodes
		state := nodes[slices.IndexFunc(nodes, func(n nodeStatus) bool { return n.Name == node })]
		if state.Datapath != datapath || !strings.Contains(state.Warning, warning) {
			return fmt.Errorf("%s uses %s and says %q, want %s and %q", node, state.Datapath, state.Warning, datapath, warning)
		}
		return nil
	})
}

func TestXDPGivesWayToFramesLongerThanAPage(t *testing.T) {
	t.Parallel()
	l := startLab(t, twoLeaves, "--nics", "--datapath", "xdp", "--mtu", "9000")
	l.need("ping")
	host := l.endpoint("vm2").Host
	l.awaitDatapath(host, "ebpf", "its MTU is 9000")
	l.sh("vm1", "ping -c 1 -w 20 -M do -s 8972 10.0.0.2")
	l.await(host, "tinyfib doctor --datapath xdp --guest "+l.endpoint("vm2").HostIf, "its MTU is 9000")
}

func TestXDPGivesWayToAPortThatCannotBeRedirectedTo(t *testing.T) {
	t.Parallel()
	l := startLab(t, twoLeaves, "--datapath", "xdp", "--nics=false")
	l.need("ethtool")
	host := l.endpoint("vm2").Host
	l.sh("vm2", "ethtool -K eth0 gro off")
	l.awaitDatapath(host, "ebpf", "without GRO")
	l.talk("vm1", "vm2")
	l.sh("vm2", "ethtool -K eth0 gro on")
	l.awaitDatapath(host, "xdp", "")
	l.talk("vm1", "vm2")
}

// setMTU sets that of a node's ends of its cables.
func (l testLab) setMTU(node string, mtu int) {
	l.t.Helper()
	for _, link := range l.Links {
		for end, name := range map[string]string{link.A: link.AIf, link.B: link.BIf} {
			if end == node {
				l.sh(node, fmt.Sprintf("ip link set %s mtu %d", name, mtu))
			}
		}
	}
}

func TestANarrowSpineIsNamedAndAvoided(t *testing.T) {
	t.Parallel()
	for _, kind := range usually(kindsOfLab, 0, 3) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startOnNICs(t, kind, "--mtu", "3000")
			l.need("ping")
			s := l.startTraffic("a>b", "b>a")
			for range 2 {
				l.awaitHealth()
				cable := s.busyUplink()
				l.setMTU(cable.B, 1500)
				l.awaitStatus(fmt.Sprintf("to %s:%s has MTU 1500 there where guests have 3000, and is avoided", cable.B, cable.BIf))
				l.await("a", "ping -c 1 -W 0.3 -M do -s 2972 10.0.0.2", "bytes from")
				l.await("a", "ping -c 1 -W 0.3 -M do -s 2972 10.0.0.3", "bytes from")
				l.await("a", "ping -c 1 -W 0.3 -M do -s 2952 -L -I fd00::1 ff02::1%eth0", "bytes from")
				l.setMTU(cable.B, 3000)
			}
		})
	}
}

func TestASpineWhoseNICsConsumeLLDPStaysInUse(t *testing.T) {
	t.Parallel()
	for _, kind := range usually(kindsOfLab, 0, 2) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startOnNICs(t, kind)
			s := l.startTraffic("a>b", "b>a")
			l.awaitHealth()
			cable := s.busyUplink()
			for _, nic := range []wires.Port{l.NIC(cable.A, cable.AIf), l.NIC(cable.B, cable.BIf)} {
				testenv.Check(t, l.Name.Wires().SetFaults(t.Context(), nic, wires.Faults{ConsumesLLDP: true}))
			}
			l.awaitStatus("their NICs consume LLDP")
			l.await(cable.B, "tinyfib doctor "+cable.BIf, "ethtool --set-priv-flags "+cable.BIf+" disable-fw-lldp on")
			testenv.Eventually(t, func() error {
				for _, node := range l.status().Nodes {
					if len(node.PortsSilent)+len(node.PortsDamped) > 0 {
						return fmt.Errorf("a cable is avoided: %+v", node)
					}
				}
				busy, err := l.BusyCables(t.Context(), 300*time.Millisecond, 20)
				if !slices.Contains(busy, cable) {
					return fmt.Errorf("only %v are busy: %w", busy, err)
				}
				return nil
			})
		})
	}
}
