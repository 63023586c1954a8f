package main

import (
	"os"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/lab"
)

// inVM holds in the guest of `make test-vm`, which runs every test whose name begins TestVM, or
// those that RUN names. There, startLab puts each lab on Open vSwitch's kernel datapath.
var inVM = os.Getenv("TINYFIB_TEST_VM") != ""

func needVM(t *testing.T) {
	if !inVM {
		t.Skip("`make test-vm` runs this, under a kernel that has Open vSwitch's datapath")
	}
}

// oneSwitch is unpoliced with a node less, as each takes seconds to start under emulation.
var oneSwitch = strings.NewReplacer("[s1, s2]\n", "[s1]\n", "[s1, s2], [h2, s2]", "[h2, s1]")

func TestVMFastPath(t *testing.T) {
	needVM(t)
	shared := startLab(t, writeFabric(t, oneSwitch.Replace(unpoliced)))
	for _, step := range []struct {
		name string
		run  func(testLab)
	}{
		{"clsact stands before the kernel datapath, without companions", clsactBeforeKernelDatapath},
		{"payloads arrive, once, by the fast path", payloadsArriveOnce},
		{"a policy holds for fragments", policyHoldsForFragments},
		{"doctor finds nothing to mend", doctorIsContent},
		{"another owner's port is bound by its iface-id", othersPortIsBound},
		{"tagged frames pass", func(l testLab) {
			l.apply(writeFabric(l.t, oneSwitch.Replace(unpoliced)), "--scheme", "portstack")
			l.talk("a", "b")
		}},
	} {
		t.Run(step.name, func(t *testing.T) { step.run(testLab{shared.Lab, t}) })
	}
}

func clsactBeforeKernelDatapath(l testLab) {
	for _, node := range l.Nodes {
		out := l.sh(node.Name, "ovs-appctl dpif/show; tc filter show dev p1 ingress; ip -br link")
		if !strings.Contains(out, "system@ovs-system") || !strings.Contains(out, "direct-action") || strings.Contains(out, "-ovs") || strings.Contains(out, "mirred") {
			l.t.Errorf("%s has:\n%s", node.Name, out)
		}
	}
}

func payloadsArriveOnce(l testLab) {
	l.talk("a", "b")
	l.talk("a", "near")
	if counters := l.counters("s1"); counters.Forwarded < 20 {
		l.t.Errorf("the switch's fast path has done next to nothing: %+v", counters)
	}
	// Unicast takes the fast path, and broadcast the kernel datapath.
	l.sh("b", "echo 0 >/proc/sys/net/ipv4/icmp_echo_ignore_broadcasts")
	for _, to := range []string{"10.0.0.2", "fd00::2", "-b 10.0.0.255"} {
		if out := l.sh("a", "ping -c 10 -i 0.05 -W 10 "+to); !strings.Contains(out, " 10 received, 0% packet loss") {
			l.t.Error(out)
		}
	}
}

func policyHoldsForFragments(l testLab) {
	policed := policedLab{l, "labels"}
	policed.enforce(oneSwitch.Replace(allowList))
	policed.expectAttempts(true)
	policed.enforce(oneSwitch.Replace(unpoliced))
}

func doctorIsContent(l testLab) {
	if found := l.diagnose(""); len(found) > 0 {
		l.t.Errorf("%+v", found)
	}
}

// The guest gets a new interface, as from a hypervisor, whose name the fabric does not know.
func othersPortIsBound(l testLab) {
	near := l.endpoint("near")
	l.sh("h1", "ip link del "+near.HostIf+" && ip link add vnet0 up type veth peer eth0 address "+near.MAC+" netns "+string(near.Netns))
	l.sh("near", "ip link set eth0 up && ip address add 10.0.0.3/24 dev eth0 && ip address add fd00::3/64 dev eth0 nodad")
	l.sh("h1", "ovs-vsctl add-port "+lab.Bridge+" vnet0 -- set Interface vnet0 external_ids:iface-id=near && "+
		"ovs-vsctl --timeout=60 wait-until Interface vnet0 external_ids:tinyfib-ready=near")
	l.await("b", "ping -c 1 -W 1 10.0.0.3", " 1 received")
	l.talk("near", "b")
	if out := l.sh("h1", "tc filter show dev vnet0 ingress"); !strings.Contains(out, "direct-action") || strings.Contains(out, "mirred") {
		l.t.Errorf("vnet0 has:\n%s", out)
	}
}

// The verifier sees another program for each hook, and for each of level 0, tags and a policy.
func TestVMXDP(t *testing.T) {
	needVM(t)
	l := startLab(t, writeFabric(t, oneSwitch.Replace(denyList)), "--datapath", "xdp", "--scheme", "portstack")
	l.talk("a", "b")
	for _, node := range l.status().Nodes {
		if node.Datapath != "xdp" {
			t.Errorf("%+v", node)
		}
	}
}

// The guests keep their offloads, which the userspace datapath would not allow.
func TestVMKernelDatapathAlone(t *testing.T) {
	needVM(t)
	l := startLab(t, writeFabric(t, oneSwitch.Replace(unpoliced)), "--datapath", "ovs")
	if out, _ := tinyfib("lab", "--name", string(l.Name), "pingall"); !strings.Contains(out, "IPv4: 6 of 6 pairs") {
		t.Error(out)
	}
	if out := l.sh("s1", "ovs-appctl dpctl/show system@ovs-system; tc filter show dev p1 ingress"); strings.Contains(out, "hit:0 ") || strings.Contains(out, "bpf") {
		t.Error(out)
	}
	if out := l.must("status", "--lab", string(l.Name)); !strings.Contains(out, "IPv6 neighbours are not resolved") {
		t.Errorf("status does not say that IPv6 is missing:\n%s", out)
	}
}
