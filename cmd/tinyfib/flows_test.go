package main

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/bench"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestTestbedLosesNothing(t *testing.T) {
	needLab(t)
	program, err := exec.LookPath("tinyfib")
	testenv.Check(t, err)
	sizes := map[agent.Datapath]int{agent.EBPF: 15, agent.XDP: 20, agent.OVS: 15}
	for _, datapath := range usually([]agent.Datapath{agent.EBPF, agent.XDP, agent.OVS}, 0) {
		size := sizes[datapath]
		t.Run(string(datapath), func(t *testing.T) {
			opt := bench.TestbedOptions{Source: "fattree:k=4", TableSize: size, Datapath: datapath, Interval: time.Millisecond, Program: program, Progress: func(float64) {}}
			if datapath == agent.OVS {
				// Its sockets hold under 300 frames, which at the full rate is less than a loaded machine may keep it waiting.
				opt.Interval *= 5
			}
			run, err := bench.Testbed(t.Context(), opt)
			if err != nil || run.Flows != 240 || run.Compressions == 0 || run.MaxRules > size || run.Sent < 1000 || run.Lost+run.Duplicated > 0 {
				t.Errorf("%+v: %v", run, err)
			}
		})
	}
}

func (l testLab) awaitFlows(want uint32) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		if flows := l.status().Flows; flows.Routed != want {
			return fmt.Errorf("%+v, want %d", flows, want)
		}
		return nil
	})
}

func TestIdleFlowsExpireAndBusyOnesStay(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 1) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, "leafspine:spines=1,leaves=2,hosts=2", "--scheme", "perhop", "--datapath", datapath, "--idle-timeout", "2s", "--table-size", "11")
			l.await("leaf1", "ovs-vsctl list Flow_Table", "flow_limit          : 11")
			count := "ovs-ofctl dump-aggregate tinyfib"
			l.await("vm1", "tinyfib trace vm1 vm3", "held: this is a new flow")
			l.stream("vm1", "vm3", func() {
				cookies := l.sh("spine1", "ovs-ofctl dump-flows --no-stats --sort tinyfib")
				l.talk("vm2", "vm4")
				l.await("spine1", count, "flow_count=5")
				l.awaitFlows(2)
				l.await("spine1", "ovs-ofctl dump-flows --no-stats --sort tinyfib", cookies)
				l.await("vm1", "tinyfib trace vm1 vm3", "delivered to vm3")
			})
			l.awaitFlows(0)
			l.await("spine1", count, "flow_count=1")
			l.talk("vm1", "vm3")
		})
	}
}

func TestFlowsKeepTheirPathsThroughRestartsAndApplies(t *testing.T) {
	t.Parallel()
	flags := []string{"--scheme", "wildcard", "--table-size", "6"}
	l := startLab(t, "leafspine:spines=2,leaves=2,hosts=2", flags...)
	l.pingAll()
	l.stream("vm1", "vm4", func() {
		testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
		for _, name := range []string{"planner", "h1", "leaf1"} {
			l.lab("restart", name)
		}
		l.apply(writeFabric(t, l.must("import", l.FabricFile)+"  - {name: late, host: h2}\n"), flags...)
	})
	if flows := l.status().Flows; flows.Routed != 12 {
		t.Errorf("%+v", flows)
	}
	// Guests' caches are full of the other scheme's labels.
	l.apply(l.FabricFile)
	l.pingAll()
}

func TestAScannerStarvesNoOne(t *testing.T) {
	t.Parallel()
	text := "version: 1\nswitches: [s1]\nhosts: [h1, h2, h3]\nlinks: [[h1, s1], [h2, s1], [h3, s1]]\nendpoints:\n"
	for i, host := range []string{"h1", "h1", "h2", "h3"} {
		text += fmt.Sprintf("  - {name: vm%d, host: %s, addresses: [10.0.0.%[1]d/24, \"fd00::%[1]d/64\"]}\n", i+1, host)
	}
	l := startLab(t, writeFabric(t, text), "--scheme", "wildcard")
	// While the planner is stopped, all that the scanner sends piles up in the agent.
	testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGSTOP))
	scan, err := probe.Dial(t.Context(), l.endpoint("vm1").Netns, "udp", "10.0.0.3:9")
	testenv.Check(t, err)
	defer scan.Close()
	flood := func() {
		for range 3000 {
			_, _ = scan.Write(make([]byte, 1400))
		}
	}
	flood()
	flood()
	taps, mark := l.taps(), []byte("the first datagram")
	quiet, err := probe.Dial(t.Context(), l.endpoint("vm2").Netns, "udp", netip.AddrPortFrom(l.party("vm4").Addr, 9).String())
	testenv.Check(t, err)
	defer quiet.Close()
	_, err = quiet.Write(mark)
	testenv.Check(t, err)
	flood()
	testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGCONT))
	expectCopies(l, taps, mark, map[string]int{"vm4": 1})
	if out := l.must("status", "--counters", "--lab", string(l.Name)); !strings.Contains(out, "too_many_flows") {
		t.Error(out)
	}
}

func TestAHeldBurstArrivesWhole(t *testing.T) {
	l := startLab(t, twoLeaves, "--scheme", "wildcard")
	taps, mark := l.taps(), []byte("held")
	testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGSTOP))
	for range 700 {
		taps["vm1"].Send(append(append(frames.Plain(l.party("vm1").MAC, l.party("vm2").MAC), mark...), make([]byte, 1400)...))
	}
	testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGCONT))
	expectCopies(l, taps, mark, map[string]int{"vm2": 700})
}

func TestOtherCablesAndHostsMayComeAndGo(t *testing.T) {
	const before = `version: 1
switches: [s1, s2, s3]
hosts: [h1, h2, h3, h4]
links: [[h1, s1], [h2, s2], [h3, s3], [h4, s3], [s1, s2], [s1, s3], [s2, s3]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: c, host: h3, addresses: [10.0.0.3/24, "fd00::3/64"]}
`
	t.Parallel()
	l := startLab(t, writeFabric(t, before), "--scheme", "wildcard")
	l.pingAll()
	// A fifth address takes another bit.
	after := strings.Replace(before, ", [s2, s3]]", "]", 1) + "  - {name: metal, switch: s1, port: 9}\n"
	l.stream("a", "b", func() { l.apply(writeFabric(t, after), "--scheme", "wildcard") })
	if flows := l.status().Flows; flows.Routed != 6 || strings.Count(l.path("b", "c"), "s1") != 1 {
		t.Errorf("the flows over the missing cable should go round by s1: %+v", flows)
	}
	l.pingAll()
}

func TestNewFlowsAvoidASwitchWithoutAnAgent(t *testing.T) {
	t.Parallel()
	l := startLab(t, "leafspine:spines=2,leaves=2,hosts=2", "--scheme", "wildcard")
	testenv.Check(t, syscall.Kill(l.Node("spine1").AgentPID, syscall.SIGKILL))
	l.await("vm1", "tinyfib status", "no agent")
	l.pingAll()
}
