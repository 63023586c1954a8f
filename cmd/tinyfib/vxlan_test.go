package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/doctor"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// routed has its hosts at 100.64.2.2 to 100.64.5.2, in the order of their list. h1 shares no network with h4.
const routed = `version: 1
switches: [{name: dc, kind: vxlan, vni: 77}]
hosts: [h1, h2, h4, h3]
links: [[h1:eth0, dc:p1], [h2:eth0, dc:p2], [h3:eth0, dc:p3], [h4:eth0, dc:p4]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: x, host: h2, network: blue, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: y, host: h4, network: blue, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: c, host: h3, network: red, addresses: [10.0.0.3/24, "fd00::3/64"]}
`

// routedPair has h1 at 100.64.2.2, and h2 at 100.64.3.2.
const routedPair = `version: 1
switches: [{name: dc, kind: vxlan, vni: 77}]
hosts: [h1, h2]
links: [[h1:eth0, dc:p1], [h2:eth0, dc:p2]]
networks: [red]
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24, "fd00::2/64"]}
`

func TestVXLANCarriesTenantsAcrossARouter(t *testing.T) {
	t.Parallel()
	runSteps(t, startLab(t, writeFabric(t, routed)), []labStep{
		{"guests talk, and the underlay stays the host's", underlayStaysTheHosts},
		{"frames go only to the hosts that need them", tunnelsOnlyWhereNeeded},
		{"a host leaves and joins, and the others lose nothing", hostLeavesAndJoins},
		{"only the fabric's hosts are heard, and damage is repaired", strangersAreNotHeard},
		{"two hosts cannot have one address", oneAddressIsRefusedTwice},
	})
}

func TestVXLANFollowsItsUnderlay(t *testing.T) {
	t.Parallel()
	runSteps(t, startLab(t, writeFabric(t, routedPair)), []labStep{
		{"a container gets the MTU that fits", containerFitsTheTunnel},
		{"MTUs that do not fit are told", misfitMTUsAreTold},
		{"a port that is taken is told", takenPortIsTold},
		{"an address changes", underlayAddressChanges},
		{"the underlay is IPv6", underlayIsIPv6},
		{"it needs neither agent nor planner, and cleans up", tunnelOutlastsControl},
	})
}

// GRO on the underlay merges what Open vSwitch has sent in segments.
func TestVXLANUnderXDPAndOpenVSwitch(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, routedPair), "--datapath", "xdp", "--nics", "--mtu", "2000")
	l.need("ethtool")
	l.awaitDatapath("h1", "ebpf", "tfvx77: it is a VXLAN device")
	if out, err := tinyfib("lab", "--name", string(l.Name), "restart", "dc"); err == nil || !strings.Contains(err.Error(), "dc is a vxlan switch") {
		t.Error(out, err)
	}
	_, err := l.cleanUpAfterStopping("h2")
	testenv.Check(t, err)
	l.lab("restart", "h2", "--datapath", "ovs")
	l.sh("h2", "ethtool -K eth0 gro on; echo 2000000 >/sys/class/net/eth0/gro_flush_timeout")
	l.awaitPing("a", "b")
	l.talk("a", "b")
	l.sh("b", "ping -c 1 -w 30 -M do -s 1922 10.0.0.1")
	l.expectSourcePortsToDiffer("b", "a", "p2")
}

func TestVXLANLeavesAnUnderlayThatFails(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, strings.NewReplacer(
		"vni: 77}", "vni: 77}, {name: spare, kind: vxlan}", "links: [", "links: [[h1:eth1, spare:p1], [h2:eth1, spare:p2], ").Replace(routedPair)))
	l.awaitHealth()
	testenv.Check(t, l.StopPlanner())
	traffic := l.startTraffic("a>b", "b>a")
	for _, router := range []string{"dc", "spare"} {
		l.sh(router, "ip link set p1 down")
		traffic.flows()
		l.sh(router, "ip link set p1 up")
	}
}

func (l testLab) cleanUpAfterStopping(node string) (string, error) {
	l.refresh()
	testenv.Check(l.t, l.Node(node).Netns.Stop(l.Node(node).AgentPID, "agent"))
	return l.cleanUp(node)
}

func underlayStaysTheHosts(l testLab) {
	l.pingAll()
	l.awaitHealth()
	out := l.sh("h1", "ping -c 1 -w 30 100.64.3.2; ip -d link show eth0; tc qdisc show dev eth0; ovs-vsctl list-ports "+lab.Bridge)
	if !strings.Contains(out, "promiscuity 0") || strings.Contains(out, "clsact") || strings.Contains(out, "ingress") || strings.Contains(out, "\neth0\n") {
		l.t.Error(out)
	}
	if counters := l.counters("h1"); counters.Forwarded < 20 {
		l.t.Errorf("the fast path has done next to nothing: %+v", counters)
	}
	if found := l.diagnose(""); len(found) > 0 {
		l.t.Errorf("%+v", found)
	}
}

// tunnelled is a VXLAN packet over IPv4, from its Ethernet header on.
type tunnelled []byte

func (p tunnelled) destination() string { return netip.AddrFrom4([4]byte(p[30:])).String() }
func (p tunnelled) sourcePort() uint16  { return binary.BigEndian.Uint16(p[34:]) }
func (p tunnelled) payload() []byte     { return p[42:] }

// awaitTunnelled returns the packets that have a text, once there are so many.
func (l testLab) awaitTunnelled(tap *testenv.Tap, text string, count int) (packets []tunnelled) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		for _, frame := range tap.Take() {
			// An ICMP error quotes the text, but has no VXLAN header of its own before the Ethernet and IP headers.
			if bytes.HasSuffix(frame, []byte(text)) && len(frame) == 50+42+len(text) {
				packets = append(packets, frame)
			}
		}
		if len(packets) < count {
			return fmt.Errorf("%d of %d packets have %q", len(packets), count, text)
		}
		return nil
	})
	return packets
}

func (l testLab) sendUDP(from, to string, payload []byte) {
	l.t.Helper()
	var sender nspace.Name
	if node := l.Node(from); node != nil {
		sender = node.Netns
	} else {
		sender = l.endpoint(from).Netns
	}
	conn, err := probe.Dial(l.t.Context(), sender, "udp", to)
	testenv.Check(l.t, err)
	defer conn.Close()
	_, err = conn.Write(payload)
	testenv.Check(l.t, err)
}

func (l testLab) expectSourcePortsToDiffer(from, to, routerPort string) {
	const connections = 16
	wire, ports := testenv.NewTap(l.t, l.Node("dc").Netns, routerPort), map[uint16]bool{}
	for range connections {
		l.sendUDP(from, l.endpoint(to).IPv4+":9", []byte("connection"))
	}
	for _, packet := range l.awaitTunnelled(wire, "connection", connections) {
		ports[packet.sourcePort()] = true
	}
	if len(ports) < connections/2 {
		l.t.Errorf("%d connections have the source ports %v", connections, slices.Collect(maps.Keys(ports)))
	}
}

func tunnelsOnlyWhereNeeded(l testLab) {
	wire := testenv.NewTap(l.t, l.Node("dc").Netns, "p1")
	for _, c := range []struct {
		to   string
		want []string
	}{{"10.0.0.2:9", []string{"100.64.3.2"}}, {"10.0.0.255:9", []string{"100.64.3.2", "100.64.5.2"}}} {
		l.sendUDP("a", c.to, []byte("where to"))
		packets := l.awaitTunnelled(wire, "where to", len(c.want))
		l.talk("a", "c") // by when any further copy has passed
		var got []string
		for _, packet := range append(packets, l.awaitTunnelled(wire, "where to", 0)...) {
			got = append(got, packet.destination())
		}
		slices.Sort(got)
		if !slices.Equal(got, c.want) {
			l.t.Errorf("a datagram for %s goes to %v, want %v", c.to, got, c.want)
		}
	}
	l.expectSourcePortsToDiffer("a", "b", "p1")
}

// countBroadcasts has an endpoint broadcast while something is done, and fails unless another gets each once.
func (l testLab) countBroadcasts(from, to string, during func()) {
	var receiver *net.UDPConn
	testenv.Check(l.t, l.endpoint(to).Netns.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 7000})
		return err
	}))
	defer receiver.Close()
	sender, err := probe.Dial(l.t.Context(), l.endpoint(from).Netns, "udp4", "10.0.0.255:7000")
	testenv.Check(l.t, err)
	defer sender.Close()
	sent := uint32(0)
	stop := repeat(l.t, 2*time.Millisecond, func() error {
		sent++
		want, got := binary.BigEndian.AppendUint32(nil, sent), make([]byte, 4)
		_, _ = sender.Write(want) // or else nothing arrives
		_ = receiver.SetReadDeadline(time.Now().Add(testenv.Timeout))
		if _, err := receiver.Read(got); err != nil || !bytes.Equal(got, want) {
			return fmt.Errorf("broadcast %d arrives as %x: %w", sent, got, err)
		}
		return nil
	})
	during()
	testenv.Check(l.t, stop())
}

func hostLeavesAndJoins(l testLab) {
	// h2 is between the others, so that their labels change too.
	var without strings.Builder
	for line := range strings.Lines(strings.NewReplacer("h2, h4", "h4", " [h2:eth0, dc:p2],", "").Replace(routed)) {
		if !strings.Contains(line, "host: h2") {
			without.WriteString(line)
		}
	}
	traffic := l.startTraffic("a>c", "c>a")
	traffic.losesNothing(func() {
		l.countBroadcasts("a", "c", func() {
			l.apply(writeFabric(l.t, without.String()))
			l.await("h2", "ip -br link | grep -c tfvx; nft list tables | grep -c vni", "0\n0\n")
			l.await("h1", "echo $(nft list ruleset | grep -c 100.64.3.2) listed", "0 listed")
			l.apply(l.FabricFile)
		})
	})
	l.sh("a", "ip neigh flush nud all")
	l.sh("c", "ip neigh flush nud all")
	l.pingAll()
}

func strangersAreNotHeard(l testLab) {
	l.need("nft")
	wire, guest := testenv.NewTap(l.t, l.Node("dc").Netns, "p1"), l.taps()["b"]
	l.sendUDP("a", "10.0.0.2:9", []byte("replayed"))
	packet := l.awaitTunnelled(wire, "replayed", 1)[0].payload()
	heard := func(from, to string) bool {
		l.talk("a", "b")
		guest.Take()
		l.sendUDP(from, to+":4789", packet)
		l.talk("a", "b")
		return slices.ContainsFunc(guest.Take(), func(frame []byte) bool {
			return frames.Src(frame) == l.party("a").MAC && bytes.HasSuffix(frame, []byte("replayed"))
		})
	}
	if host, router := heard("h1", "100.64.3.2"), heard("dc", "100.64.3.2"); !host || router {
		l.t.Errorf("heard from a host: %t, from the router: %t", host, router)
	}

	// h1 masquerades for another machine, as it would for a container, and h2 has a second address.
	l.sh("h2", "ip address add 100.64.3.9/32 dev eth0")
	l.sh("h1", "sysctl -q net.ipv4.ip_forward=1; nft 'add table nat; add chain nat out {type nat hook postrouting priority 100;}; add rule nat out iif tf-mgmt masquerade'")
	l.sh("h3", "ip route add 100.64.3.9 via "+strings.TrimSpace(l.sh("h1", "ip -o -4 address show tf-mgmt | awk -F '[ /]+' '{print $4}'")))
	l.sh("h3", "ping -c 1 -w 30 100.64.3.9")
	if heard("h3", "100.64.3.9") {
		l.t.Error("a machine behind a host is heard")
	}
	l.sh("h3", "ip route delete 100.64.3.9")

	// Someone else's VXLAN shares the port.
	for node, ends := range map[string]string{"h2": "100.64.3.1 && ip address add 192.0.2.2/24", "dc": "100.64.3.2 && ip address add 192.0.2.1/24"} {
		l.sh(node, "ip link add other up type vxlan id 78 dstport 4789 remote "+ends+" dev other")
	}
	l.sh("dc", "ping -c 1 -w 30 192.0.2.2")

	const entries = "bridge fdb show dev tfvx77 | grep -c 'dst 100.64.2.2' | sed 's/.*/<&>/'"
	l.await("h2", entries, "<4>") // a's label, broadcast, probes and echoes
	l.sh("h2", "nft flush ruleset; bridge fdb show dev tfvx77 | while read mac _ to _; do bridge fdb del $mac dev tfvx77 dst $to; done")
	l.sh("h1", "ip link del tfvx77")
	l.await("h2", entries, "<4>")
	l.awaitPing("a", "b")
	if heard("dc", "100.64.3.2") {
		l.t.Error("the router is heard after the repair")
	}
}

func (l testLab) awaitWarningOf(node, text string) {
	l.t.Helper()
	l.awaitWarning(node, func(warning string) bool { return strings.Contains(warning, text) })
}

func oneAddressIsRefusedTwice(l testLab) {
	l.sh("h3", "ip address flush dev eth0; ip address add 100.64.3.2/24 dev eth0")
	l.awaitWarningOf("h3", "the address 100.64.3.2 of eth0 is h2's")
	// c's label now leads nowhere, and not to every host.
	l.await("h1", "bridge fdb show dev tfvx77 | grep -v 'dst 100' | grep -c ^7a", "1")
	l.talk("a", "b")
}

func (l testLab) expectFinding(state doctor.State, text string) {
	l.t.Helper()
	found := l.diagnose("")
	if !slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.State == state && strings.Contains(f.Detail, text) }) {
		l.t.Errorf("doctor does not say %q: %+v", text, found)
	}
}

func containerFitsTheTunnel(l testLab) {
	r := newRuntimeLab(l)
	r.configure("1.1.0", r.entry(`"mtu": 1400,`, ""))
	container := r.container()
	r.add(container)
	l.sh("h1", "ip netns exec "+container+" ping -c 1 -w 30 -M do -s 1422 10.0.0.2")
	if out := l.sh("h1", "ip -n "+container+" link show eth0"); !strings.Contains(out, "mtu 1450") {
		l.t.Error(out)
	}
	r.mustTool("del", container)
}

func misfitMTUsAreTold(l testLab) {
	l.sh("a", "ping -c 1 -w 30 -M do -s 1422 10.0.0.2")
	l.sh("h2", "ip link set eth0 mtu 1400")
	l.sh("dc", "ip link set p2 mtu 1400")
	l.sh("h1", "ip link set ep-a mtu 1500")
	l.awaitWarningOf("h1", "the guest at ep-a has MTU 1500, and the tunnel over eth0 leaves 1450")
	l.awaitWarningOf("h2", "leaves guests MTU 1350, and h1's leaves 1450")
	l.expectFinding(doctor.Mend, "the guest at ep-a has MTU 1500")
	l.expectFinding(doctor.Mend, "packets of its MTU, 1500, do not get to 100.64.3.2")
	l.sh("h2", "ip link set eth0 mtu 1500")
	l.sh("dc", "ip link set p2 mtu 1500")
	l.sh("h1", "ip link set ep-a mtu 1450; ip route flush cache")
	l.awaitHealth()
}

func takenPortIsTold(l testLab) {
	l.sh("h1", "ip link add other up type vxlan external dstport 8472")
	file := writeFabric(l.t, strings.Replace(routedPair, "vni: 77", "vni: 77, udp_port: 8472", 1))
	l.apply(file)
	l.awaitWarningOf("h1", "UDP port 8472 is taken")
	l.FabricFile = file
	l.expectFinding(doctor.Mend, "UDP port 8472 is taken")
	l.sh("h1", "ip link del other")
	l.awaitPing("a", "b")
}

func underlayAddressChanges(l testLab) {
	l.sh("h2", "ip address add 100.64.3.99/32 dev eth0 && ip address del 100.64.3.2/24 dev eth0 && "+
		"ip address add 100.64.3.7/24 dev eth0 && ip route replace 100.64.0.0/16 via 100.64.3.1")
	l.await("h1", "bridge fdb show dev tfvx77 | grep ^7a", "dst 100.64.3.7")
	l.awaitPing("a", "b")
}

func underlayIsIPv6(l testLab) {
	const enable = "echo 0 >/proc/sys/net/ipv6/conf/%s/disable_ipv6 && ip address add %s/64 dev %[1]s nodad"
	l.sh("dc", "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; echo 0 >/proc/sys/net/ipv6/conf/p1/accept_dad; echo 0 >/proc/sys/net/ipv6/conf/p2/accept_dad")
	for n, guest := range []string{"a", "b"} {
		host, subnet := fmt.Sprint("h", n+1), fmt.Sprint("fd99:", n+1, "::")
		l.sh("dc", fmt.Sprintf(enable, fmt.Sprint("p", n+1), subnet+"1"))
		l.sh(host, fmt.Sprintf(enable, "eth0", subnet+"2")+" && ip route add fd99::/16 via "+subnet+"1 && ip link set ep-"+guest+" mtu 1430")
		l.sh(guest, "ip link set eth0 mtu 1430")
	}
	file := writeFabric(l.t, strings.Replace(routedPair, "vni: 77", "vni: 77, ipv6: true", 1))
	l.apply(file)
	l.await("h1", "bridge fdb show dev tfvx77 | grep ^7a", "dst fd99:2::2")
	l.awaitPing("a", "b")
	l.talk("a", "b")
	l.FabricFile = file
	if found := l.diagnose(""); len(found) > 0 {
		l.t.Errorf("%+v", found)
	}
}

func tunnelOutlastsControl(l testLab) {
	testenv.Check(l.t, l.StopControl())
	l.talk("a", "b")

	// h1 comes back from a reboot, with nothing but its state.
	h1 := l.Node("h1")
	l.sh("h1", "mkdir "+h1.Dir+"/kept && cp "+h1.Dir+"/agent-*.state "+h1.Dir+"/kept")
	_, err := l.cleanUp("h1")
	testenv.Check(l.t, err)
	if out := l.sh("h1", "ip -br link; nft list ruleset"); strings.Contains(out, "tfvx") || strings.Contains(out, "table") {
		l.t.Errorf("cleaning up leaves:\n%s", out)
	}
	l.sh("h1", "mv "+h1.Dir+"/kept/* "+h1.Dir)
	l.lab("restart", "h1")
	l.awaitPing("a", "b")

	// The planner remembers the address of h2, whose agent is still away.
	l.lab("restart", "planner")
	_, err = l.cleanUpAfterStopping("h1")
	testenv.Check(l.t, err)
	l.lab("restart", "h1")
	l.awaitPing("a", "b")
}

func TestACableBecomesAnUnderlay(t *testing.T) {
	t.Parallel()
	plain := equalTenants + "switches: [{name: tor, kind: plain}]\nlinks: [[h1:eth1, tor:p1], [h2:eth1, tor:p2], [h3:eth1, tor:p3]]\n"
	l := startLab(t, writeFabric(t, plain))
	for i, host := range []string{"h1", "h2", "h3"} {
		l.sh(host, fmt.Sprintf("ip address add 192.168.7.%d/24 dev eth1", i+1))
	}
	l.apply(writeFabric(t, strings.Replace(plain, "kind: plain", "kind: vxlan", 1)))
	l.await("h1", "ping -c1 -W1 192.168.7.2", " 0% packet loss")
	l.startTraffic("a>b", "c>a", "y>x").flows()
}
