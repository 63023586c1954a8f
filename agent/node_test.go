package agent

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

func (r *rig) onLink(name string, do func(netlink.Link) error) {
	r.t.Helper()
	testenv.Check(r.t, r.ns.Do(func() error {
		found, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return do(found)
	}))
}

func TestPortsThatComeBackMisdeliverNothing(t *testing.T) {
	for _, backEnd := range backEnds {
		t.Run(backEnd.name, func(t *testing.T) {
			t.Parallel()
			c := testframes.New(t, "h1")
			r := newRig(t, backEnd.kind, backEnd.hook, c.Ports)
			r.reconcile(&c.Pipeline, false)
			for _, port := range c.Ports {
				r.onLink(port.Interface, netlink.LinkDel)
			}
			for i := range c.Ports {
				r.plug(c.Ports[len(c.Ports)-1-i])
			}
			r.reconcile(&c.Pipeline, false)
			r.expect(&c.Pipeline, c.Frames(3, 1000))
		})
	}
}

func TestANewAgentReplacesTheOldProgram(t *testing.T) {
	c := testframes.New(t, "spine1")
	// From a classic filter to TCX, as after a kernel upgrade, and then an ordinary restart.
	r := newRig(t, EBPF, datapath.Clsact, c.Ports)
	r.reconcile(&c.Pipeline, false)
	for range 2 {
		r.start(r.Config, datapath.TCX)
		r.reconcile(&c.Pipeline, false)
	}
	if ids := r.programs(c.Ports[0].Interface); len(ids) != 1 {
		t.Errorf("the programs %v are attached", ids)
	}
	r.expect(&c.Pipeline, c.Frames(4, 500))
}

func TestXDPFallsBackAndSaysSo(t *testing.T) {
	c := testframes.New(t, "spine1")
	r := newRig(t, XDP, datapath.TCX, c.Ports)
	testenv.Check(t, r.ns.Do(func() error {
		// A bridge has no native XDP.
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "plain"}}
		if err := netlink.LinkAdd(bridge); err != nil {
			return err
		}
		c.Ports = append(c.Ports[:len(c.Ports):len(c.Ports)], flow.Port{Number: 99, Interface: "plain"})
		devices, _, err := findDevices(portbind.Binding{Ports: c.Ports})
		if err != nil {
			return err
		}
		return r.install(t.Context(), &c.Pipeline, devices, false)
	}))
	if r.active != EBPF || !strings.Contains(r.warning(), "cannot use xdp") {
		t.Fatalf("uses %s: %s", r.active, r.warning())
	}
	c.Ports = c.Ports[:len(c.Ports)-1]
	r.expect(&c.Pipeline, c.Frames(5, 500))
}

func (r *rig) vsctl(args ...string) {
	r.t.Helper()
	if out, err := exec.Command("ovs-vsctl", append([]string{"--db=unix:" + r.Bridge.RunDir + "/db.sock"}, args...)...).CombinedOutput(); err != nil {
		r.t.Fatalf("%v: %s", err, out)
	}
}

func TestWhatIsDeletedComesBack(t *testing.T) {
	c := testframes.New(t, "spine1")
	r := newRig(t, EBPF, datapath.TCX, c.Ports)
	r.reconcile(&c.Pipeline, false)
	for _, damage := range []func(){
		func() { testenv.Check(t, r.Bridge.Keep(t.Context()).Install(t.Context(), nil, nil)) },
		func() { r.vsctl("del-port", r.wiring.ports[0].Interface) },
		func() { r.onLink(fmt.Sprintf(nearName, r.devices[1].Index), netlink.LinkDel) },
		func() { r.vsctl("del-br", r.Bridge.Name) },
	} {
		damage()
		r.reconcile(&c.Pipeline, true)
		r.expect(&c.Pipeline, c.Frames(6, 200))
	}
}

func TestAnUnusablePortHoldsUpNoOther(t *testing.T) {
	c := testframes.New(t, "spine1")
	r := newRig(t, OVS, "", c.Ports)
	r.vsctl("add-br", "other", "--", "set", "Bridge", "other", "datapath_type=netdev", "fail_mode=secure", "--", "add-port", "other", c.Ports[2].Interface)
	r.reconcile(&c.Pipeline, false)
	if !strings.Contains(r.warning(), "another bridge") {
		t.Errorf("the warning is %q", r.warning())
	}
	c.Pipeline = c.Renumber(r.wiring.numbers)
	r.expect(&c.Pipeline, c.Frames(7, 200))
}

func TestPortsComeAndGoWithoutAnyTool(t *testing.T) {
	c := testframes.New(t, "h1-policy")
	r := newRig(t, OVS, "", c.Ports)
	t.Setenv("PATH", "")
	kept := map[fabric.Port]fabric.Port{}
	for _, port := range c.Ports {
		if port.Number != c.Endpoints[0].Port {
			kept[port.Number] = port.Number
		}
	}
	without := c.Renumber(kept)
	r.reconcile(&without, false)
	r.reconcile(&c.Pipeline, false)
	r.expect(&c.Pipeline, c.Frames(9, 400))
	r.reconcile(&without, false)
	if state, err := r.ports.state(); err != nil || len(state.Interfaces) != len(kept) {
		t.Errorf("the bridge is %+v: %v", state, err)
	}
}
