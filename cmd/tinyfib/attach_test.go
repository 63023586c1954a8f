package main

import (
	"fmt"
	"sync"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab/probe"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestAGuestIsAttachedBesideAFrozenSwitch(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, "version: 1\nswitches: [s]\nhosts: [h1, h2]\nlinks: [[h1, s], [h2, s]]\nnetworks: [red]\nendpoints:\n"+
		"  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24]}\n  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24]}\n"))
	l.pingAll()
	guest := testenv.Namespace(t)
	l.sh("h2", fmt.Sprintf("ip link add tap9 up type veth peer eth0 address 52:54:00:00:00:09 netns %s", guest))
	l.sh("h2", fmt.Sprintf("ip -n %s address add 10.0.0.9/24 dev eth0 && ip -n %[1]s link set eth0 up", guest))
	frozen := ovsd.Instance{Netns: l.Node("h2").Netns, Dir: l.Node("h2").Dir}
	testenv.Check(t, frozen.Pause())
	thaw := sync.OnceFunc(func() { testenv.Check(t, frozen.Resume(t.Context())) })
	defer thaw()

	l.must("endpoint", "add", "new", "h2", "--network=red", "--mac=52:54:00:00:00:09", "--address=10.0.0.9/24", "--lab", string(l.Name))
	l.sh("h2", "ovs-vsctl --no-wait add-port tinyfib tap9 -- set Interface tap9 external_ids:iface-id=new")
	testenv.Check(t, probe.Ping(t.Context(), guest, l.party("a").Addr))
	thaw()
	l.sh("h2", "ovs-vsctl --timeout=30 wait-until Interface tap9 external_ids:tinyfib-ready=new")
}
