package doctor

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/dataplane/tunnel"
)

const (
	// pingRounds of pingTimeout each tell a lost ping from one that is too long.
	pingRounds, pingTimeout = 3, 500 * time.Millisecond
	// mostPinged keeps the answers within a socket's buffer.
	mostPinged = 16
)

// findUnderlays takes the cables over which an agent already tunnels for what they are.
func (e *exam) findUnderlays() {
	underlays := map[string]fabric.Tunnel{}
	running, _ := tunnel.List() // the examination of the interfaces says why not
	for _, t := range running {
		under, gone := net.InterfaceByIndex(t.Underlay)
		if gone == nil && slices.Contains(e.Cables, under.Name) {
			underlays[under.Name] = t.Spec
		}
	}
	maps.Copy(underlays, e.Underlays)
	e.Underlays = underlays
	e.Cables = slices.DeleteFunc(slices.Clone(e.Cables), func(name string) bool { return underlays[name].VNI != 0 })
}

// underlays examines the interfaces on vxlan switches. The agent only reads them, so nothing that a cable needs applies.
func (e *exam) underlays(guests []port) {
	for _, name := range slices.Sorted(maps.Keys(e.Underlays)) {
		spec, before := e.Underlays[name], len(e.findings)
		p := port{exam: e, check: "underlay " + name}
		running := tunnel.Inspect(spec.VNI)
		under, fault := tunnel.FindUnderlay(name, spec, running.Addr)
		if fault != nil {
			p.reportFaults([]portbind.Fault{*fault})
			continue
		}
		if !portbind.IsUp(under) {
			p.report(Mend, "it is down, or has no carrier", "plug it in, and "+portbind.Run("ip link set", name, "up"))
		}
		if !running.Open {
			p.reportFaults(under.JudgePort(spec))
		}
		if room := under.GuestMTU(); room < ipv6MTU {
			p.report(Warn, fmt.Sprintf("it leaves guests MTU %d, which is too small for IPv6", room), "raise the whole underlay's")
		}
		for _, guest := range guests {
			p.reportFaults(under.JudgeGuest(guest.name, guest.Attrs().MTU))
		}
		p.pathMTU(under, running.Peers)
		if len(e.findings) == before {
			e.ok(p.check, fmt.Sprintf("it tunnels from %s to %d hosts, and leaves guests MTU %d", under.Addr, len(running.Peers), under.GuestMTU()))
		}
	}
}

// pathMTU finds the hosts whose underlay, or the way there, takes less than this one sends.
func (p port) pathMTU(under tunnel.Underlay, peers []netip.Addr) {
	mtu := under.Attrs().MTU
	var silent, narrow []string
	for batch := range slices.Chunk(peers, mostPinged) {
		longest, err := ping(under.Addr, batch, mtu)
		if err != nil {
			p.report(Warn, "cannot ping the other hosts: "+err.Error(), "run this command with sudo")
			return
		}
		for _, peer := range batch {
			if longest[peer] == 0 {
				silent = append(silent, peer.String())
			} else if longest[peer] < mtu {
				narrow = append(narrow, peer.String())
			}
		}
	}
	if len(narrow) > 0 {
		p.report(Mend, fmt.Sprintf("packets of its MTU, %d, do not get to %s whole", mtu, wording.SomeOf(narrow)), "give all hosts the least MTU of the network between them")
	}
	if len(silent) > 0 {
		p.report(Warn, "no ping comes back from "+wording.SomeOf(silent)+", so the MTU of the way there is not known", "see that those hosts are up, and that this one has a route to them")
	}
}

// ping returns the length of the longest packet that each peer has answered. It tries a short one, and one of an MTU that
// no router may fragment.
func ping(from netip.Addr, peers []netip.Addr, mtu int) (map[netip.Addr]int, error) {
	network, header, level, option := "ip4:icmp", ipv4.HeaderLen, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER
	var request, reply icmp.Type = ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply
	if from.Is6() {
		network, header, level, option = "ip6:ipv6-icmp", ipv6.HeaderLen, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER
		request, reply = ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	conn, err := net.ListenIP(network, &net.IPAddr{IP: from.AsSlice()})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var refused error
	if err := raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), level, option, unix.IP_PMTUDISC_PROBE) }); err != nil || refused != nil {
		return nil, errors.Join(err, refused)
	}
	const echoHeader, short = 8, 64
	id, longest, buffer := os.Getpid()&0xffff, map[netip.Addr]int{}, make([]byte, mtu)
	inDoubt := func(peer netip.Addr) bool { return longest[peer] < mtu }
	for range pingRounds {
		for _, peer := range peers {
			for _, length := range []int{short, mtu} {
				packet, _ := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: id, Data: make([]byte, length-header-echoHeader)}}).Marshal(nil) // plain data
				if inDoubt(peer) {
					_, _ = conn.WriteTo(packet, &net.IPAddr{IP: peer.AsSlice()}) // what cannot be sent gets no answer
				}
			}
		}
		if err := conn.SetReadDeadline(time.Now().Add(pingTimeout)); err != nil {
			return nil, err
		}
		for slices.ContainsFunc(peers, inDoubt) {
			n, sender, timedOut := conn.ReadFromIP(buffer)
			if timedOut != nil {
				break
			}
			if message, err := icmp.ParseMessage(reply.Protocol(), buffer[:n]); err == nil && message.Type == reply {
				peer, _ := netip.AddrFromSlice(sender.IP)
				longest[peer.Unmap()] = max(longest[peer.Unmap()], header+n)
			}
		}
	}
	return longest, nil
}
