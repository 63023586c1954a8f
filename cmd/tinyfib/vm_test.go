package main

import (
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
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
		{"probes are heard", testLab.awaitHealth},
		{"the dump shows no difference", func(l testLab) { l.expectAsPlanned("h1") }},
		{"live traces agree", liveTracesAgree},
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
	l.expectAsPlanned("h1")
	w := l.monitorAll("--reason", "spoofed_mac,no_rule")
	l.taps()["a"].Send(frames.Plain(2, 4))
	testenv.NewTap(t, l.Node("h1").Netns, "p1").Send(frames.Plain(2, 4))
	w.await("stdout", "h1:ep-a spoofed_mac")
	w.await("stdout", "s1:p1 no_rule")
	kernelCannotAnswerSolicitations(l)
	kernelStatisticsAreTheKernels(l)
}

// One lab has both kinds of segment, as each node takes seconds to start under emulation.
func TestVMSegments(t *testing.T) {
	needVM(t)
	overVXLAN := strings.NewReplacer("vni: 77}]", "vni: 77}, {name: tor, kind: plain}]").Replace(routedPair)
	overPlain := strings.NewReplacer("eth0, dc", "eth1, tor").Replace(overVXLAN)
	l := startLab(t, writeFabric(t, strings.Replace(overVXLAN, "links: [", "links: [[h1:eth1, tor:p1], [h2:eth1, tor:p2], ", 1)))
	l.lab("restart", "h2", "--datapath", "ovs") // so that all of its frames take the kernel datapath
	l.sh("b", "echo 0 >/proc/sys/net/ipv4/icmp_echo_ignore_broadcasts")
	for _, file := range []string{overVXLAN, overPlain} {
		l.apply(writeFabric(t, file))
		l.awaitWarning("h1", func(warning string) bool { return warning == "" })
		l.awaitPing("a", "b")
		l.connect("a", "b")()
		if out := l.sh("a", "ping -c 3 -i 0.05 -W 10 -b 10.0.0.255"); !strings.Contains(out, " 3 received, 0% packet loss") {
			t.Error(out)
		}
	}
}

// Only the real systemd shows whether the units' sandboxes leave the services what they need.
func TestVMUnitsUnderSystemd(t *testing.T) {
	needVM(t)
	r := newRack(t, "make", "systemd")
	r.run(exec.Command("modprobe", "-a", "openvswitch", "veth", "sch_ingress", "cls_bpf"))
	r.boot("h1")
	pid, err := strconv.Atoi(strings.TrimSpace(r.on("h1", "make deb >/dev/null; dpkg-deb --fsys-tarfile bin/*.deb | tar -x --keep-directory-symlink -C /; systemd-sysusers tinyfib.conf 2>/dev/null; systemd")))
	testenv.Check(t, err)
	r.machines["h1"] = machine{r.machines["h1"].netns, pid}
	out := r.on("h1", `for n in 1 2; do
			ip netns add vm$n
			ip link add ep-vm$n up mtu 1450 type veth peer eth0 mtu 1450 address 52:54:00:00:00:0$n netns vm$n
			ip -n vm$n address add fd00::$n/64 dev eth0 nodad
			ip -n vm$n link set eth0 up
		done
		ip link set lo up
		ip link add eth0 up type veth peer far
		ip link set far up
		ip address add 192.0.2.1/24 dev eth0
		systemctl start openvswitch-switch
		tinyfib init --node h1
		for n in 1 2; do tinyfib endpoint add vm$n h1 --mac 52:54:00:00:00:0$n --address fd00::$n/64; done
		rm /etc/tinyfib/cni/cert.pem
		systemctl restart tinyfib-renew
		timeout 30 sh -c 'until [ -s /etc/tinyfib/cni/cert.pem ]; do sleep 1; done'
		timeout 30 sh -c 'until ip netns exec vm1 ping -c 1 -W 1 fd00::2; do sleep 1; done'
		timeout 30 sh -c 'until [ -s /var/lib/tinyfib/agent-tinyfib.state ]; do sleep 1; done'
		systemctl kill --kill-whom=main --signal=QUIT tinyfib-agent tinyfib-planner
		for unit in tinyfib-agent tinyfib-planner; do
			timeout 60 sh -c "until [ \$(systemctl show --value -p NRestarts $unit) = 1 ]; do sleep 1; done"
		done
		systemctl stop tinyfib-agent tinyfib-planner
		ip -n vm1 neigh flush all
		ip netns exec vm1 ping -c 1 -w 30 fd00::2
		tinyfib leave --force
		[ -z "$(find /etc/tinyfib /etc/systemd -path '*tinyfib*' ! -type d)" ]
		cat /run/shared/logs/services`)
	// The kernel datapath resolves no IPv6 neighbours, so the ping has passed the pinned fast path.
	if !strings.Contains(out, "datapath=ebpf") || regexp.MustCompile(`(?i)permission denied|not permitted|read-only`).MatchString(out) {
		t.Error(out)
	}
}
