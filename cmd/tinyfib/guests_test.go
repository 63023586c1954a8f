package main

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// tenants has loops, a host with two cables, bare metal, and two networks with the same addresses and MACs.
const tenants = `version: 1
switches: [s1, s2, s3]
hosts: [h1, h2, h3]
links: [[h1, s1], [h2, s2], [h3, s3], [h3, s1], [s1, s2], [s2, s3], [s3, s1], [s1, s2]]
networks: [red, blue]
endpoints:
  - {name: a, host: h1, network: red, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, network: red, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: c, host: h3, network: red, addresses: [10.0.0.3/24, "fd00::3/64"]}
  - {name: near, host: h1, network: red, addresses: [10.0.0.4/24, "fd00::4/64"]}
  - {name: metal, switch: s2, network: red, addresses: [10.0.0.5/24, "fd00::5/64"]}
  - {name: x, host: h1, network: blue, mac: "52:54:00:00:00:01", addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: y, host: h2, network: blue, mac: "52:54:00:00:00:02", addresses: [10.0.0.2/24, "fd00::2/64"]}
`

// The steps share a lab, and each leaves it as it found it.
func TestGuests(t *testing.T) {
	t.Parallel()
	for i, kind := range usually(kindsOfLab, 0, 2) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			shared := startLab(t, writeFabric(t, tenants), "--scheme", kind[0], "--datapath", kind[1], nicsFlag(i%2 == 0))
			for _, step := range []struct {
				name string
				run  func(testLab)
			}{
				{"all pairs talk", func(l testLab) { l.pingAll() }},
				{"guests cache labels", guestsCacheLabels},
				{"a real MAC arrives", realMACArrives},
				{"forgeries are dropped and counted", forgeriesAreCounted},
				{"floods reach each member once", floodsReachMembersOnce},
				{"DHCP", dhcpServesAnother},
				{"a probe for one's own address gets no answer", ownProbeIsUnanswered},
				{"a second claimant is told", duplicateIsNoticed},
				{"an answer for a router keeps the route", routerKeepsRoute},
				{"no answer for a port that is gone", deadPortIsUnanswered},
				{"a guest's own advertisement is heard", advertisementIsHeard},
				{"a guest cannot reach its host's stack", hostStackIsSilent},
				{"a changed label is announced, and the old one works", labelChanges},
			} {
				t.Run(step.name, func(t *testing.T) { step.run(testLab{shared.Lab, t}) })
			}
		})
	}
}

func guestsCacheLabels(l testLab) {
	l.talk("a", "b")
	l.talk("metal", "c")
	if l.Datapath != "ovs" && l.counters("s2").Answered == 0 {
		l.t.Error("the switch's fast path does not answer for bare metal")
	}
	label := l.cached("a", "10.0.0.2")
	if label == "" || label == l.endpoint("b").MAC || label != l.cached("a", "fd00::2") || label == l.cached("x", "10.0.0.2") {
		l.t.Errorf("a has %q for b: %s", label, l.sh("a", "ip neigh"))
	}
	if l.Datapath == "ebpf" {
		l.need("ethtool")
		l.await("a", "ethtool -k eth0", "tcp-segmentation-offload: on")
	}
	if counters := l.counters("h1"); l.Datapath != "ovs" && (counters.Answered == 0 || counters.Forwarded < 3*counters.Missed) {
		l.t.Errorf("the fast path does little: %+v", counters)
	}
}

func realMACArrives(l testLab) {
	mac := l.endpoint("c").MAC
	l.sh("a", "ip neigh replace 10.0.0.3 lladdr "+mac+" dev eth0; ip neigh replace fd00::3 lladdr "+mac+" dev eth0")
	l.talk("a", "c")
	l.sh("a", "ip neigh del 10.0.0.3 dev eth0; ip neigh del fd00::3 dev eth0")
}

// tally counts the frames with a mark that each endpoint has got since its tap was opened.
func tally(taps map[string]*testenv.Tap, counts map[string]int, mark []byte) {
	for name, tap := range taps {
		for _, frame := range tap.Take() {
			// An ICMP error quotes what it is about.
			if isICMP := frame[12] == 8 && frame[13] == 0 && frame[23] == 1; bytes.Contains(frame, mark) && !isICMP {
				counts[name]++
			}
		}
	}
}

func forgeriesAreCounted(l testLab) {
	l.talk("x", "y")
	taps, mark := l.taps(), []byte("forged")
	a, b := l.party("a"), l.party("b")
	withMAC := func(p frames.Party, text string, flip fabric.MAC) frames.Party {
		mac, err := fabric.ParseMAC(text)
		testenv.Check(l.t, err)
		p.MAC = mac ^ flip
		return p
	}
	b = withMAC(b, l.cached("a", "10.0.0.2"), 0)
	honest := frames.UDP(a, b, mark)
	want := map[string]uint64{}
	maps.Copy(want, l.counters("h1").Dropped)
	for _, forgery := range []struct {
		reason string
		frame  []byte
	}{
		{"unknown_label", frames.UDP(a, withMAC(b, b.MAC.String(), 1<<30), mark)},
		{"unknown_label", frames.UDP(a, withMAC(b, l.cached("x", "10.0.0.2"), 0), mark)},
		{"spoofed_mac", frames.UDP(withMAC(a, l.endpoint("near").MAC, 0), b, mark)},
		{"spoofed_ip", frames.UDP(frames.Party{MAC: a.MAC, Addr: l.party("near").Addr}, b, mark)},
		{"tagged", append(append(bytes.Clone(honest[:12]), 0x81, 0, 0, 5), honest[12:]...)},
	} {
		taps["a"].Send(forgery.frame)
		want[forgery.reason]++
	}
	testenv.Eventually(l.t, func() error {
		got := l.counters("h1").Dropped
		for _, reason := range []string{"unknown_label", "spoofed_mac", "spoofed_ip", "tagged"} {
			if got[reason] != want[reason] {
				return fmt.Errorf("counted %v, want %v", got, want)
			}
		}
		return nil
	})
	taps["a"].Send(honest)
	expectCopies(l, taps, mark, map[string]int{"b": 1})
}

// expectCopies waits for the copies, and then for traffic behind them, which any further one would precede.
func expectCopies(l testLab, taps map[string]*testenv.Tap, mark []byte, want map[string]int) {
	l.t.Helper()
	got := map[string]int{}
	check := func() error {
		tally(taps, got, mark)
		if !maps.Equal(got, want) {
			return fmt.Errorf("copies of %q: got %v, want %v", mark, got, want)
		}
		return nil
	}
	testenv.Eventually(l.t, check)
	l.status("--counters")
	testenv.Check(l.t, check())
}

func floodsReachMembersOnce(l testLab) {
	taps := l.taps()
	for i, flood := range []struct {
		from string
		to   fabric.MAC
		want map[string]int
	}{
		{"a", frames.Broadcast, map[string]int{"b": 1, "c": 1, "near": 1, "metal": 1}},
		{"c", 0x01005e000001, map[string]int{"a": 1, "b": 1, "near": 1, "metal": 1}},
		{"metal", 0x333300000001, map[string]int{"a": 1, "b": 1, "c": 1, "near": 1}},
		{"x", frames.Broadcast, map[string]int{"y": 1}},
	} {
		// The whole frame is the mark, so it must arrive unchanged.
		frame := append(frames.Plain(l.party(flood.from).MAC, flood.to), byte(i))
		taps[flood.from].Send(frame)
		expectCopies(l, taps, frame, flood.want)
	}
	for _, target := range []string{"10.0.0.2", "10.0.0.77", "10.0.0.1"} {
		taps["a"].Send(frames.AddressRequest(l.party("a"), netip.MustParseAddr(target)))
	}
	expectCopies(l, taps, []byte("\x08\x06\x00\x01\x08\x00\x06\x04\x00\x01"), map[string]int{})
}

func dhcpServesAnother(l testLab) {
	l.need("dnsmasq", "busybox")
	dir := l.t.TempDir()
	l.sh("b", "dnsmasq --conf-file=/dev/null --port=0 --user=root --interface=eth0 --dhcp-range=10.0.0.0,static --log-facility="+dir+"/log"+
		" --dhcp-host="+l.endpoint("c").MAC+",10.0.0.3 --dhcp-leasefile="+dir+"/leases --pid-file="+dir+"/pid")
	l.sh("c", "ip addr del 10.0.0.3/24 dev eth0")
	out := l.sh("c", "busybox udhcpc -i eth0 -f -q -n -t 10 -T 1 -s /bin/true 2>&1")
	if !strings.Contains(out, "lease of 10.0.0.3 obtained") {
		l.t.Error(out)
	}
	l.sh("c", "ip addr add 10.0.0.3/24 dev eth0")
}

func ownProbeIsUnanswered(l testLab) {
	l.need("arping")
	l.sh("a", "arping -D -c 1 -I eth0 10.0.0.1")
	l.sh("a", "ip addr del fd00::1/64 dev eth0; ip addr add fd00::1/64 dev eth0")
	l.await("a", "ip -6 addr show dev eth0 -tentative", "fd00::1/64")
}

func duplicateIsNoticed(l testLab) {
	l.need("arping")
	if out, err := l.try("a", "arping -D -c 2 -I eth0 10.0.0.2"); err == nil || !strings.Contains(out, "reply from 10.0.0.2") {
		l.t.Errorf("arping -D missed a duplicate: %s", out)
	}
	l.sh("a", "ip addr add fd00::2/64 dev eth0")
	l.await("a", "ip -6 addr show dev eth0 dadfailed", "fd00::2/64")
	l.sh("a", "ip addr del fd00::2/64 dev eth0")
}

func routerKeepsRoute(l testLab) {
	router := frames.Party{MAC: l.party("c").MAC, Addr: l.party("c").MAC.LinkLocal()}
	advertise := func(lifetime byte) {
		body := gopacket.Payload(append([]byte{64, 0, 0, lifetime, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1}, frames.HardwareAddr(router.MAC)...))
		l.taps()["c"].Send(frames.ICMPv6(router, frames.Party{MAC: 0x333300000001, Addr: netip.IPv6LinkLocalAllNodes()}, 134, body))
	}
	advertise(200)
	l.await("a", "ip -6 route show default", router.Addr.String())
	// The advertisement gave the real MAC; only an answer gives a label.
	l.sh("a", "ip neigh change "+router.Addr.String()+" dev eth0 nud probe router")
	l.await("a", "ip neigh show "+router.Addr.String(), "lladdr 7a:")
	if !strings.Contains(l.sh("a", "ip -6 route show default"), router.Addr.String()) {
		l.t.Error("the answer removed the default route")
	}
	advertise(0)
}

func deadPortIsUnanswered(l testLab) {
	l.need("arping")
	port := l.endpoint("b").HostIf
	l.sh("h2", "ip link set "+port+" down; ip link set "+port+" name gone")
	l.await("a", "arping -c 1 -I eth0 10.0.0.2", "Received 0 response")
	l.sh("x", "arping -c 1 -I eth0 10.0.0.2")
	l.sh("h2", "ip link set gone name "+port+"; ip link set "+port+" up")
	l.await("a", "arping -c 1 -I eth0 10.0.0.2", "Received 1 response")
	testenv.Check(l.t, l.Settle(l.t.Context(), func(string) {}))
	l.talk("a", "b")
}

func advertisementIsHeard(l testLab) {
	l.talk("c", "near")
	near := frames.Party{MAC: l.party("near").MAC, Addr: netip.MustParseAddr("fd00::4")}
	l.taps()["near"].Send(frames.Announcement(near))
	l.await("c", "ip neigh show fd00::4", near.MAC.String())
	l.talk("c", "near")
}

func labelChanges(l testLab) {
	l.talk("a", "b")
	l.talk("near", "b")
	old := l.cached("a", "10.0.0.2")
	l.sh("near", "ip neigh replace 10.0.0.2 lladdr "+old+" dev eth0; ip neigh replace fd00::2 lladdr "+old+" dev eth0")
	// A new endpoint whose MAC is b's label makes b take another.
	l.apply(writeFabric(l.t, tenants+fmt.Sprintf("  - {name: squatter, host: h3, network: blue, mac: %q}\n", old)), "--scheme", l.status().Scheme)
	var current string
	testenv.Eventually(l.t, func() error {
		current = l.cached("a", "10.0.0.2")
		if current == old || current != l.cached("a", "fd00::2") {
			return fmt.Errorf("a has not heard: %s", l.sh("a", "ip neigh"))
		}
		return nil
	})
	l.talk("near", "b")
	// A refresh goes to the cached MAC, and gets the current label whichever that is.
	for _, cached := range []string{old, current} {
		for _, addr := range []string{"10.0.0.2", "fd00::2"} {
			l.sh("near", "ip neigh replace "+addr+" lladdr "+cached+" dev eth0 nud stale; ip neigh change "+addr+" dev eth0 nud probe")
			l.await("near", "ip neigh show "+addr+" nud reachable", current)
		}
	}
}

func hostStackIsSilent(l testLab) {
	l.need("arping")
	management := strings.Fields(l.sh("h1", "ip -4 -br addr show dev tf-mgmt"))[2]
	if out, _ := l.try("a", "arping -c 1 -I eth0 "+strings.Split(management, "/")[0]); !strings.Contains(out, "Received 0 response") {
		l.t.Error(out)
	}
}

func TestAMovedOrReplacedGuestIsAnnounced(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, tenants))
	expectChange := func(change func()) {
		l.talk("c", "b")
		old := l.cached("c", "10.0.0.2")
		change()
		testenv.Eventually(t, func() error {
			if now := l.cached("c", "10.0.0.2"); now == old || now != l.cached("c", "fd00::2") {
				return fmt.Errorf("c has not heard: %s", l.sh("c", "ip neigh"))
			}
			return nil
		})
	}
	moved := strings.Replace(tenants, "b, host: h2", "b, host: h1", 1)
	expectChange(func() {
		l.apply(writeFabric(t, moved))
		l.sh("h2", "ip link set ep-b netns "+string(l.Node("h1").Netns))
		l.sh("h1", "ip link set ep-b up")
	})
	expectChange(func() {
		l.sh("b", "ip link set eth0 address 52:54:00:00:00:22")
		l.apply(writeFabric(t, strings.Replace(moved, "52:54:00:00:00:02", "52:54:00:00:00:22", 1)))
	})
	l.talk("c", "b")
}
