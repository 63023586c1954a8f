package main

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// Nodes that are dead, absent or doubled.

const ringWithChord = `version: 1
switches: [s1, s2, s3, s4]
hosts: [h1, h2, h3]
links: [[h1:1, s1:1], [h2:1, s2:1], [h3:1, s3:1], [s1:2, s2:3], [s2:2, s3:3], [s3:2, s4:3], [s4:2, s1:3], [s1:4, s3:4]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: c, host: h3, addresses: [10.0.0.3/24, "fd00::3/64"]}
`

func TestANodeWithoutAnAgentLosesNothingToARecabling(t *testing.T) {
	t.Parallel()
	for _, kind := range usually([][2]string{{"ebpf", "h3"}, {"xdp", "s3"}, {"ovs", "h3"}}, 0, 1) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, ringWithChord), "--datapath", kind[0])
			away := l.Node(kind[1])
			l.killProcess(away.Netns, away.AgentPID, "agent")
			l.awaitStatus("no agent")
			l.stream("a", "c", func() {
				before := l.status().Generation
				out, err := exec.Command("tinyfib", "apply", writeFabric(t, strings.Replace(ringWithChord, ", [s1:4, s3:4]", "", 1)), "--lab", string(l.Name)).CombinedOutput()
				if err != nil || !strings.Contains(string(out), "the old labels stay in use for "+away.Name) {
					t.Errorf("apply says %q: %v", out, err)
				}
				testenv.Eventually(t, func() error {
					if now := l.status().Generation; now < before+2 {
						return fmt.Errorf("generation %d is still preparing", now)
					}
					return nil
				})
				time.Sleep(time.Second) // in which the old labels would go
				l.talk("b", "c")
				l.lab("restart", away.Name)
				testenv.Check(t, l.Settle(t.Context(), func(string) {}))
			})
			l.pingAll()
		})
	}
}

// The filter that keeps the two later plans apart must work in each datapath.
func TestANodeWithoutAnAgentLosesNothingToASecondRecabling(t *testing.T) {
	t.Parallel()
	for _, kind := range usually([][2]string{{"ebpf", "s3"}, {"xdp", "h3"}, {"ovs", "h3"}}, 0) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			whole := writeFabric(t, ringWithChord)
			l := startLab(t, whole, "--datapath", kind[0])
			away := l.Node(kind[1])
			l.killProcess(away.Netns, away.AgentPID, "agent")
			l.awaitStatus("no agent")
			l.stream("a", "c", func() {
				for _, file := range []string{writeFabric(t, strings.Replace(ringWithChord, ", [s1:4, s3:4]", "", 1)), whole} {
					out, err := exec.Command("tinyfib", "apply", file, "--lab", string(l.Name)).CombinedOutput()
					if err != nil || !strings.Contains(string(out), "the old labels stay in use for "+away.Name) {
						t.Errorf("apply says %q: %v", out, err)
					}
				}
				l.talk("b", "c")
				l.lab("restart", away.Name)
				testenv.Check(t, l.Settle(t.Context(), func(string) {}))
			})
			l.pingAll()
		})
	}
}

func TestAGuestGivesUpOnAHostThatHasLostPower(t *testing.T) {
	t.Parallel()
	for _, scheme := range usually([]string{"labels", "portstack", "wildcard", "perhop"}, 0, 1) {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, ringWithChord), "--scheme", scheme)
			l.sh("a", "sysctl -w net.ipv4.neigh.eth0.base_reachable_time_ms=200 net.ipv4.neigh.eth0.delay_first_probe_time=0 net.ipv4.neigh.eth0.retrans_time_ms=100")
			l.talk("a", "c")
			h3, cable := l.Node("h3"), l.Links[2].AIf
			l.killProcess(h3.Netns, h3.AgentPID, "agent")
			l.sh("h3", "ip link set "+cable+" down")
			l.await("a", "ping -c 1 -W 0.5 10.0.0.3; ip neigh show 10.0.0.3", "FAILED")
			l.talk("a", "b")

			l.sh("h3", "ip link set "+cable+" up")
			l.lab("restart", "h3")
			l.pingAll()
		})
	}
}

func TestTheRealHostWinsItsNameBackFromAClone(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, ringWithChord))
	clone, dir := testenv.OVS(t)
	pid, err := clone.Start(filepath.Join(dir, "agent.log"), "tinyfib", "agent", "--node=h3", "--planner="+string(l.Planner),
		"--datapath=ovs", "--ovs-userspace", "--ovs-rundir="+dir, "--state-dir="+dir, "--pin-dir="+dir)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, clone.Stop(pid, "agent")) })
	const clash = "another agent claims this name"
	l.awaitStatus(clash)

	// The clone says that its cable is down, which no one must believe.
	runs := func(datapath string) {
		testenv.Eventually(t, func() error {
			nodes := l.status().Nodes
			if h3 := nodes[slices.IndexFunc(nodes, func(n nodeStatus) bool { return n.Name == "h3" })]; h3.Datapath != datapath || !h3.Connected {
				return fmt.Errorf("h3 is %+v", h3)
			}
			return nil
		})
	}
	host := l.Node("h3")
	l.stream("a", "c", func() {
		l.killProcess(host.Netns, host.AgentPID, "agent")
		runs("ovs")
		time.Sleep(time.Second)
		l.sh("a", "ip neigh flush all")
		l.talk("a", "c")
		l.lab("restart", "h3")
		runs(string(host.Datapath))
	})
	l.awaitStatus(clash)
	testenv.Check(t, clone.Stop(pid, "agent"))
	testenv.Eventually(t, func() error {
		if out := l.must("status", "--lab", string(l.Name)); strings.Contains(out, clash) {
			return errors.New(out)
		}
		return nil
	})
}
