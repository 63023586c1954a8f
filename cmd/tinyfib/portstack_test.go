package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// ring is long enough for a stack to run out, and has another way round.
const ring = `version: 1
switches: [s1, s2, s3, s4, s5, s6, s7, s8, s9]
hosts: [h1, h2, h3]
links: [[s1, s2], [s2, s3], [s3, s4], [s4, s5], [s5, s6], [s6, s7], [s7, s8], [s8, s9], [s9, s1], [h1, s1], [h2, s5], [h3, s3]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: c, host: h3, addresses: [10.0.0.3/24, "fd00::3/64"]}
waypoints: [{src: h1, dst: h3, via: s8}]
`

func (l testLab) path(from, to string) string {
	var trace struct{ Hops []struct{ Node string } }
	out, _ := tinyfib("trace", from, to, "--json", "--lab", string(l.Name))
	testenv.Check(l.t, json.Unmarshal([]byte(out), &trace))
	var nodes []string
	for _, hop := range trace.Hops {
		nodes = append(nodes, hop.Node)
	}
	return strings.Join(nodes, " ")
}

func TestPortStacks(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 0) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, ring), "--scheme", "portstack", "--datapath", datapath)
			l.need("ping", "ethtool")
			taps := l.taps()
			l.pingAll()
			for _, offload := range []string{"off", "on"} {
				for _, port := range []string{"p1", "p2"} {
					if datapath != "xdp" { // there the agent sets what it needs
						l.sh("s2", "ethtool -K "+port+" txvlan "+offload+" rxvlan "+offload)
					}
				}
				l.talk("a", "b")
				l.sh("a", "ping -c 1 -w 20 -M do -s 1472 10.0.0.2")
			}
			for name, tap := range taps {
				for _, frame := range tap.Take() {
					if frame[12] == 0x81 {
						t.Fatalf("%s sees a tag: %x", name, frame[:20])
					}
				}
			}
			if counters := l.counters("s2"); datapath != "ovs" && counters.Forwarded < 3*counters.Missed {
				t.Errorf("the fast path does little: %+v", counters)
			}
			if path := l.path("a", "c"); path != "h1 s1 s9 s8 s7 s6 s5 s4 s3 h3" && path != "h1 s1 s9 s8 s9 s1 s2 s3 h3" {
				t.Errorf("the way by the waypoint is %s", path)
			}
			l.await("s8", "ovs-ofctl dump-flows tinyfib", "dl_src")

			l.stream("a", "b", func() {
				testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
				l.lab("restart", "planner")
			})
			if path := l.path("a", "b"); path != "h1 s1 s2 s3 s4 s5 h2" {
				t.Fatal(path)
			}
			// The flow is placed again though no frame asks for it.
			l.sh("s4", "ip link set p1 down")
			testenv.Eventually(t, func() error {
				if path := l.path("a", "b"); path != "h1 s1 s9 s8 s7 s6 s5 h2" {
					return fmt.Errorf("the path is %s", path)
				}
				return nil
			})
			l.pingAll()
		})
	}
}

// join has an endpoint's kernel join a group until the socket is closed.
func (l testLab) join(name string, group netip.Addr) (socket *net.UDPConn) {
	testenv.Check(l.t, l.endpoint(name).Netns.Do(func() error {
		port, err := net.InterfaceByName(lab.GuestInterface)
		if err == nil {
			socket, err = net.ListenMulticastUDP("udp", port, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, 9)))
		}
		return err
	}))
	l.t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// multicaster sends numbered datagrams from endpoint a, and notes how often each endpoint's port gets each.
type multicaster struct {
	testLab
	taps   map[string]*testenv.Tap
	copies map[string]map[string]int
	sent   atomic.Int64
	frame  func(payload []byte) []byte
}

func (m *multicaster) send() string {
	mark := fmt.Sprintf("datagram %06d", m.sent.Add(1))
	m.taps["a"].Send(m.frame([]byte(mark)))
	return mark
}

func (m *multicaster) collect() {
	for name, tap := range m.taps {
		for _, frame := range tap.Take() {
			if _, rest, found := strings.Cut(string(frame), "datagram "); found {
				mark := "datagram " + rest[:6]
				if m.copies[mark] == nil {
					m.copies[mark] = map[string]int{}
				}
				m.copies[mark][name]++
			}
		}
	}
}

// settle sends until a datagram reaches just the members.
func (m *multicaster) settle(members ...string) {
	m.t.Helper()
	want := map[string]int{}
	for _, name := range members {
		want[name] = 1
	}
	testenv.Eventually(m.t, func() error {
		mark := m.send()
		time.Sleep(100 * time.Millisecond)
		m.collect()
		if fmt.Sprint(m.copies[mark]) != fmt.Sprint(want) {
			return fmt.Errorf("a datagram reaches %v, want %v", m.copies[mark], want)
		}
		return nil
	})
}

func TestMulticastReachesMembersOnce(t *testing.T) {
	t.Parallel()
	for _, kind := range usually([]struct{ datapath, group, version string }{
		{"ebpf", "239.0.0.1", "0"}, {"ebpf", "ff05::1234", "1"}, {"xdp", "ff02::1234", "0"}, {"ovs", "232.1.2.3", "2"},
	}, 1, 3) {
		t.Run(kind.datapath+"/"+kind.group, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, tenants), "--scheme", "portstack", "--datapath", kind.datapath)
			group, from := netip.MustParseAddr(kind.group), l.party("a")
			setting := "/proc/sys/net/ipv4/conf/eth0/force_igmp_version"
			if group.Is6() {
				from.Addr = netip.MustParseAddr("fd00::1")
				setting = "/proc/sys/net/ipv6/conf/eth0/force_mld_version"
			}
			l.sh("c", "echo "+kind.version+" >"+setting)
			m := &multicaster{testLab: l, taps: l.taps(), copies: map[string]map[string]int{}, frame: func(payload []byte) []byte {
				return frames.UDP(from, frames.Party{MAC: frames.GroupMAC(group), Addr: group, Port: 9}, payload)
			}}
			l.join("y", group) // of the other network
			steady := l.join("b", group)
			m.settle("b")
			receive := func() error {
				err := steady.SetReadDeadline(time.Now().Add(testenv.Timeout))
				if err == nil {
					_, err = steady.Read(make([]byte, 100))
				}
				return err
			}
			testenv.Check(t, receive())

			// Others come and go under steady traffic.
			first := m.sent.Load() + 1
			stop := repeat(t, 3*time.Millisecond, func() error {
				// It sends no faster than they arrive, so that no queue of a slow machine overflows.
				m.send()
				return receive()
			})
			sockets := []*net.UDPConn{l.join("c", group), l.join("near", group), l.join("metal", group)}
			m.settle("b", "c", "near", "metal")
			l.lab("restart", "h3")
			l.lab("restart", "planner")
			l.refresh()
			testenv.Check(t, sockets[1].Close())
			m.settle("b", "c", "metal")
			testenv.Check(t, sockets[0].Close())
			m.settle("b", "metal")
			testenv.Check(t, stop())
			m.settle("b", "metal")
			for n := first; n <= m.sent.Load(); n++ {
				copies := m.copies[fmt.Sprintf("datagram %06d", n)]
				if copies["b"] != 1 || max(copies["c"], copies["near"], copies["metal"]) > 1 || copies["a"]+copies["x"]+copies["y"] > 0 {
					t.Fatalf("datagram %d of %d reached %v", n, m.sent.Load(), copies)
				}
			}

			// Both cables between s1 and s2 fail.
			for _, link := range l.Links {
				if link.A == "s1" && link.B == "s2" {
					l.sh("s1", "ip link set "+link.AIf+" down")
				}
			}
			testenv.Check(t, l.Settle(t.Context(), func(string) {}))
			m.settle("b", "metal")
		})
	}
}

func TestAMemberThatDoesNotFitCutsNoOneOff(t *testing.T) {
	t.Parallel()
	// Besides its fixed rules, s2 has room for none, so no tree can branch there.
	l := startLab(t, writeFabric(t, `version: 1
switches: [s1, {name: s2, table_size: 6}]
hosts: [h1, h2, h3]
links: [[h1, s1], [s1, s2], [h2, s2], [h3, s2]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24]}
  - {name: b, host: h2, addresses: [10.0.0.2/24]}
  - {name: c, host: h3, addresses: [10.0.0.3/24]}
`), "--scheme", "portstack")
	group := netip.MustParseAddr("239.1.1.1")
	m := &multicaster{testLab: l, taps: l.taps(), copies: map[string]map[string]int{}, frame: func(payload []byte) []byte {
		return frames.UDP(l.party("a"), frames.Party{MAC: frames.GroupMAC(group), Addr: group, Port: 9}, payload)
	}}
	first := l.join("c", group)
	m.settle("c")
	l.join("b", group)
	l.await("a", "tinyfib status", "not every member is served")
	m.settle("c")
	testenv.Check(t, first.Close())
	m.settle("b")
}
