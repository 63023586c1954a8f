package main

import (
	"context"
	"fmt"
	"net/netip"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The guests here never repeat an ARP request or a solicitation, and send each ping once. So a ping comes back only if
// their hosts make up for the requests that were dropped before the endpoint was added.
func TestGuestsThatAreAlreadySendingNeedNoRetry(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, "version: 1\nswitches: [s]\nhosts: [h1, h2]\nlinks: [[h1, s], [h2, s]]\nnetworks: [red]\nendpoints:\n"+
		`  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"]}`+"\n"+
		`  - {name: b, host: h1, network: red, addresses: [10.0.0.2/24, "fd00::2/64"]}`+"\n"))
	l.pingAll()
	newcomer := testenv.Namespace(t)
	l.sh("h2", fmt.Sprintf("ip link add ep-new up type veth peer eth0 address 52:54:00:00:00:09 netns %s", newcomer))
	l.sh("h2", fmt.Sprintf("ip netns exec %s sh -c 'echo 0 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6'", newcomer))
	l.sh("h2", fmt.Sprintf("ip -n %s address add 10.0.0.9/24 dev eth0 && ip -n %[1]s address add fd00::9/64 dev eth0 nodad && ip -n %[1]s link set eth0 up", newcomer))
	for _, guest := range []nspace.Name{newcomer, l.endpoint("a").Netns, l.endpoint("b").Netns} {
		l.sh("h2", fmt.Sprintf("for table in arp_cache ndisc_cache; do ip -n %s ntable change name $table dev eth0 retrans 3600000 || exit; done", guest))
	}

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	defer cancel()
	var pings errgroup.Group
	startPing := func(from nspace.Name, to string) {
		pinger, err := probe.NewPinger(ctx, from, netip.MustParseAddr(to))
		testenv.Check(t, err)
		pings.Go(func() error {
			defer pinger.Close()
			return pinger.PingOnce(ctx)
		})
		l.await("h2", fmt.Sprintf("ip -n %s neigh show %s", from, to), "INCOMPLETE")
	}
	startPing(l.endpoint("a").Netns, "10.0.0.9")
	startPing(l.endpoint("a").Netns, "fd00::9")
	// b asks for the newcomer only when these arrive, which is mostly before its host knows that the port is up.
	startPing(newcomer, "10.0.0.2")
	startPing(newcomer, "fd00::2")
	l.must("endpoint", "add", "new", "h2", "--network=red", "--mac=52:54:00:00:00:09", "--address=10.0.0.9/24", "--address=fd00::9/64", "--lab", string(l.Name))
	testenv.Check(t, pings.Wait())
}
