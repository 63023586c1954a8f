package ovsdb

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// rig follows the bridge br0 of a real Open vSwitch.
type rig struct {
	*Monitor
	ovsd.Instance
	t   *testing.T
	far nspace.Name
}

func newRig(t *testing.T) rig {
	ns, dir := testenv.OVS(t)
	r := rig{Monitor: Follow(t.Context(), filepath.Join(dir, "db.sock"), "br0"), Instance: ovsd.Instance{Netns: ns, Dir: dir}, t: t, far: testenv.Namespace(t)}
	r.ensure(0)
	return r
}

func (r rig) ensure(tableSize int) {
	r.t.Helper()
	if userspace, err := r.Ensure(r.t.Context(), true, tableSize); err != nil || !userspace {
		r.t.Fatal(userspace, err)
	}
}

func (r rig) vsctl(command string) string {
	r.t.Helper()
	out, err := r.Run(r.t.Context(), "ovs-vsctl", strings.Fields(command)...)
	testenv.Check(r.t, err)
	return strings.Join(strings.Fields(out), " ")
}

func (r rig) expect(command, want string) {
	r.t.Helper()
	if got := r.vsctl(command); got != want {
		r.t.Errorf("%s: got %q, want %q", command, got, want)
	}
}

func (r rig) port(name string, number fabric.Port) Port {
	return Port{Interface: name, Index: testenv.Veth(r.t, r.Netns, r.far, name), Number: number}
}

func (r rig) fresh() *Bridge {
	r.t.Helper()
	b, err := r.Fresh()
	testenv.Check(r.t, err)
	return b
}

func noFlows(fabric.Port) bool { return false }

func TestEnsureLimitsOnlyItsOwnBridge(t *testing.T) {
	r := newRig(t)
	const limits = "--bare --columns=flow_limit list Flow_Table"
	r.expect("get Bridge br0 fail_mode datapath_type external_ids:"+MadeKey, `secure netdev "true"`)
	for _, size := range []int{5, 9} {
		r.ensure(size)
		r.expect(limits, fmt.Sprint(size))
	}
	r.ensure(0)
	r.expect(limits, "")

	r.vsctl("--id=@t create Flow_Table flow_limit=77 -- set Bridge br0 flow_tables:0=@t")
	r.ensure(5)
	r.expect(limits, "77")
	r.vsctl("clear Bridge br0 flow_tables external_ids")
	r.ensure(5)
	r.expect(limits, "")
}

func TestAPortThatCannotBeAddedHoldsUpNoOther(t *testing.T) {
	r := newRig(t)
	r.port("m1", 0)
	r.port("m2", 0)
	r.vsctl("add-bond br0 bond m1 m2")
	wanted := []Port{r.port("one", 11), r.port("bond", 12), {Interface: "absent", Number: 13}, r.port("two", 14), {Interface: "br0"}}
	problems := []string{"", "refuses", "No such device", "", "refuses"}
	placed, err := r.SetPorts(t.Context(), wanted, noFlows)
	testenv.Check(t, err)
	for i, problem := range problems {
		added := placed[i] == Placed{Number: wanted[i].Number}
		if added != (problem == "") || !strings.Contains(fmt.Sprint(placed[i].Err), problem) {
			t.Errorf("%s: got %v, want %q", wanted[i].Interface, placed[i], problem)
		}
	}
	r.expect("get Port two trunks", "["+FenceVLAN+"]")

	// One that has an iface-id is no longer tinyfib's to remove.
	r.vsctl("set Interface one external_ids:iface-id=vm")
	_, err = r.SetPorts(t.Context(), nil, noFlows)
	testenv.Check(t, err)
	r.expect("list-ports br0", "bond one")
}

func TestAChangeWaitsForTheSwitch(t *testing.T) {
	r := newRig(t)
	wanted := []Port{r.port("one", 7)}
	testenv.Check(t, r.Pause())
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := r.SetPorts(ctx, wanted, noFlows)
	testenv.Check(t, r.Resume(t.Context()))
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with a frozen switch: %v", err)
	}
}

func TestMarksFollowUse(t *testing.T) {
	r := newRig(t)
	r.port("vnet0", 0)
	r.vsctl("add-port br0 vnet0 -- set Interface vnet0 external_ids:iface-id=vm1")
	const marks = "get Port vnet0 trunks -- --if-exists get Interface vnet0 external_ids:" + readyKey
	testenv.Check(t, r.Mark(r.fresh(), map[string]string{"vnet0": "vm1"}))
	r.expect(marks, "["+FenceVLAN+"] vm1")
	testenv.Check(t, r.Mark(r.fresh(), nil))
	r.expect(marks, "[]")

	// The port has gone to another guest since it was looked at.
	stale := r.fresh()
	r.vsctl("set Interface vnet0 external_ids:iface-id=vm2")
	testenv.Check(t, r.Mark(stale, map[string]string{"vnet0": "vm1"}))
	r.expect(marks, "["+FenceVLAN+"]")
}

func TestTheCopyOutlastsTheServer(t *testing.T) {
	r := newRig(t)
	testenv.Check(t, r.Netns.Stop(ovsd.Pid(r.Dir, "ovsdb-server"), "ovsdb-server"))
	if _, err := r.Fresh(); err == nil {
		t.Error("a fresh state comes without a server")
	}
	if b, err := r.Bridge(); err != nil || !b.Exists {
		t.Errorf("the last state is %v: %v", b, err)
	}
	testenv.Check(t, ovsd.Start(t.Context(), r.Netns, r.Dir))
	r.vsctl("--no-wait set Bridge br0 protocols=OpenFlow13")
	testenv.Eventually(t, func() error {
		if b, err := r.Bridge(); err != nil || b.Usable() == nil {
			return fmt.Errorf("the state is %v: %w", b, err)
		}
		return nil
	})
}

const sampleUpdate = `{
	"Bridge": {"b": {"new": {"name": "br0", "ports": ["set", [["uuid", "p"]]], "flow_tables": ["map", [[0, ["uuid", "t"]]]]}}},
	"Port": {"p": {"new": {"interfaces": ["uuid", "i"], "trunks": 4095}}},
	"Interface": {"i": {"new": {"name": "tap", "ofport": 3, "error": ["set", []], "external_ids": ["map", [["iface-id", "vm"]]]}}},
	"Flow_Table": {"t": {"new": {"name": "tinyfib-br0", "flow_limit": 9}}}}`

func TestUpdatesAreApplied(t *testing.T) {
	copied := newTables()
	apply := func(update string, wantChange bool) *Bridge {
		t.Helper()
		if changed, err := copied.apply(term(update)); err != nil || changed != wantChange {
			t.Fatal(changed, err)
		}
		return copied.bridge("br0")
	}
	b := apply(sampleUpdate, true)
	if tap := b.Interfaces["tap"]; tap.Number != 3 || tap.ID != "vm" || tap.plain || b.limit != 9 {
		t.Errorf("got %+v", b)
	}
	apply(`{"Open_vSwitch": {"r": {"new": {"cur_cfg": 4}}}}`, false)
	if b := apply(`{"Bridge": {"b": {"old": {}}}}`, true); b.Exists || copied.configured() != 4 {
		t.Errorf("got %+v at change %d", b, copied.configured())
	}
}

func FuzzUpdate(f *testing.F) {
	f.Add(sampleUpdate)
	f.Fuzz(func(t *testing.T, update string) {
		copied := newTables()
		_, err := copied.apply(term(update))
		b := copied.bridge("br0")
		if _, listsItself := b.Interfaces["br0"]; listsItself || err != nil && b.Exists {
			t.Errorf("got %+v after %v", b, err)
		}
	})
}
