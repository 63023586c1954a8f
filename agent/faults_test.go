package agent

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

// programs returns the ids of those on an interface, at all hooks.
func (r *rig) programs(name string) (ids []int) {
	r.onLink(name, func(port netlink.Link) error {
		if xdp := port.Attrs().Xdp; xdp != nil && xdp.Attached {
			ids = append(ids, int(xdp.ProgId))
		}
		if attached, err := link.QueryPrograms(link.QueryOptions{Target: port.Attrs().Index, Attach: ebpf.AttachTCXIngress}); err == nil {
			for _, program := range attached.Programs {
				ids = append(ids, int(program.ID))
			}
		}
		filters, err := netlink.FilterList(port, netlink.HANDLE_MIN_INGRESS)
		for _, filter := range filters {
			if program, ok := filter.(*netlink.BpfFilter); ok {
				ids = append(ids, program.Id)
			}
		}
		return err
	})
	return ids
}

func (r *rig) succeed(config Config, hook datapath.Hook, pipeline *flow.Pipeline) error {
	n, err := openNode(config)
	if err != nil {
		return err
	}
	defer n.close()
	n.tcHook = hook
	return r.ns.Do(func() error {
		devices, _, err := findDevices(portbind.Binding{Ports: pipeline.Ports})
		return errors.Join(err, n.install(r.t.Context(), pipeline, devices, false))
	})
}

func TestUpgradesLoseNoFrameAndCleanupLeavesNothing(t *testing.T) {
	for _, backEnd := range backEnds[1:] {
		t.Run(backEnd.name, func(t *testing.T) {
			t.Parallel()
			c := testframes.New(t, "h1-policy")
			r := newRig(t, backEnd.kind, backEnd.hook, c.Ports)
			r.reconcile(&c.Pipeline, false)
			before, traffic := r.programs(c.Ports[0].Interface), c.Frames(8, 400)
			r.expect(&c.Pipeline, traffic)
			once, err := r.fast.Counters()
			testenv.Check(t, err)
			upgraded := make(chan error, 1)
			go func() {
				upgraded <- errors.Join(r.succeed(r.Config, backEnd.hook, &c.Pipeline), r.succeed(r.Config, backEnd.hook, &c.Pipeline))
			}()
			rounds := uint64(1)
			for ; len(upgraded) == 0; rounds++ {
				r.expect(&c.Pipeline, traffic)
			}
			testenv.Check(t, <-upgraded)
			for _, port := range c.Ports {
				if now := r.programs(port.Interface); len(now) != 1 || slices.Equal(now, before) {
					t.Errorf("%s has the programs %v, and had %v", port.Interface, now, before)
				}
			}
			r.start(r.Config, backEnd.hook)
			if all, err := r.fast.Counters(); err != nil || once.Forwarded == 0 || all.Forwarded != rounds*once.Forwarded {
				t.Errorf("%d rounds of %d frames count as %d: %v", rounds, once.Forwarded, all.Forwarded, err)
			}

			r.onLink(c.Ports[0].Interface, func(port netlink.Link) error {
				links, err := portbind.ListLinks()
				_, asleep := setPower([]flow.Port{{Interface: port.Attrs().Name, Asleep: true}}, links)
				_, held := setAgentPort([]flow.Port{{Number: flow.AgentPort, Interface: "tf-agent"}}, links)
				return errors.Join(err, portbind.Join(asleep), held, Cleanup(t.Context(), r.Config), Cleanup(t.Context(), r.Config))
			})
			for _, port := range c.Ports {
				ids := r.programs(port.Interface)
				r.onLink(port.Interface, func(l netlink.Link) error {
					qdiscs, err := netlink.QdiscList(l)
					if a := l.Attrs(); len(ids) > 0 || len(qdiscs) > 1 || a.Promisc != 0 || a.Alias != "" || a.RawFlags&syscall.IFF_UP == 0 {
						t.Errorf("%s has %v, %v and %+v", port.Interface, ids, qdiscs, a)
					}
					return err
				})
			}
			r.onLink("lo", func(netlink.Link) error {
				links, err := portbind.ListLinks()
				delete(links, "tf-new") // the test has plugged it in, like any other port
				pins, _ := os.ReadDir(filepath.Join(r.PinDir, "v1"))
				if names := strings.Join(slices.Collect(maps.Keys(links)), " "); strings.Contains(names, "tf") || links[r.Bridge.Name] != nil || len(pins) > 0 {
					t.Errorf("left: %s, %v", names, pins)
				}
				return err
			})
		})
	}
}

func toPort(ports []flow.Port, port fabric.Port) *flow.Pipeline {
	return &flow.Pipeline{Ports: ports, Rules: []flow.Rule{{Priority: 1, Actions: []flow.Action{flow.Output(port)}}}}
}

var threePorts = []flow.Port{{Number: 1, Interface: "p1"}, {Number: 2, Interface: "p2"}, {Number: 3, Interface: "p3"}}

func fromPort(port fabric.Port) []testframes.Frame {
	return []testframes.Frame{{Port: port, Bytes: frames.Plain(2<<40|1, 2<<40|2)}}
}

func (r *rig) killSwitch() {
	pid := ovsd.Pid(r.Bridge.RunDir, "ovs-vswitchd")
	testenv.Check(r.t, r.ns.Stop(pid, "ovs-vswitchd"))
	testenv.Eventually(r.t, func() error {
		if r.flows.Alive() {
			return errors.New("ovs-vswitchd passes for alive")
		}
		return nil
	})
}

func TestARerouteWaitsForNothing(t *testing.T) {
	r := newRig(t, EBPF, datapath.TCX, threePorts)
	pipeline := toPort(threePorts, 2)
	r.reconcile(pipeline, false)
	program, path := r.programs("p1"), os.Getenv("PATH")

	// With no tool to start, neither rewiring nor ovs-ofctl could succeed.
	t.Setenv("PATH", "")
	testenv.Check(t, r.far.Do(func() error { return netlink.LinkSetDown(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "p2"}}) }))
	delete(r.taps, 2)
	r.reconcile(pipeline, false)
	pipeline = toPort(threePorts, 3)
	r.reconcile(pipeline, true)
	r.expect(pipeline, fromPort(1))
	if now := r.programs("p1"); !slices.Equal(now, program) {
		t.Errorf("the program went from %v to %v", program, now)
	}
	t.Setenv("PATH", path)

	// The fast path follows without Open vSwitch, also once it has lost a port.
	r.killSwitch()
	for i, ports := range [][]flow.Port{threePorts, {threePorts[0], threePorts[2]}} {
		pipeline = toPort(ports, fabric.Port(1+2*i))
		if err := r.ns.Do(func() error {
			devices, _, err := findDevices(portbind.Binding{Ports: ports})
			return errors.Join(err, r.install(t.Context(), pipeline, devices, false))
		}); err == nil || !strings.Contains(err.Error(), "does not serve") {
			t.Errorf("got %v", err)
		}
		r.expect(pipeline, fromPort(fabric.Port(3-2*i)))
	}
}

func TestASwitchLeavesOtherPortsFramesAlone(t *testing.T) {
	r := newRig(t, OVS, "", append(threePorts[:3:3], flow.Port{Number: 4, Interface: "p4"}))
	r.vsctl("add-br", r.Bridge.Name, "--", "set", "Bridge", r.Bridge.Name, "datapath_type=netdev", "--", "add-port", r.Bridge.Name, "p3", "--", "add-port", r.Bridge.Name, "p4")
	r.reconcile(toPort(threePorts[:2], 2), false)
	r.expect(toPort(nil, 2), fromPort(1))
	// NORMAL floods this one, but not to the fabric.
	r.expect(toPort(nil, 4), fromPort(3))
	r.expect(toPort(nil, 2), fromPort(1))
}

func TestOnlyAStateThatIsNotStaleIsRestored(t *testing.T) {
	t.Parallel()
	r := newRig(t, EBPF, datapath.TCX, threePorts)
	config := r.Config
	config.StateDir = t.TempDir()
	open := func() *checkpointer {
		m, err := openCheckpointer(config)
		testenv.Check(t, err)
		return m
	}
	restores := func() bool {
		m := open()
		defer m.close(r.node)
		return m.last != nil && m.restore(t.Context(), r.node) != nil
	}
	saved := toPort(threePorts, 2)
	m := open()
	m.begin(saved)
	r.reconcile(saved, false)
	m.done(r.node, 5, learnt{})
	m.close(r.node)
	if !restores() {
		t.Error("the current state is refused")
	}
	// As by an agent that keeps no state.
	r.reconcile(toPort(threePorts, 3), false)
	if restores() {
		t.Error("restored over other flows")
	}
	// As by one that is killed before it has saved. The flows are gone, and so tell nothing.
	m = open()
	m.begin(toPort(threePorts, 3))
	m.close(r.node)
	r.vsctl("del-br", r.Bridge.Name)
	if restores() {
		t.Error("restored over a newer fast path")
	}
	testenv.Check(t, datapath.Detach(r.PinDir))
	if !restores() {
		t.Error("not restored after a reboot")
	}

	for text, kept := range map[string]bool{`{"version": 3, "update": 7}`: true, `{"version": 1, "upd`: false, `{"version": 1, "node": "other"}`: false} {
		testenv.Check(t, os.WriteFile(m.files.path, []byte(text), 0o600))
		if restores() {
			t.Errorf("restored %s", text)
		}
		m = open()
		m.begin(saved)
		m.done(r.node, 6, learnt{})
		m.close(r.node)
		if now, _ := os.ReadFile(m.files.path); (string(now) == text) != kept {
			t.Errorf("%s became %s", text, now)
		}
	}
}
