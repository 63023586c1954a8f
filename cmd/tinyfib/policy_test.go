package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

//	a, near - h1 - s1 - s2 - h2 - b
//
// It ends where the policy goes.
const unpoliced = `version: 1
switches: [s1, s2]
hosts: [h1, h2]
links: [[h1, s1], [s1, s2], [h2, s2]]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: near, host: h1, addresses: [10.0.0.3/24, "fd00::3/64"]}
networks:
  - name: red
`

func withPolicy(verdict string, rules ...string) string {
	return unpoliced + "    policy:\n      default: " + verdict + "\n      rules:\n        - {" + strings.Join(rules, "}\n        - {") + "}\n"
}

var (
	allowList = withPolicy("deny",
		"name: replies, action: allow, protocol: tcp, tcp_flags: +ack",
		"action: allow, src: [10.0.0.1, fd00::1], protocol: tcp, dst_port: 8000-8080",
		"action: deny, protocol: udp, dst_port: 7005",
		"action: allow, protocol: udp, dst_port: 7000-7010",
		"name: no-ping, action: deny, dst: 10.0.0.1, protocol: icmp, icmp_type: echo-request",
		"action: deny, dst: fd00::1, protocol: icmpv6, icmp_type: echo-request",
		"action: allow, protocol: [icmp, icmpv6]")
	// Under a default of allow, whatever the rules fail to recognise gets through.
	denyList = withPolicy("allow",
		"action: deny, protocol: [tcp, udp], dst_port: 7005",
		"action: deny, protocol: tcp, dst_port: 7006, tcp_flags: +syn -ack")
)

const (
	// timeout is for what should happen, and silence for what should not. A slow machine fails neither.
	timeout, silence = testenv.Timeout, 400 * time.Millisecond
	everyone         = ""
)

// policedLab is a lab whose policy changes, and whose scheme stays.
type policedLab struct {
	testLab
	scheme string
}

func (l policedLab) enforce(text string) { l.apply(writeFabric(l.t, text), "--scheme", l.scheme) }

func TestPolicy(t *testing.T) {
	t.Parallel()
	for _, kind := range usually([][2]string{{"labels", "ebpf"}, {"labels", "xdp"}, {"labels", "ovs"}, {"wildcard", "ebpf"}}, 0, 2) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			shared := startLab(t, writeFabric(t, unpoliced), "--scheme", kind[0], "--datapath", kind[1])
			for _, step := range []struct {
				name string
				run  func(policedLab)
			}{
				{"only what is allowed arrives", onlyTheAllowedArrives},
				{"a policy past the limit is refused", oversizedPolicyIsRefused},
				{"the policy outlasts a restart of Open vSwitch", policyOutlastsOVS},
				{"crafted packets do not slip past", craftedPacketsAreStopped},
				{"counters are exact", ruleCountersAreExact},
				{"a swap loses nothing and leaks nothing", swapIsAtomic},
			} {
				t.Run(step.name, func(t *testing.T) { step.run(policedLab{testLab{shared.Lab, t}, kind[0]}) })
			}
		})
	}
}

// attempt is traffic between real sockets, and what allowList says of it.
type attempt struct {
	from, to   string
	protocol   fabric.Protocol
	port, size int
	allowed    bool
}

var attempts = []attempt{
	{"a", "b", fabric.TCP, 8000, 100_000, true},
	{"a", "near", fabric.TCP, 8080, 100_000, true},
	{"a", "b", fabric.TCP, 8081, 1, false},
	{"a", "near", fabric.TCP, 7999, 1, false},
	// These two answer a, and cannot call it.
	{"b", "a", fabric.TCP, 8001, 1, false},
	{"near", "a", fabric.TCP, 8002, 1, false},
	{"a", "b", fabric.UDP, 7000, 100, true},
	{"a", "near", fabric.UDP, 7010, 100, true},
	{"a", "b", fabric.UDP, 7011, 100, false},
	{"near", "a", fabric.UDP, 7005, 100, false},
	{"a", "b", fabric.UDP, 7001, 20_000, true},
	{"a", "near", fabric.UDP, 7002, 20_000, true},
	{"a", "b", fabric.UDP, 7005, 20_000, false},
	{"a", "near", fabric.UDP, 7005, 20_000, false},
	{"a", everyone, fabric.UDP, 7003, 100, true},
	{"a", everyone, fabric.UDP, 7012, 100, false},
	{"a", "b", fabric.ICMP, 0, 0, true},
	{"a", "near", fabric.ICMP, 0, 0, true},
	{"b", "a", fabric.ICMP, 0, 0, false},
	{"near", "a", fabric.ICMP, 0, 0, false},
}

// expectAttempts makes all attempts at once, in both families. Without a policy, all must arrive.
func (l policedLab) expectAttempts(policed bool) {
	var group sync.WaitGroup
	for _, a := range attempts {
		receivers := []string{a.to}
		if a.to == everyone {
			receivers = []string{"b", "near"}
		}
		for _, receiver := range receivers {
			for _, ipv6 := range []bool{false, true} {
				to, allowed := l.address(a.to, a.from, ipv6), a.allowed || !policed
				ctx, cancel := context.WithTimeout(l.t.Context(), map[bool]time.Duration{true: timeout, false: silence}[allowed])
				group.Go(func() {
					defer cancel()
					switch err := a.make(ctx, l.endpoint(a.from), l.endpoint(receiver), to); {
					case allowed && err != nil:
						l.t.Errorf("%+v to %s at %s: %v", a, receiver, to, err)
					case !allowed && (err == nil || ctx.Err() == nil && !errors.Is(err, context.DeadlineExceeded) && !os.IsTimeout(err)):
						l.t.Errorf("%+v to %s at %s should meet silence, and gives the error %v", a, receiver, to, err)
					}
				})
			}
		}
	}
	group.Wait()
}

func (l policedLab) address(of, seenFrom string, ipv6 bool) netip.Addr {
	switch {
	case of == everyone && ipv6:
		var guest *net.Interface
		testenv.Check(l.t, l.endpoint(seenFrom).Netns.Do(func() (err error) {
			guest, err = net.InterfaceByName(lab.GuestInterface)
			return err
		}))
		return netip.IPv6LinkLocalAllNodes().WithZone(strconv.Itoa(guest.Index))
	case of == everyone:
		return netip.MustParseAddr("10.0.0.255")
	case ipv6:
		return netip.MustParseAddr(l.endpoint(of).IPv6)
	}
	return netip.MustParseAddr(l.endpoint(of).IPv4)
}

// make returns nil if the traffic arrives whole before ctx ends.
func (a attempt) make(ctx context.Context, from, to lab.Endpoint, addr netip.Addr) error {
	payload, target := bytes.Repeat([]byte{byte(a.port)}, a.size), netip.AddrPortFrom(addr, uint16(a.port))
	switch a.protocol {
	case fabric.TCP:
		return sendStream(ctx, from, to, target, payload)
	case fabric.UDP:
		return sendDatagram(ctx, from, to, target, payload)
	}
	pinger, err := probe.NewPinger(ctx, from.Netns, addr)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = pinger.Close() })
	return pinger.Ping(ctx)
}

func sendStream(ctx context.Context, from, to lab.Endpoint, target netip.AddrPort, payload []byte) error {
	var listener net.Listener
	if err := to.Netns.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(target))
		return err
	}); err != nil {
		return err
	}
	defer listener.Close()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	client, err := probe.Dial(ctx, from.Netns, "tcp", target.String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = client.Close() })
	go client.Write(payload) //nolint:errcheck // the read fails too
	server, err := listener.Accept()
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	got := make([]byte, len(payload))
	_, err = io.ReadFull(server, got)
	if err == nil && !bytes.Equal(got, payload) {
		err = errors.New("the bytes changed")
	}
	return err
}

// openDatagrams returns a socket that sends to a target, and the one that listens there.
func openDatagrams(ctx context.Context, from, to lab.Endpoint, target netip.AddrPort) (client net.Conn, server *net.UDPConn, err error) {
	if err := to.Netns.Do(func() (err error) {
		server, err = net.ListenUDP(map[bool]string{true: "udp4", false: "udp6"}[target.Addr().Is4()], &net.UDPAddr{Port: int(target.Port())})
		return err
	}); err != nil {
		return nil, nil, err
	}
	client, err = probe.Dial(ctx, from.Netns, "udp", target.String())
	if err != nil {
		return nil, nil, errors.Join(err, server.Close())
	}
	return client, server, nil
}

func sendDatagram(ctx context.Context, from, to lab.Endpoint, target netip.AddrPort, payload []byte) error {
	client, server, err := openDatagrams(ctx, from, to, target)
	if err != nil {
		return err
	}
	defer client.Close()
	defer server.Close()
	for got := make([]byte, 1<<16); ctx.Err() == nil; {
		if _, err := client.Write(payload); err != nil {
			return err
		}
		if err := server.SetReadDeadline(time.Now().Add(silence / 2)); err != nil {
			return err
		}
		if n, _ := server.Read(got); bytes.Equal(got[:n], payload) {
			return nil
		}
	}
	return ctx.Err()
}

func onlyTheAllowedArrives(l policedLab) {
	l.expectAttempts(false)
	switchRules := func() string { return l.sh("s1", "ovs-ofctl -O OpenFlow15 --no-stats --sort dump-flows tinyfib") }
	before := switchRules()
	l.enforce(allowList)
	// Under a scheme that routes by flow, the rules follow the traffic.
	if after := switchRules(); l.scheme == "labels" && (after != before || !strings.Contains(after, "output")) {
		l.t.Errorf("the switch went from\n%sto\n%s", before, after)
	}
	l.expectAttempts(true)
	if out, _ := tinyfib("trace", "b", "a", "--protocol", "icmp", "--lab", string(l.Name)); !strings.Contains(out, "says deny, by rule 5 (no-ping)") {
		l.t.Error(out)
	}
}

func oversizedPolicyIsRefused(l policedLab) {
	l.enforce(allowList)
	generation := l.status().Generation
	// Each of these is 900 pairs of masks in either family.
	rules := slices.Repeat([]string{"action: allow, protocol: udp, src_port: 1-65534, dst_port: 1-65534"}, fabric.MaxPolicyMatches/1800+1)
	_, err := tinyfib("apply", writeFabric(l.t, withPolicy("allow", rules...)), "--lab", string(l.Name), "--scheme", l.scheme)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 2 || !strings.Contains(err.Error(), "rule 112: the rules up to here have more than 200000 matches") {
		l.t.Errorf("got %v", err)
	}
	if now := l.status().Generation; now != generation {
		l.t.Errorf("the generation went from %d to %d", generation, now)
	}
	l.expectAttempts(true)
}

// Open vSwitch forgets how to treat fragments as well as its flows, and the agent must see to both.
func policyOutlastsOVS(l policedLab) {
	l.enforce(allowList)
	h1 := l.Node("h1")
	testenv.Check(l.t, h1.Netns.Stop(ovsd.Pid(h1.Dir, "ovs-vswitchd"), "ovs-vswitchd"))
	testenv.Check(l.t, ovsd.Start(l.t.Context(), h1.Netns, h1.Dir))
	l.await("h1", "ovs-ofctl dump-flows tinyfib table=111", "table=111")
	l.expectAttempts(true)
}

func (l policedLab) policyDrops() uint64 {
	dropped := l.counters("h1").Dropped
	return dropped["denied"] + dropped["opaque"]
}

// crafted is a frame that no guest's stack would send.
type crafted struct {
	name   string
	frame  []byte
	passes bool
}

// craftedFrames returns frames that try for what denyList denies, and some like them that it allows.
func craftedFrames(from, to, from6, to6 frames.Party) []crafted {
	const (
		hopByHop, routing, fragment, auth, options, shim6 fabric.Protocol = 0, 43, 44, 51, 60, 140
		ethernet, ipv4, ipv6, ack                                         = 14, 20, 40, 0x10
	)
	at := func(p frames.Party, port uint16) frames.Party {
		p.Port = port
		return p
	}
	segment := func(port uint16, flags fabric.TCPFlags) []byte {
		return append(frames.Segment(from, at(to, port), flags)[ethernet+ipv4:][:20], 0, 0, 0, 0)
	}
	datagram := func(port uint16) []byte { return frames.UDP(from6, at(to6, port), make([]byte, 16))[ethernet+ipv6:] }
	fragment4 := func(protocol fabric.Protocol, offset uint16, more bool, payload []byte) []byte {
		return asFragment(frames.IP(from, to, protocol, payload), offset, more)
	}
	over6 := func(first fabric.Protocol, parts ...[]byte) []byte {
		return frames.IP(from6, to6, first, slices.Concat(parts...))
	}
	header := func(next fabric.Protocol) []byte { return []byte{byte(next), 0, 0, 0, 0, 0, 0, 0} }
	firstFragment := func(next fabric.Protocol) []byte { return []byte{byte(next), 0, 0, 1, 0, 0, 0, 7} }
	chain := func(port uint16) []byte {
		return over6(hopByHop, header(options), header(routing), header(auth), header(options), header(fabric.UDP), datagram(port))
	}
	longChain := func(port uint16) []byte {
		return over6(options, bytes.Repeat(header(options), 40), header(fabric.UDP), datagram(port))
	}
	return []crafted{
		{"a first fragment to an open port", fragment4(fabric.TCP, 0, true, segment(7000, frames.SYN)), true},
		{"a first fragment", fragment4(fabric.TCP, 0, true, segment(7005, frames.SYN)), false},
		{"a first fragment that ends before the flags", fragment4(fabric.TCP, 0, true, segment(7006, frames.SYN)[:8]), false},
		{"a first fragment that ends in the header", fragment4(fabric.TCP, 0, true, segment(7005, frames.SYN)[:16]), false},
		{"a first fragment with harmless flags", fragment4(fabric.TCP, 0, true, segment(7006, ack)), true},
		{"a fragment that overwrites those flags", fragment4(fabric.TCP, 8, false, segment(7006, frames.SYN)[8:]), false},
		{"a first fragment to replace that of an allowed datagram", fragment4(fabric.UDP, 0, true, datagram(7005)), false},
		{"a chain to an open port", chain(7000), true},
		{"a chain", chain(7005), false},
		{"a long chain to an open port", longChain(7000), true},
		{"a long chain", longChain(7005), false},
		{"an atomic fragment", over6(fragment, header(fabric.UDP), datagram(7005)), false},
		{"a chain in a first fragment to an open port", over6(fragment, firstFragment(options), header(fabric.UDP), datagram(7000)), true},
		{"a chain in a first fragment", over6(fragment, firstFragment(options), header(fabric.UDP), datagram(7005)), false},
		{"a first fragment that ends with its chain", over6(fragment, firstFragment(options), header(fabric.UDP)), false},
		{"a first fragment that ends in its chain", over6(fragment, firstFragment(options), header(options)), false},
		{"a first IPv6 fragment that ends before the flags", over6(fragment, firstFragment(fabric.TCP), segment(7006, frames.SYN)[:8]), false},
		{"a header that Open vSwitch does not know", over6(shim6, header(fabric.UDP), datagram(7005)), false},
	}
}

// asFragment changes an IPv4 packet that was built without flags.
func asFragment(frame []byte, offset uint16, more bool) []byte {
	field := offset / 8
	if more {
		field |= 0x2000
	}
	sum := uint32(^binary.BigEndian.Uint16(frame[24:])) + uint32(field)
	binary.BigEndian.PutUint16(frame[20:], field)
	binary.BigEndian.PutUint16(frame[24:], ^uint16(sum+sum>>16))
	return frame
}

// It watches the receiver's wire, since Linux would refuse much of this by itself, and other guests may not.
func craftedPacketsAreStopped(l policedLab) {
	from, to := l.party("a"), l.party("b")
	from6, to6 := from, to
	from6.Addr, to6.Addr = l.address("a", "", true), l.address("b", "", true)
	list := craftedFrames(from, to, from6, to6)
	for _, text := range []string{unpoliced, denyList} {
		l.enforce(text)
		l.talk("a", "b")
		taps, dropsBefore := l.taps(), l.policyDrops()
		for _, c := range list {
			taps["a"].Send(c.frame)
		}
		arrived := map[string]bool{}
		testenv.Eventually(l.t, func() error {
			drops := l.policyDrops() - dropsBefore
			for _, frame := range taps["b"].Take() {
				if at := slices.IndexFunc(list, func(c crafted) bool { return bytes.Equal(c.frame[12:], frame[12:]) }); at >= 0 {
					arrived[list[at].name] = true
				}
			}
			if len(arrived)+int(drops) != len(list) {
				return fmt.Errorf("of %d frames, the policy dropped %d, and these arrived: %v", len(list), drops, arrived)
			}
			return nil
		})
		for _, c := range list {
			if want := c.passes || text == unpoliced; arrived[c.name] != want {
				l.t.Errorf("%s: arrived is %t, want %t", c.name, arrived[c.name], want)
			}
		}
	}
}

// datagrams is openDatagrams for as long as the test lasts.
func (l policedLab) datagrams(from, to string, ipv6 bool, port uint16) (net.Conn, *net.UDPConn) {
	client, server, err := openDatagrams(l.t.Context(), l.endpoint(from), l.endpoint(to), netip.AddrPortFrom(l.address(to, from, ipv6), port))
	testenv.Check(l.t, err)
	l.t.Cleanup(func() { testenv.Check(l.t, errors.Join(client.Close(), server.Close())) })
	return client, server
}

func ruleCountersAreExact(l policedLab) {
	expect := func(want ...uint64) {
		testenv.Eventually(l.t, func() error {
			policy := l.status("--policy").Policies[0]
			got := []uint64{policy.Rules[0].Packets, policy.Rules[1].Packets, policy.DefaultPackets}
			if !slices.Equal(got, want) || len(policy.Unanswered) > 0 {
				return fmt.Errorf("want %v packets: %+v", want, policy)
			}
			return nil
		})
	}
	// The last rule takes what the guests send of their own accord.
	rules := []string{"name: some, action: allow, protocol: udp, dst_port: 7001-7004", "action: deny, protocol: udp, dst_port: 7005", "action: allow, protocol: [icmp, icmpv6, igmp, tcp]"}
	l.enforce(withPolicy("deny", rules...))
	for _, burst := range []struct {
		from, to      string
		ipv6          bool
		port, packets uint16
	}{{"a", "b", false, 7001, 5}, {"b", "a", true, 7002, 7}, {"a", "near", true, 7004, 11}, {"b", "a", false, 7005, 3}, {"a", "b", true, 7005, 1}, {"near", "b", false, 7006, 2}} {
		client, _ := l.datagrams(burst.from, burst.to, burst.ipv6, burst.port)
		for range burst.packets {
			_, err := client.Write([]byte("counted"))
			testenv.Check(l.t, err)
		}
	}
	expect(23, 4, 2)
	if out := strings.Join(strings.Fields(l.must("status", "--policy", "--lab", string(l.Name))), " "); !strings.Contains(out, "red 1 some 23 action: allow") || !strings.Contains(out, "2 default: deny") {
		l.t.Error(out)
	}
	// Another change to the fabric leaves the counts, and one to the policy does not.
	l.enforce(withPolicy("deny", rules...) + "table_size: 99\n")
	expect(23, 4, 2)
	l.enforce(withPolicy("allow", rules...))
	expect(0, 0, 0)
}

func swapIsAtomic(l policedLab) {
	// Each loses or leaks while its last rule is missing, and the filler makes an update take a while.
	var filler []string
	for port := range 300 {
		filler = append(filler, fmt.Sprintf("action: deny, protocol: tcp, dst_port: %d", port))
	}
	policies := []string{
		withPolicy("deny", append(filler, "action: allow, protocol: udp, dst_port: 7000")...),
		withPolicy("allow", append(filler[1:], "action: deny, protocol: udp, dst_port: 7005")...),
	}
	l.enforce(policies[0])
	var sent, arrived, leaked atomic.Int64
	open := func(port uint16, count *atomic.Int64) net.Conn {
		client, server := l.datagrams("a", "b", false, port)
		go func() {
			for buffer := make([]byte, 8); ; count.Add(1) {
				if _, err := server.Read(buffer); err != nil {
					return
				}
			}
		}()
		return client
	}
	allowed, denied := open(7000, &arrived), open(7005, &leaked)
	stop := repeat(l.t, 2*time.Millisecond, func() error {
		// Userspace Open vSwitch reads nothing while it takes a bundle, and its socket holds few frames.
		if sent.Load()-arrived.Load() > 32 {
			return nil
		}
		sent.Add(1)
		_, deniedErr := denied.Write([]byte("B"))
		_, allowedErr := allowed.Write([]byte("A"))
		return errors.Join(deniedErr, allowedErr)
	})
	for swap := range 6 {
		l.enforce(policies[(swap+1)%2])
	}
	testenv.Check(l.t, stop())
	testenv.Eventually(l.t, func() error {
		if sent.Load() == 0 || arrived.Load() != sent.Load() || leaked.Load() != 0 {
			return fmt.Errorf("of %d datagrams each, %d allowed and %d denied ones arrived", sent.Load(), arrived.Load(), leaked.Load())
		}
		return nil
	})
}

func TestPingAllNamesTheRuleThatDenies(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, unpoliced), "--datapath", "ovs")
	l.apply(writeFabric(t, withPolicy("allow",
		"name: quiet, action: deny, src: 10.0.0.2, dst: 10.0.0.1, protocol: icmp, icmp_type: echo-reply",
		"action: deny, src: fd00::1, dst: fd00::3, protocol: tcp, dst_port: 1024-65535, tcp_flags: -ack")))
	out, err := tinyfib("lab", "pingall", "--wait", "8s", "--name", string(l.Name))
	for _, want := range []string{
		"; to what b sends, the policy of network red says deny, by rule 1 (quiet)", "IPv4: 5 of 6",
		"; to what a sends, the policy of network red says deny, by rule 2:", "IPv6: 5 of 6",
	} {
		if err == nil || !strings.Contains(out, want) {
			t.Errorf("want a failure with %q: %s", want, out)
		}
	}
}
