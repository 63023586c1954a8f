package main

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// mesh has six links between four switches, of which three can sleep. A unit is a Mbit/s.
const mesh = `version: 1
switches: [s1, s2, s3, s4]
links: [[s1, s2], [s2, s3], [s3, s4], [s4, s1], [s1, s3], [s2, s4]]
`

func (l testLab) awaitPower(asleep int, why string) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		status := l.status()
		if !status.Settled || len(status.Power.Asleep) != asleep || !strings.Contains(status.Power.WhyAwake, why) {
			return fmt.Errorf("settled is %t, with %+v; want %d asleep", status.Settled, status.Power, asleep)
		}
		return nil
	})
}

// downCables counts the cables that really are down, and returns one between switches that is not.
func (l testLab) downCables() (down int, working [2]string) {
	for _, link := range l.Links {
		if !strings.Contains(l.sh(link.A, "ip link show "+link.AIf), "LOWER_UP") {
			down++
		} else if l.Node(link.A).Role == l.Node(link.B).Role {
			working = [2]string{link.A, link.AIf}
		}
	}
	return down, working
}

// streamAll pings from every endpoint at once.
func (l testLab) streamAll(during func()) {
	// The kernel counts pings by sender, so each endpoint has one stream of its own.
	for i, from := range l.Endpoints {
		inner, to := during, l.Endpoints[(i+1+i%2)%len(l.Endpoints)]
		during = func() { l.stream(from.Name, to.Name, inner) }
	}
	during()
}

func TestLinksSleepAndWakeWithoutLoss(t *testing.T) {
	t.Parallel()
	for _, kind := range usually([][2]string{{"labels", "ebpf"}, {"labels", "ovs"}, {"wildcard", "xdp"}}, 0, 2) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			file, plain := writeFabric(t, mesh), []string{"--scheme", kind[0], "--table-size", "14"}
			flags := append([]string{"--energy", "--capacity", "20", "--load-unit", "1e6", "--wake-hold", "2s"}, plain...)
			l := startLab(t, file, append(flags, "--datapath", kind[1])...)
			expectDown := func(want int) {
				t.Helper()
				if down, _ := l.downCables(); down != want {
					t.Fatalf("%d cables are down, want %d", down, want)
				}
			}
			expectDown(3)
			l.pingAll()
			l.awaitPower(3, "")
			l.streamAll(func() {
				for range 2 {
					l.must("energy", "wake", "--wait", "60s", "--lab", string(l.Name))
					expectDown(0)
					l.must("energy", "sleep", "--wait", "60s", "--lab", string(l.Name))
					expectDown(3)
					testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
					l.lab("restart", "planner")
					l.lab("restart", "s1")
					l.refresh()
				}
			})

			// Load wakes them, and they sleep again once it is gone.
			stop := l.load(l.Endpoints[0], l.Endpoints[2], 40)
			l.awaitPower(0, "was loaded to")
			testenv.Check(t, stop())
			l.awaitPower(3, "")

			// So does a failure, which cuts the tree that was awake.
			_, victim := l.downCables()
			l.sh(victim[0], "ip link set "+victim[1]+" down")
			l.awaitPower(0, "has failed")
			expectDown(1)
			l.pingAll()
			l.sh(victim[0], "ip link set "+victim[1]+" up")
			l.awaitPower(3, "")

			l.streamAll(func() { l.apply(file, plain...) })
			expectDown(0)
		})
	}
}

func TestWakingWaitsForANodeWhoseAgentIsDead(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, mesh), "--energy")
	l.awaitPower(3, "")
	l.pingAll()
	l.streamAll(func() {
		testenv.Check(t, syscall.Kill(l.Node("s2").AgentPID, syscall.SIGKILL))
		if _, err := tinyfib("energy", "wake", "--wait", "8s", "--lab", string(l.Name)); err == nil {
			t.Error("the change ended without s2")
		}
		if power := l.status().Power; fmt.Sprint(power.WaitingFor) != "[s2]" {
			t.Errorf("%+v", power)
		}
		l.lab("restart", "s2")
		l.awaitPower(0, "energy wake")
	})
}

func TestAFlowThatDoesNotFitWakesTheLinks(t *testing.T) {
	t.Parallel()
	// With two links awake, the middle switch has room for the planned flows only.
	l := startLab(t, writeFabric(t, `version: 1
table_size: 5
switches: [s1, s2, s3]
links: [[s1, s2], [s2, s3], [s3, s1]]
demands: [{src: s1, dst: s2}, {src: s2, dst: s3}]
`), "--scheme", "perhop", "--energy")
	l.awaitPower(1, "")
	_, _ = tinyfib("lab", "pingall", "--name", string(l.Name))
	l.awaitPower(0, "did not fit")
}

func TestTheScheduleSetsThePeriod(t *testing.T) {
	t.Parallel()
	at := func(from time.Duration) string { return time.Now().UTC().Add(from).Format("15:04") }
	schedule := func(night, day time.Duration) string {
		return writeFabric(t, mesh+fmt.Sprintf("schedule: [{name: night, start: %q, scale: 0.1}, {name: day, start: %q}]\n", at(night), at(day)))
	}
	flags := []string{"--energy", "--capacity", "1", "--load-unit", "1e12"}
	l := startLab(t, schedule(-time.Hour, time.Hour), flags...)
	if power := l.status().Power; power.Period != "night" || len(power.Asleep) != 3 {
		t.Errorf("%+v", power)
	}
	l.streamAll(func() { l.apply(schedule(time.Hour, -time.Hour), flags...) })
	if power := l.status().Power; power.Period != "day" || len(power.Asleep) != 0 {
		t.Errorf("%+v", power)
	}
}
