package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

type upgradeOrder string

const (
	agentsFirst  upgradeOrder = "agents first"
	plannerFirst upgradeOrder = "planner first"
)

func TestAnUpgradeUnderTrafficLosesNothing(t *testing.T) {
	t.Parallel()
	for _, release := range testenv.Releases(t) {
		for _, kind := range usually(kindsOfLab, 0) {
			for _, order := range []upgradeOrder{agentsFirst, plannerFirst} {
				t.Run(fmt.Sprintf("%s/%s/%s/%s", release, kind[0], kind[1], order), func(t *testing.T) {
					t.Parallel()
					needLab(t)
					old := program(release.Program(t))
					l := old.startLab(t, writeFabric(t, diamond), "--scheme", kind[0], "--datapath", kind[1])
					upgrade(l, old, order)
				})
			}
		}
	}
}

func upgrade(l testLab, old program, order upgradeOrder) {
	// Half of the agents go first, so that the two versions also probe each other's cables and pass on each other's link states.
	some, others := []string{"h1", "leaf2", "spine1"}, []string{"h2", "h3", "leaf1", "spine2"}
	stages := [][]string{some, others, {"planner"}}
	if order == plannerFirst {
		stages = [][]string{{"planner"}, some, others}
	}
	s := l.startTraffic("a>b", "b>a", "c>a", "y>x")
	l.awaitHealth()
	for stage, names := range stages {
		for _, name := range names {
			if !l.runs(name, old) {
				l.t.Fatalf("%s does not run the release", name)
			}
		}
		s.losesNothing(func() {
			for _, name := range names {
				l.lab("restart", name)
			}
			l.awaitHealth()
		})
		l.refresh()
		s.testLab = l
		for _, name := range names {
			if l.runs(name, old) {
				l.t.Fatalf("%s still runs the release", name)
			}
		}
		if stage < len(stages)-1 {
			useMixedVersions(s, old)
		}
	}
	for _, node := range l.Nodes {
		l.must("dump", node.Name, "--lab", string(l.Name)) // it fails if the node holds anything but the plan
	}
	l.pingAll()
}

// runs reports whether the planner, or a node's agent, is a process of a program.
func (l testLab) runs(name string, p program) bool {
	pid := l.PlannerPID
	if node := l.Node(name); node != nil {
		pid = node.AgentPID
	}
	running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", pid))
	testenv.Check(l.t, err)
	file, err := os.Stat(string(p))
	testenv.Check(l.t, err)
	return os.SameFile(running, file)
}

// useMixedVersions has the planner send changes, and the agents report ports and faults.
func useMixedVersions(s traffic, old program) {
	const added = "10.0.0.9"
	s.need("ping")
	s.losesNothing(func() {
		// Each version of the command line adds an endpoint, on a host of its own.
		for host, client := range map[string]program{"h1": old, "h3": currentProgram} {
			guest := testenv.Namespace(s.t)
			s.sh(host, fmt.Sprintf("ip link add ep-new up type veth peer eth0 address 52:54:00:00:00:09 netns %s", guest))
			s.sh(host, fmt.Sprintf("ip -n %s address add %s/24 dev eth0 && ip -n %[1]s link set eth0 up", guest, added))
			client.must(s.t, "endpoint", "add", "new", host, "--network=red", "--mac=52:54:00:00:00:09", "--address="+added+"/24", "--wait=60s", "--lab", string(s.Name))
			s.await("b", "ip neigh flush to "+added+"; ping -c 1 -W 0.3 "+added, " 1 received")
			client.must(s.t, "endpoint", "delete", "new", "--lab", string(s.Name))
			s.awaitHealth()
			if flows := s.sh("h2", "ovs-ofctl -O OpenFlow15 dump-flows tinyfib"); strings.Contains(flows, added) {
				s.t.Errorf("h2 still knows the deleted endpoint:\n%s", flows)
			}
			s.sh(host, "ip link delete ep-new")
		}
	})

	cable := s.busyUplink()
	testenv.Check(s.t, s.SetCable(cable, false))
	s.awaitStatus("ports down")
	s.flows()
	s.await("a", "ping -c 1 -W 0.3 ff02::1%eth0 -L", "bytes from") // the planner has sent another broadcast tree
	testenv.Check(s.t, s.SetCable(cable, true))
	s.awaitHealth()
	s.flows()
}
