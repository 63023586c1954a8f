package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/topology"
)

// chaos overlaps faults: each stays until it is drawn again, or until the end.
type chaos struct {
	*testLab
	*rand.Rand
	scheme string
	silent func(pass bool)
	// repairs has the faults that hold now.
	repairs map[string]func()
}

func (c chaos) toggle(name string, inflict, repair func()) {
	if undo := c.repairs[name]; undo != nil {
		c.t.Log("repair", name)
		delete(c.repairs, name)
		undo()
		return
	}
	c.t.Log("break", name)
	c.repairs[name] = repair
	inflict()
}

// repair undoes the faults whose names start with one of the prefixes.
func (c chaos) repair(prefixes ...string) {
	for _, prefix := range prefixes {
		for name := range c.repairs {
			if strings.HasPrefix(name, prefix) {
				c.toggle(name, nil, nil)
			}
		}
	}
}

// The commands that restart and migrate wait for every agent that runs, so none may be frozen or without its switch.
func (c chaos) run(args ...string) {
	c.repair("switch", "ovs")
	c.lab(args...)
	c.refresh()
}

func (c chaos) kill(name string, pid int) {
	c.toggle("process "+name, func() { testenv.Check(c.t, syscall.Kill(pid, syscall.SIGKILL)) }, func() { c.run("restart", name) })
}

func (c chaos) step(kind int) {
	node, link := c.Nodes[c.IntN(len(c.Nodes))], c.Links[3+c.IntN(4)]
	setCable := func(works bool) func() { return func() { testenv.Check(c.t, c.SetCable(link, works)) } }
	switch kind {
	case 0:
		c.toggle(fmt.Sprint("cable ", link), setCable(false), setCable(true))
	case 1:
		for range 6 {
			c.toggle(fmt.Sprint("cable ", link), setCable(false), setCable(true))
		}
	case 2:
		c.toggle("silence", func() { c.silent(false) }, func() { c.silent(true) })
	case 3:
		c.repair("process " + link.B)
		set := func(works bool) func() { return func() { testenv.Check(c.t, c.SetSwitch(c.Node(link.B), works)) } }
		c.toggle("switch "+link.B, set(false), set(true))
	case 4:
		c.repair("switch " + node.Name)
		c.kill(node.Name, node.AgentPID)
	case 5:
		c.kill("planner", c.PlannerPID)
	case 6:
		c.toggle("ovs "+node.Name, func() { c.killOVS(&node, "ovs-vswitchd", "ovsdb-server") }, func() { c.startOVS(node.Name) })
	case 7:
		c.repair("ovs " + node.Name)
		c.t.Log("delete the flows of", node.Name)
		_, _ = c.try(node.Name, "ovs-ofctl del-flows tinyfib") // a bridge may still be coming back
	case 8:
		c.repair("process")
		guest, host := c.Endpoints[c.IntN(len(c.Endpoints))].Name, fmt.Sprint("h", 1+c.IntN(3))
		c.t.Log("migrate", guest, "to", host)
		c.run("migrate", guest, host)
	case 9:
		c.repair("process planner")
		f, err := c.Fabric()
		testenv.Check(c.t, err)
		at := slices.Index(c.Links, link)
		f.Links = slices.Delete(f.Links, at, at+1)
		c.t.Log("apply without", link, "and roll back")
		c.must("apply", writeFabric(c.t, string(topology.Format(f))), "--scheme", c.scheme, "--lab", string(c.Name))
		c.must("rollback", "--lab", string(c.Name))
	}
}

// watchDeliveries checks every frame that reaches a guest, and returns how many it has seen.
func (l testLab) watchDeliveries() (stop func() int) {
	taps, seen := l.taps(), 0
	stopWatching := repeat(l.t, 50*time.Millisecond, func() error {
		for name, tap := range taps {
			for _, frame := range tap.Take() {
				seen++
				if !frames.Dst(frame).IsMulticast() && !isFor(l.endpoint(name), frame) {
					return fmt.Errorf("%s got %v", name, gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default))
				}
			}
		}
		return nil
	})
	return func() int {
		testenv.Check(l.t, stopWatching())
		return seen
	}
}

func isFor(guest lab.Endpoint, frame []byte) bool {
	if frames.Dst(frame).String() != guest.MAC {
		return false
	}
	ip := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).NetworkLayer()
	if ip == nil {
		return true
	}
	to, _ := netip.AddrFromSlice(ip.NetworkFlow().Dst().Raw())
	return to.IsLinkLocalUnicast() || to.String() == guest.IPv4 || to.String() == guest.IPv6
}

// TINYFIB_CHAOS_SEED tries another run.
func TestChaos(t *testing.T) {
	t.Parallel()
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("TINYFIB_CHAOS_SEED"), "1"), 10, 64)
	testenv.Check(t, err)
	for n, kind := range usually([][2]string{{"labels", "ebpf"}, {"labels", "ovs"}, {"wildcard", "ebpf"}, {"portstack", "ebpf"}}, 0) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			l := startLab(t, writeFabric(t, diamond), "--scheme", kind[0], "--datapath", kind[1])
			c := chaos{&l, rand.New(rand.NewPCG(seed, uint64(n))), kind[0], l.splice(l.Links[3]), map[string]func(){}}
			c.silent(true)
			watcher := testLab{t: t}
			watcher.Endpoints = slices.Clone(l.Endpoints)
			s, stop := l.startTraffic("a>b", "b>a", "a>c", "c>b", "x>y", "y>x"), watcher.watchDeliveries()
			for _, kind := range c.Perm(20) {
				c.step(kind % 10)
				time.Sleep(time.Duration(c.IntN(200)) * time.Millisecond)
			}
			c.repair("switch", "ovs", "process", "")
			s.flows()
			if seen := stop(); seen == 0 {
				t.Error("the taps saw nothing")
			}
			// The other network's guest has the same MAC and address, but not the same port.
			for _, guest := range l.Endpoints {
				if out := l.sh(guest.Name, "nstat -as UdpNoPorts Udp6NoPorts"); strings.Contains(out, "NoPorts") {
					t.Errorf("%s got another's datagrams: %s", guest.Name, out)
				}
			}
			l.await("planner", "tinyfib lab pingall --wait 10s --name "+string(l.Name)+" && echo all pass", "all pass")
		})
	}
}
