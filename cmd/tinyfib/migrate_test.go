package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// connect opens a TCP connection, and returns a check that it still carries data both ways.
func (l testLab) connect(from, to string) (check func()) {
	var listener net.Listener
	testenv.Check(l.t, l.endpoint(to).Netns.Do(func() (err error) {
		listener, err = net.Listen("tcp", l.endpoint(to).IPv4+":0")
		return err
	}))
	defer listener.Close()
	near, err := probe.Dial(l.t.Context(), l.endpoint(from).Netns, "tcp", listener.Addr().String())
	testenv.Check(l.t, err)
	far, err := listener.Accept()
	testenv.Check(l.t, err)
	l.t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	go io.Copy(far, far) //nolint:errcheck // the check notices
	return func() {
		l.t.Helper()
		sent, got := bytes.Repeat([]byte(time.Now().String()), 500), []byte(nil)
		testenv.Check(l.t, near.SetDeadline(time.Now().Add(time.Minute)))
		_, err := near.Write(sent)
		testenv.Check(l.t, err)
		got, err = io.ReadAll(io.LimitReader(near, int64(len(sent))))
		if !bytes.Equal(got, sent) {
			l.t.Fatalf("%d of %d bytes came back: %v", len(got), len(sent), err)
		}
	}
}

var kindsOfLab = [][2]string{{"labels", "ebpf"}, {"labels", "xdp"}, {"labels", "ovs"}, {"wildcard", "ebpf"}, {"portstack", "xdp"}}

func TestEndpointsAndAddressesMove(t *testing.T) {
	t.Parallel()
	for i, kind := range usually(kindsOfLab, 0, 4) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			shared := startLab(t, writeFabric(t, diamond), "--scheme", kind[0], "--datapath", kind[1], nicsFlag(i%2 == 1))
			t.Run("a virtual address follows its announcement", func(t *testing.T) { virtualAddressFollows(testLab{shared.Lab, t}) })
			t.Run("a guest keeps its connections", func(t *testing.T) { migrationKeepsConnections(testLab{shared.Lab, t}) })
		})
	}
}

func migrationKeepsConnections(l testLab) {
	checks := []func(){l.connect("a", "b"), l.connect("b", "c"), l.connect("x", "y")}
	s := l.startTraffic("a>b", "b>a", "c>b", "b>c")
	for _, host := range []string{"h1", "h3", "h2"} {
		l.lab("migrate", "b", host)
		s.flows()
		for _, check := range checks {
			check()
		}
		if out := l.must("endpoint", "list", "--node", host, "--lab", string(l.Name)); !strings.Contains(out, "10.0.0.2/24") {
			l.t.Errorf("%s has: %s", host, out)
		}
	}
	l.lab("migrate", "x", "h3")
	checks[2]()
	l.pingAll()
}

func virtualAddressFollows(l testLab) {
	taps, virtual := l.taps(), []netip.Addr{netip.MustParseAddr("10.0.0.100"), netip.MustParseAddr("fd00::100")}
	announce := func(name string) {
		for _, addr := range virtual {
			taps[name].Send(frames.Announcement(frames.Party{MAC: l.party(name).MAC, Addr: addr}))
		}
	}
	reaches := func(holder string) {
		responder, err := probe.Respond(l.t.Context(), l.endpoint(holder).Netns)
		testenv.Check(l.t, err)
		defer responder.Close()
		for _, addr := range virtual {
			testenv.Eventually(l.t, func() error { return responder.TCP(l.t.Context(), l.endpoint("a").Netns, addr, 100) })
		}
	}
	const addresses = "ip address %[1]s 10.0.0.100/32 dev eth0; ip address %[1]s fd00::100/128 dev eth0 nodad"
	for _, holder := range []string{"b", "c", "b"} {
		l.sh(holder, fmt.Sprintf(addresses, "add"))
		announce(holder)
		reaches(holder)
		// Who asks afresh is told the same.
		l.await("planner", "tinyfib endpoint list --node "+l.endpoint(holder).Host, "10.0.0.100 fd00::100")
		l.sh("a", "ip neigh flush all")
		reaches(holder)

		before := l.counters("h1").Dropped
		announce("a")
		testenv.Eventually(l.t, func() error {
			if now := l.counters("h1").Dropped; now["spoofed_ip"] == before["spoofed_ip"] {
				return fmt.Errorf("a does not list the address, but its announcement is not refused: %v", now)
			}
			return nil
		})
		reaches(holder)
		l.sh(holder, fmt.Sprintf(addresses, "delete"))
	}
}
