package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The two guests of h1 must never get each other's frames.
const twoTenants = `version: 1
switches: [s1]
hosts: [h1, h2]
links: [[h1, s1], [h2, s1]]
networks: [red, blue]
endpoints:
  - {name: vm1, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: vm2, host: h2, network: red, addresses: [10.0.0.2/24, "fd00::2/64"]}
  - {name: vm3, host: h1, network: blue, addresses: [10.0.0.3/24, "fd00::3/64"]}
  - {name: vm4, host: h2, network: blue, addresses: [10.0.0.4/24, "fd00::4/64"]}
`

func (l testLab) killProcess(ns nspace.Name, pid int, word string) {
	l.t.Helper()
	testenv.Check(l.t, syscall.Kill(pid, syscall.SIGKILL))
	testenv.Eventually(l.t, func() error {
		if stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)); ns.Runs(pid, word) || len(stat) > 0 && !strings.Contains(string(stat), ") Z ") {
			return errors.New(word + " still runs")
		}
		return nil
	})
}

func (l testLab) killOVS(node *lab.Node, daemons ...string) {
	for _, daemon := range daemons {
		l.killProcess(node.Netns, ovsd.Pid(node.Dir, daemon), daemon)
	}
}

func (l testLab) startOVS(node string) {
	testenv.Eventually(l.t, func() error { return ovsd.Start(l.t.Context(), l.Node(node).Netns, l.Node(node).Dir) })
}

func (l testLab) cleanUp(node string) (string, error) {
	n := l.Node(node)
	return l.try(node, fmt.Sprintf("tinyfib agent cleanup --ovs-rundir %s --state-dir %[1]s --pin-dir %s", n.Dir, n.PinDir))
}

const (
	// flowActions leaves out the numbers of ports, which a repair may change.
	flowActions = "ovs-ofctl -O OpenFlow15 --names --no-stats dump-flows tinyfib | sed 's/cookie=[^ ]*//' | sort | cksum"
	readyMarks  = `echo "<$(ovs-vsctl --bare --columns=external_ids list Interface | grep -o 'tinyfib-ready=[a-z0-9]*' | cut -d= -f2 | sort | xargs)>"`
)

// awaitReady waits until an interface of h1 is marked for an endpoint, or for none.
func (l testLab) awaitReady(name, endpoint string) {
	l.t.Helper()
	l.await("h1", fmt.Sprintf(`echo "<$(ovs-vsctl --if-exists get Interface %s external_ids:tinyfib-ready)>"`, name), "<"+endpoint+">")
}

// awaitPing waits until the guests' hosts know of each other's ports.
func (l testLab) awaitPing(from, to string) {
	l.t.Helper()
	l.need("ping")
	l.await(from, "ip neigh flush all; ping -c 1 -W 0.3 "+l.endpoint(to).IPv4, " 1 received")
}

// plugTap makes a guest a virtual machine: its frames pass through a process, and a tap on its host.
func (l testLab) plugTap(name, tap string) {
	guest := l.endpoint(name)
	l.sh(guest.Host, "ip link del "+guest.HostIf)
	open := func(ns nspace.Name, name string) *os.File {
		device := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true}
		testenv.Need(l.t, ns.Do(func() error { return netlink.LinkAdd(device) }))
		l.t.Cleanup(func() { testenv.Check(l.t, device.Fds[0].Close()) })
		return device.Fds[0]
	}
	relay := func(to io.Writer, from io.Reader) {
		for frame := make([]byte, 1<<16); ; {
			n, err := from.Read(frame)
			if err != nil {
				return
			}
			_, _ = to.Write(frame[:n]) // a tap that is down refuses
		}
	}
	outside, inside := open(l.Node(guest.Host).Netns, tap), open(guest.Netns, lab.GuestInterface)
	go relay(outside, inside)
	go relay(inside, outside)
	l.sh(guest.Host, "ip link set up "+tap)
	l.sh(name, fmt.Sprintf("ip link set eth0 address %s up; ip addr add %s/24 dev eth0; ip addr add %s/64 dev eth0 nodad", guest.MAC, guest.IPv4, guest.IPv6))
}

// expectNoFrameOf fails if a tap has got a frame from one of the endpoints.
func (l testLab) expectNoFrameOf(tap *testenv.Tap, endpoints ...string) {
	l.t.Helper()
	for _, frame := range tap.Take() {
		for _, name := range endpoints {
			if frames.Src(frame) == l.party(name).MAC {
				l.t.Fatalf("a frame of %s went astray: %x", name, frame)
			}
		}
	}
}

func TestAgentJoinsAHypervisorsBridge(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 0) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, twoTenants), "--datapath", datapath)
			h1 := l.Node("h1")
			if _, err := l.cleanUp("h1"); err == nil || !strings.Contains(err.Error(), "stop it first") {
				t.Errorf("cleanup beside a running agent: %v", err)
			}
			l.killProcess(h1.Netns, h1.AgentPID, "agent")
			_, err := l.cleanUp("h1")
			testenv.Check(t, err)

			// The bridge is standalone, so it switches whatever no flow claims.
			l.plugTap("vm1", "vnet0")
			l.sh("h1", "ip link set "+l.endpoint("vm3").HostIf+" down; ip link set "+l.endpoint("vm3").HostIf+" name veth3 up")
			others := testenv.Namespace(t)
			testenv.Veth(t, h1.Netns, others, "theirs1")
			testenv.Veth(t, h1.Netns, others, "theirs2")
			const theirFlows = "ovs-ofctl -O OpenFlow15 add-flow tinyfib cookie=9,priority=9,udp,tp_dst=7,actions=drop"
			l.sh("h1", `set -e; ovs-vsctl add-br tinyfib -- set Bridge tinyfib datapath_type=netdev protocols=OpenFlow13,OpenFlow14,OpenFlow15 flow_tables:0=@t \
				-- --id=@t create Flow_Table flow_limit=500 -- set-controller tinyfib punix:$OVS_RUNDIR/tinyfib.theirs \
				-- add-port tinyfib theirs1 -- set Interface theirs1 ofport_request=1 -- add-port tinyfib theirs2 \
				-- add-port tinyfib vnet0 -- set Interface vnet0 ofport_request=50 external_ids:iface-id=vm1 'external_ids:attached-mac="`+l.endpoint("vm1").MAC+`"' \
				-- add-port tinyfib veth3 -- set Interface veth3 ofport_request=51 external_ids:iface-id=vm3; `+theirFlows)
			const everything = `ovs-vsctl --columns=fail_mode,protocols,controller,flow_tables,external_ids list Bridge; ovs-vsctl list Flow_Table
				ovs-vsctl --format=csv --columns=name,trunks,external_ids list Port | sort; ovs-vsctl --format=csv --columns=name,ofport,external_ids list Interface | sort
				ovs-ofctl -O OpenFlow15 --no-stats --sort dump-flows tinyfib; ip -br link | cut -d' ' -f1; tc qdisc; nft list ruleset
				grep -r . /proc/sys/net/ipv[46]/conf --include=disable_ipv6 --include=arp_ignore --include=rp_filter | sort`
			before := l.sh("h1", everything)
			l.lab("restart", "h1")
			l.awaitReady("vnet0", "vm1")
			l.awaitReady("veth3", "vm3")
			theirs1, theirs2, taps := testenv.NewTap(t, others, "theirs1"), testenv.NewTap(t, others, "theirs2"), l.taps()
			works := func() {
				t.Helper()
				l.awaitPing("vm1", "vm2")
				l.awaitPing("vm3", "vm4")
				l.talk("vm1", "vm2")
				l.talk("vm4", "vm3")
			}
			// The neighbours' broadcast comes behind whatever went astray before it.
			keptApart := func() {
				t.Helper()
				broadcast := frames.Plain(2<<40|1, 1<<48-1)
				for _, name := range []string{"vm1", "vm2", "vm3"} {
					taps[name].Send(frames.Plain(l.party(name).MAC, 1<<48-1))
				}
				testenv.Eventually(t, func() error {
					theirs1.Send(broadcast)
					if len(theirs2.Take()) == 0 {
						return errors.New("the other owner's ports are cut off")
					}
					return nil
				})
				l.expectNoFrameOf(theirs1, "vm1", "vm2", "vm3", "vm4")
				l.expectNoFrameOf(taps["vm1"], "vm3", "vm4")
				l.expectNoFrameOf(taps["vm3"], "vm1", "vm2")
			}
			works()
			l.stream("vm1", "vm2", keptApart)
			if dump := l.dump("h1"); dump.Differences > 0 || !slices.ContainsFunc(dump.Entries, func(e shownEntry) bool { return e.State == inspect.Foreign }) {
				t.Errorf("beside another owner, the dump is %+v", dump)
			}

			// Open vSwitch comes back with only NORMAL, and the agent cannot step in.
			l.refresh()
			h1 = l.Node("h1")
			testenv.Check(t, syscall.Kill(h1.AgentPID, syscall.SIGSTOP))
			l.killOVS(l.Node("h1"), "ovs-vswitchd")
			l.startOVS("h1")
			keptApart()
			keptApart()
			testenv.Check(t, syscall.Kill(h1.AgentPID, syscall.SIGCONT))
			l.sh("h1", theirFlows)
			l.await("h1", "ovs-ofctl -O OpenFlow15 dump-flows tinyfib", "in_port=50")
			works()

			// The ports come back in another order, each under the other's number.
			l.sh("h1", "ovs-vsctl del-port vnet0 -- del-port veth3")
			l.await("h1", "ovs-ofctl -O OpenFlow15 dump-flows tinyfib | grep -c 'in_port=5[01]\\b' | sed 's/.*/<&>/'", "<0>")
			plug := func(name, id string, number int) {
				l.sh("h1", fmt.Sprintf("ovs-vsctl add-port tinyfib %s -- set Interface %[1]s ofport_request=%d", name, number)+" external_ids:iface-id="+id)
				l.awaitReady(name, id)
			}
			plug("veth3", "vm3", 50)
			taps["vm3"].Take()
			theirs1.Take()
			plug("vnet0", "vm1", 51)
			taps["vm1"].Take()
			theirs1.Take()
			works()
			keptApart()

			l.sh("h1", "ovs-vsctl set Interface vnet0 external_ids:iface-id=unknown")
			l.awaitReady("vnet0", "")
			l.await("vm2", "ip neigh flush all; ping -c 1 -W 0.3 10.0.0.1", " 0 received")
			l.sh("h1", `ovs-vsctl set Interface vnet0 ofport_request=50 external_ids:iface-id=vm1 'external_ids:attached-mac="`+l.endpoint("vm1").MAC+`"' -- set Interface veth3 ofport_request=51`)
			l.awaitReady("vnet0", "vm1")

			testenv.Check(t, h1.Netns.Stop(h1.AgentPID, "agent"))
			for range 2 {
				_, err := l.cleanUp("h1")
				testenv.Check(t, err)
			}
			files, _ := filepath.Glob(filepath.Join(h1.Dir, "agent-*"))
			if _, err := os.Stat(h1.PinDir); err == nil || len(files) > 0 {
				t.Errorf("pins or %v are left", files)
			}
			if after := l.sh("h1", everything); after != before {
				t.Errorf("the host had\n%s\nand has\n%s", before, after)
			}
		})
	}
}

func TestAgentRepairsOVS(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, twoTenants))
	l.talk("vm1", "vm2")
	l.await("h1", readyMarks, "<vm1 vm3>")
	whole := l.sh("h1", flowActions)
	l.stream("vm1", "vm2", func() {
		for _, damage := range []string{"del-flows tinyfib", "mod-flows tinyfib table=107,actions=flood"} {
			l.sh("h1", "ovs-ofctl "+damage)
			l.await("h1", flowActions, whole)
		}
		l.killOVS(l.Node("h1"), "ovs-vswitchd")
		l.await("h1", readyMarks, "<>")
		l.killOVS(l.Node("h1"), "ovsdb-server")
		l.startOVS("h1")
		l.await("h1", readyMarks, "<vm1 vm3>")
		l.await("h1", flowActions, whole)
	})
	l.talk("vm1", "vm2")
}

func TestAgentNeedsNoPlanner(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 2) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, twoTenants), "--datapath", datapath)
			l.talk("vm1", "vm2")
			label, forwarded, whole := l.cached("vm1", "10.0.0.2"), l.counters("h1").Forwarded, l.sh("h1", flowActions)
			h1 := l.Node("h1")
			l.stream("vm1", "vm2", func() {
				testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
				// The state is written a while after the rules, and is current once it has the lock file's stamp.
				l.await("h1", "cd $OVS_RUNDIR; grep -qFf agent-tinyfib.lock agent-tinyfib.state && echo current", "current")
				testenv.Check(t, syscall.Kill(h1.AgentPID, syscall.SIGKILL))
				l.lab("restart", "h1")
				l.await("h1", "grep -A 1 'installing the last state' $OVS_RUNDIR/agent.log", "installed")
				l.lab("restart", "planner")
			})
			if now := l.counters("h1").Forwarded; datapath != "ovs" && now <= forwarded {
				t.Errorf("the count went from %d to %d", forwarded, now)
			}

			// A reboot leaves only the files.
			l.refresh()
			testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
			testenv.Check(t, h1.Netns.Stop(l.Node("h1").AgentPID, "agent"))
			l.killOVS(l.Node("h1"), "ovs-vswitchd", "ovsdb-server")
			testenv.Check(t, os.RemoveAll(h1.PinDir))
			l.await("vm1", "ping -c 1 -W 0.3 10.0.0.2", " 0 received")
			l.lab("restart", "h1")
			l.await("h1", flowActions, whole)
			l.awaitPing("vm1", "vm2")
			l.talk("vm1", "vm2")
			if l.cached("vm1", "10.0.0.2") != label {
				t.Errorf("the label was %s: %s", label, l.sh("vm1", "ip neigh"))
			}
		})
	}
}
