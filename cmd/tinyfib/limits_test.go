package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/cni"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const limitsFabric = `version: 1
switches: [s1]
hosts: [h1, h2]
links: [[h1, s1], [h2, s1]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: near, host: h1, network: red, addresses: [10.0.0.3/24, "fd00::3/64"]}
  - {name: loud, host: h1, network: blue, addresses: [10.0.1.1/24, "fd01::1/64"], broadcast_limit: 20}
  - {name: quiet, host: h2, network: blue, addresses: [10.0.1.2/24, "fd01::2/64"]}
`

type labStep struct {
	name string
	run  func(testLab)
}

func TestGuestsAndTheirHost(t *testing.T) {
	t.Parallel()
	schemes := map[string]string{"ebpf": "labels", "xdp": "wildcard", "ovs": "portstack"}
	for _, datapath := range datapaths {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			shared := startLab(t, writeFabric(t, limitsFabric), "--datapath", datapath, "--scheme", schemes[datapath])
			shared.need("tc", "nft")
			runSteps(t, shared, []labStep{
				{"no stack hears a guest, or talks to one", stacksAreApart},
				{"a broadcast limit holds, and is counted", broadcastLimitHolds},
				{"a broadcast waits in no queue that tenants share", broadcastsShareNoQueue},
				{"floods that share a queue have a default limit", floodsHaveADefaultLimit},
				{"limits that are added by hand hold", handMadeLimitsHold},
				{"limits hold on a port that had them before", earlierLimitsHold},
				{"limits hold on a hypervisor's port", lentPortsLimitsHold},
				{"the bandwidth plugin's limits hold", bandwidthPluginHolds},
				{"the stacks stay apart without the agent", stacksStayApart},
			})
		})
	}
}

func TestVMGuestsAndTheirHost(t *testing.T) {
	needVM(t)
	runSteps(t, startLab(t, writeFabric(t, limitsFabric)), []labStep{
		{"no stack hears a guest, or talks to one", stacksAreApart},
		{"a broadcast limit holds, and is counted", broadcastLimitHolds},
		{"a broadcast waits in no queue that tenants share", broadcastsShareNoQueue},
		{"ingress_policing_rate holds", policingRateHolds},
		{"the bandwidth plugin's limits hold", bandwidthPluginHolds},
	})
}

func runSteps(t *testing.T, shared testLab, steps []labStep) {
	for _, step := range steps {
		t.Run(step.name, func(t *testing.T) { step.run(testLab{shared.Lab, t}) })
	}
}

// sink counts the datagrams that reach a UDP port of a namespace. The network "udp" needs IPv6 there, as Go looks
// for that only once in a process.
func sink(t *testing.T, in nspace.Name, network string, port int) *atomic.Int64 {
	var conn *net.UDPConn
	testenv.Check(t, in.Do(func() (err error) {
		conn, err = net.ListenUDP(network, &net.UDPAddr{Port: port})
		return err
	}))
	t.Cleanup(func() { testenv.Check(t, conn.Close()) })
	testenv.Check(t, conn.SetReadBuffer(4<<20))
	count := new(atomic.Int64)
	go func() {
		for buffer := make([]byte, 2000); ; count.Add(1) {
			if _, err := conn.Read(buffer); err != nil {
				return
			}
		}
	}()
	return count
}

// protocolSocket returns a function that reports whether a frame of an EtherType has reached a namespace's protocols.
func protocolSocket(t *testing.T, in nspace.Name, etherType uint16) (heard func() bool) {
	var fd int
	testenv.Check(t, in.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(netdev.NetworkOrder(etherType)))
		return err
	}))
	t.Cleanup(func() { testenv.Check(t, unix.Close(fd)) })
	return func() bool {
		_, err := unix.Read(fd, make([]byte, 64))
		return err == nil
	}
}

const experimentalType = 0x88b5

// dhcpDiscover has the headers of one, from 0.0.0.0 to 255.255.255.255.
func dhcpDiscover(to, from net.HardwareAddr) []byte {
	return slices.Concat(to, from, []byte{8, 0, 0x45, 0, 0, 32, 0, 0, 0, 0, 64, 17, 0x7a, 0xce, 0, 0, 0, 0, 255, 255, 255, 255, 0, 68, 0, 67, 0, 12, 0, 0, 1, 1, 6, 0})
}

func (l testLab) macOf(in nspace.Name, name string) (mac net.HardwareAddr) {
	testenv.Check(l.t, in.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			mac = link.Attrs().HardwareAddr
		}
		return err
	}))
	return mac
}

// stacksAreApart undoes the agent's sysctls on one port, as a network manager may, and gives the port addresses.
func stacksAreApart(l testLab) {
	a, host := l.endpoint("a"), l.Node("h1").Netns
	dhcp, other := map[string]*atomic.Int64{}, map[string]func() bool{}
	for _, node := range l.Nodes {
		dhcp[node.Name], other[node.Name] = sink(l.t, node.Netns, "udp", 67), protocolSocket(l.t, node.Netns, experimentalType)
	}
	peer, guest := sink(l.t, l.endpoint("b").Netns, "udp", 67), testenv.NewTap(l.t, a.Netns, lab.GuestInterface)
	own, port := l.macOf(a.Netns, lab.GuestInterface), l.macOf(host, a.HostIf)
	l.sh("h1", fmt.Sprintf(`cd /proc/sys/net; echo 0 | tee ipv6/conf/%[1]s/disable_ipv6 ipv4/conf/%[1]s/arp_ignore ipv4/conf/%[1]s/rp_filter
		ip address replace 10.0.0.254/24 dev %[1]s; ip address replace fd00::fe/64 dev %[1]s nodad
		ping -c 1 -W 0.1 10.0.0.1; ping -c 1 -W 0.1 ff02::1%%%[1]s; true`, a.HostIf))
	l.sh("a", fmt.Sprintf(`ip neigh replace 10.0.0.254 lladdr %[1]s dev eth0; ip neigh replace fd00::fe lladdr %[1]s dev eth0
		bash -c 'echo >/dev/udp/10.0.0.254/67; echo >/dev/udp/fd00::fe/67; echo >/dev/udp/ff02::1%%eth0/67'`, port))
	for _, to := range []net.HardwareAddr{port, {255, 255, 255, 255, 255, 255}} {
		guest.Send(slices.Concat(to, own, []byte{experimentalType >> 8, experimentalType & 255}, make([]byte, 46)))
		guest.Send(dhcpDiscover(to, own))
	}
	testenv.Eventually(l.t, func() error {
		if peer.Load() < 2 {
			return errors.New("the other guest has not heard both the multicast and the DHCP request")
		}
		return nil
	})
	for name := range dhcp {
		if n, heard := dhcp[name].Load(), other[name](); n > 0 || heard {
			l.t.Errorf("%s got %d datagrams from a guest; a frame of another protocol: %t", name, n, heard)
		}
	}
	for _, frame := range guest.Take() {
		if slices.Equal(frame[6:12], port) {
			l.t.Errorf("the host sent its guest %x", frame)
		}
	}
}

func stacksStayApart(l testLab) {
	l.sh("h1", "nft flush ruleset")
	l.await("h1", "nft list table netdev tinyfib-"+lab.Bridge, fmt.Sprintf("%q", l.endpoint("a").HostIf))
	l.awaitHealth()
	for _, node := range l.Nodes {
		l.killProcess(node.Netns, node.AgentPID, "agent")
		testenv.Check(l.t, node.Netns.Do(func() error { return datapath.Detach(node.PinDir) }))
	}
	stacksAreApart(l)
}

func broadcastLimitHolds(l testLab) {
	const sent, limit = 100, 20
	watch := l.monitorAll("--reason=broadcast_limit", "--json")
	heard, began := sink(l.t, l.endpoint("quiet").Netns, "udp", 67), time.Now()
	loud := testenv.NewTap(l.t, l.endpoint("loud").Netns, lab.GuestInterface)
	frame := dhcpDiscover(net.HardwareAddr{255, 255, 255, 255, 255, 255}, l.macOf(l.endpoint("loud").Netns, lab.GuestInterface))
	for range sent {
		loud.Send(frame)
	}
	allowed := int64(limit * (1 + time.Since(began).Seconds()))
	testenv.Eventually(l.t, func() error {
		passed, dropped := heard.Load(), l.counters("h1").Dropped["broadcast_limit"]
		if passed == 0 || passed > allowed || passed+int64(dropped) < sent {
			return fmt.Errorf("of %d broadcasts, %d arrived and %d were counted as dropped; the limit allows %d", sent, passed, dropped, allowed)
		}
		return nil
	})
	watch.await("stdout", `"from":"loud"`)
	watch.await("stdout", `"dst_port":67`)
	l.talk("loud", "quiet")
}

func floodsHaveADefaultLimit(l testLab) {
	const rule = "limit rate over 10000/second"
	if l.Datapath == agent.EBPF {
		if strings.Contains(l.sh("h2", "nft list ruleset"), rule) {
			l.t.Error("guests have a limit though TC makes the copies")
		}
		return
	}
	quiet := testenv.NewTap(l.t, l.endpoint("quiet").Netns, lab.GuestInterface)
	frame := dhcpDiscover(net.HardwareAddr{255, 255, 255, 255, 255, 255}, l.macOf(l.endpoint("quiet").Netns, lab.GuestInterface))
	testenv.Eventually(l.t, func() error {
		for range 2000 {
			quiet.Send(frame)
		}
		if l.counters("h2").Dropped["broadcast_limit"] == 0 {
			return errors.New("a flood has met no limit")
		}
		return nil
	})
}

// broadcastsShareNoQueue has broadcasts cross the fabric, once each, without the Open vSwitch of any node but the sender's.
func broadcastsShareNoQueue(l testLab) {
	if l.Datapath != agent.EBPF {
		l.t.Skip("only TC can copy a frame")
	}
	const sent = 100
	heard := map[string]*atomic.Int64{}
	for _, name := range []string{"a", "near", "loud"} {
		heard[name] = sink(l.t, l.endpoint(name).Netns, "udp", 67)
	}
	missed := func() uint64 { return l.counters("s1").Missed + l.counters("h1").Missed }
	before, b := missed(), testenv.NewTap(l.t, l.endpoint("b").Netns, lab.GuestInterface)
	frame := dhcpDiscover(net.HardwareAddr{255, 255, 255, 255, 255, 255}, l.macOf(l.endpoint("b").Netns, lab.GuestInterface))
	for range sent {
		b.Send(frame)
	}
	testenv.Eventually(l.t, func() error {
		if a, near, other := heard["a"].Load(), heard["near"].Load(), heard["loud"].Load(); a != sent || near != sent || other != 0 {
			return fmt.Errorf("of %d broadcasts, the network's guests got %d and %d, and another's got %d", sent, a, near, other)
		}
		return nil
	})
	// The guests of h1 may send a few frames of their own.
	if queued := missed() - before; queued >= sent {
		l.t.Errorf("%d frames went to Open vSwitch", queued)
	}
}

// The limits of these tests pass a burst of 10 kB and 10 kB a second, and queue another burst.
const (
	tokenBucket = "tbf rate 80kbit burst 10k limit 10k"
	shapeBoth   = `tc qdisc add dev PORT root ` + tokenBucket + ` && ip link add ifb-PORT up type ifb && tc qdisc add dev ifb-PORT root ` + tokenBucket + ` &&
		tc qdisc add dev PORT ingress && tc filter add dev PORT parent ffff: prio 1 protocol all u32 match u32 0 0 action mirred egress redirect dev ifb-PORT`
)

var sinks atomic.Int32

// exceedLimit returns a function that sends 200 kB, and returns how many have arrived so far. No more may than the limit allows.
func (l testLab) exceedLimit(from, to string) func() int64 {
	port := 7000 + int(sinks.Add(1))
	arrived, began := sink(l.t, l.endpoint(to).Netns, "udp4", port), time.Now()
	conn, err := probe.Dial(l.t.Context(), l.endpoint(from).Netns, "udp", fmt.Sprint(l.endpoint(to).IPv4, ":", port))
	testenv.Check(l.t, err)
	l.t.Cleanup(func() { testenv.Check(l.t, conn.Close()) })
	return func() int64 {
		for range 200 {
			_, _ = conn.Write(make([]byte, 1000)) // a full queue may refuse it
			time.Sleep(time.Millisecond)
		}
		got, allowed := arrived.Load(), int64(12+10*time.Since(began).Seconds())
		if got > allowed {
			l.t.Fatalf("%d kB passed from %s to %s, and the limit allows %d", got, from, to, allowed)
		}
		return got
	}
}

// expectLimited exceeds a limit until something passes it.
func (l testLab) expectLimited(from, to string) {
	l.t.Helper()
	send := l.exceedLimit(from, to)
	testenv.Eventually(l.t, func() error {
		if send() == 0 {
			return fmt.Errorf("nothing passes from %s to %s", from, to)
		}
		return nil
	})
}

// A Linux bridge is the yardstick for what those limits allow.
func TestLimitsOnALinuxBridge(t *testing.T) {
	t.Parallel()
	needLab(t)
	l, host := testLab{t: t}, testenv.Namespace(t)
	l.need("tc")
	script := "set -e; ip link add br0 up type bridge\n"
	for n, name := range []string{"one", "two"} {
		guest := lab.Endpoint{Name: name, Netns: testenv.Namespace(t), IPv4: fmt.Sprint("10.0.0.", n+1)}
		testenv.Veth(t, host, guest.Netns, name)
		script += fmt.Sprintf("ip link set %s master br0; ip -n %s address add %s/24 dev %[1]s\n", name, guest.Netns, guest.IPv4)
		l.Endpoints = append(l.Endpoints, guest)
	}
	_, err := outputOf(exec.Command("ip", "netns", "exec", string(host), "sh", "-c", script+strings.ReplaceAll(shapeBoth, "PORT", "one")))
	testenv.Check(t, err)
	l.expectLimited("one", "two")
	l.expectLimited("two", "one")
}

func handMadeLimitsHold(l testLab) {
	port := l.endpoint("near").HostIf
	l.talk("near", "b")
	l.talk("near", "a")
	agentPID := l.Node("h1").AgentPID
	testenv.Check(l.t, syscall.Kill(agentPID, syscall.SIGSTOP))
	thaw := func() { testenv.Check(l.t, syscall.Kill(agentPID, syscall.SIGCONT)) }
	defer thaw()
	l.sh("h1", "tc qdisc add dev "+port+" root "+tokenBucket)
	l.expectLimited("b", "near")
	l.sh("h1", "tc qdisc del dev "+port+" root; "+strings.ReplaceAll(shapeBoth, "PORT", port))
	// What comes back from an ifb needs an inner interface, and so the agent.
	toFar, toNear := l.exceedLimit("near", "b"), l.exceedLimit("near", "a")
	toFar()
	toNear()
	thaw()
	l.expectLimited("near", "b")
	l.expectLimited("near", "a")
	l.expectLimited("a", "near")
	l.await("near", "ip neigh flush all; ping -c 1 -W 2 fd00::2", " 1 received")
	l.expectAsPlanned("h1")

	// This is how libvirt clears them.
	l.sh("h1", fmt.Sprintf("tc qdisc del dev %s root && tc qdisc del dev %[1]s ingress", port))
	l.await("h1", "ip -br link | grep -c -e -in@", "0")
	l.await("near", "ping -c 1 -W 1 10.0.0.2", " 1 received")
	l.talk("near", "b")
}

func earlierLimitsHold(l testLab) {
	netns, err := l.AddGuest("late", l.Node("h1"), 0x52_54_00_00_00_09, netip.MustParsePrefix("10.0.0.9/24"))
	testenv.Check(l.t, err)
	l.Endpoints = append(l.Endpoints, lab.Endpoint{Name: "late", Netns: netns, IPv4: "10.0.0.9"})
	l.sh("h1", strings.ReplaceAll(shapeBoth, "PORT", "late"))
	l.must("endpoint", "add", "late", "h1", "--network=red", "--interface=late", "--mac=52:54:00:00:00:09", "--address=10.0.0.9/24",
		"--broadcast-limit=1000", "--wait=60s", "--lab", string(l.Name))
	l.expectLimited("late", "b")
	l.expectLimited("b", "late")
	l.await("h1", "nft list ruleset", "limit rate over 1000/second")
}

func lentPortsLimitsHold(l testLab) {
	netns, err := l.AddGuest("vnet0", l.Node("h1"), 0x52_54_00_00_00_08, netip.MustParsePrefix("10.0.0.8/24"))
	testenv.Check(l.t, err)
	l.Endpoints = append(l.Endpoints, lab.Endpoint{Name: "vm", Netns: netns, IPv4: "10.0.0.8"})
	l.sh("h1", "ovs-vsctl add-port "+lab.Bridge+" vnet0 -- set Interface vnet0 external_ids:iface-id=vm")
	l.await("h1", "nft list set inet tinyfib-"+lab.Bridge+" ports", `"vnet0"`) // before it is an endpoint
	l.must("endpoint", "add", "vm", "h1", "--network=red", "--mac=52:54:00:00:00:08", "--address=10.0.0.8/24", "--wait=60s", "--lab", string(l.Name))
	// This is how libvirt limits what a guest on Open vSwitch receives.
	l.sh("h1", `ovs-vsctl set Port vnet0 qos=@qos -- --id=@qos create QoS type=linux-htb other_config:max-rate=80000 queues:0=@queue \
		-- --id=@queue create Queue other_config:min-rate=80000 other_config:max-rate=80000 other_config:burst=80000`)
	l.expectLimited("b", "vm")
	l.sh("h1", "ovs-vsctl clear Port vnet0 qos")
	l.sh("h1", strings.ReplaceAll(shapeBoth, "PORT", "vnet0"))
	l.await("h1", "ovs-vsctl list-ifaces "+lab.Bridge+" | grep -e $(ip -o link | grep -e -in@vnet0 | cut -d: -f1)-ovs -e $(cat /sys/class/net/vnet0/ifindex)-in", "tf")
	l.expectLimited("vm", "b")
	l.expectLimited("b", "vm")
}

func bandwidthPluginHolds(l testLab) {
	_, err := os.Stat(filepath.Join(debianPlugins, "bandwidth"))
	testenv.Need(l.t, err)
	plugin, err := exec.LookPath(cni.Name)
	testenv.Check(l.t, err)
	r := &runtimeLab{testLab: l, path: filepath.Dir(plugin) + ":" + debianPlugins, dir: l.t.TempDir()}
	container := r.container()
	failure, result := r.call(adding("limited", container), r.entry(`"mtu"`, `"offloads": false, "mtu"`))
	if failure.Code != 0 {
		l.t.Fatal(result)
	}
	l.sh("h1", fmt.Sprintf(`echo '{"cniVersion": "1.0.0", "name": "fabric", "type": "bandwidth", "prevResult": %s,
		"ingressRate": 80000, "ingressBurst": 80000, "egressRate": 80000, "egressBurst": 80000}' | %s CNI_PATH=%s %[3]s/bandwidth`,
		strings.Replace(result, "1.1.0", "1.0.0", 1), adding("limited", container)+" CNI_IFNAME=eth0", debianPlugins))
	l.Endpoints = append(l.Endpoints, lab.Endpoint{Name: "pod", Netns: nspace.Name(container), IPv4: "10.0.0.100"})
	l.expectLimited("pod", "b")
	l.expectLimited("b", "pod")
	l.await("pod", "ip neigh flush all; ping -c 1 -W 2 fd00::2", " 1 received")
	r.call("CNI_COMMAND=DEL CNI_CONTAINERID=limited", r.entry())
}

// policingRateHolds needs a kernel with act_police.
func policingRateHolds(l testLab) {
	port := l.endpoint("near").HostIf
	l.sh("h1", "ovs-vsctl set Interface "+port+" ingress_policing_rate=80 ingress_policing_burst=80")
	l.await("h1", "tc filter show dev "+port+" ingress", "police")
	l.expectLimited("near", "b")
	l.await("near", "ip neigh flush all; ping -c 1 -W 2 fd00::2", " 1 received")
}
