package agent

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"testing"

	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
	"github.com/tinyfib/tinyfib/ovs"
)

// rig is a real node, with a tap behind each of its ports.
type rig struct {
	*node
	t       *testing.T
	ns, far nspace.Name
	taps    map[fabric.Port]*testenv.Tap
}

var backEnds = []struct {
	name string
	kind Datapath
	hook datapath.Hook
}{{"ovs", OVS, ""}, {"tcx", EBPF, datapath.TCX}, {"clsact", EBPF, datapath.Clsact}, {"xdp", XDP, ""}}

func newRig(t *testing.T, kind Datapath, hook datapath.Hook, ports []flow.Port) *rig {
	ns, dir := testenv.OVS(t)
	r := &rig{t: t, ns: ns, far: testenv.Namespace(t), taps: map[fabric.Port]*testenv.Tap{}}
	for _, port := range ports {
		r.plug(port)
	}
	r.start(Config{
		Datapath: kind, Bridge: ovs.Bridge{Name: "br0", RunDir: dir}, Userspace: true, PinDir: testenv.PinDir(t),
		Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}, hook)
	return r
}

func (r *rig) start(config Config, hook datapath.Hook) {
	n, err := openNode(config)
	testenv.Need(r.t, err)
	r.t.Cleanup(n.close)
	r.node, n.tcHook = n, hook
}

func (r *rig) plug(port flow.Port) {
	testenv.Veth(r.t, r.ns, r.far, port.Interface)
	r.taps[port.Number] = testenv.NewTap(r.t, r.far, port.Interface)
}

func (r *rig) reconcile(pipeline *flow.Pipeline, verify bool) {
	r.t.Helper()
	pipeline.Neighbours = nil // or their announcements would be among the frames that tests expect
	testenv.Check(r.t, r.ns.Do(func() error {
		devices, _, err := findDevices(portbind.Binding{Ports: pipeline.Ports})
		if err != nil {
			return err
		}
		return r.install(r.t.Context(), pipeline, devices, verify)
	}))
	if r.active != r.Datapath {
		r.t.Fatalf("fell back to %s: %s", r.active, r.warning())
	}
}

// expect sends frames, and fails unless exactly those come out that the interpreter sends. It returns
// how many end at a rule that drops, by reason.
func (r *rig) expect(pipeline *flow.Pipeline, all []testframes.Frame) map[string]uint64 {
	r.t.Helper()
	rules, dropped := flow.NewInterpreter(pipeline.Rules), map[string]uint64{}
	// Small batches fit the buffers of Open vSwitch's sockets.
	for batch := range slices.Chunk(all, 40) {
		awaited, causes := map[string]int{}, map[string]string{}
		for _, frame := range batch {
			result := rules.Run(frame.Port, frame.Bytes)
			for _, sent := range result.Sent {
				if mayBeLost(sent.Frame) {
					continue
				}
				key := fmt.Sprintf("%x on port %d", sent.Frame, sent.Port)
				awaited[key]++
				causes[key] = fmt.Sprintf("%x on port %d", frame.Bytes, frame.Port)
			}
			// A frame that was flooded onward can still end at a rule that counts it.
			if n := len(result.Matched); n > 0 && result.Matched[n-1].Actions[0].Op == flow.OpDrop {
				dropped[flow.Reason(result.Matched[n-1].Actions[0].Arg).String()]++
			}
			r.taps[frame.Port].Send(frame.Bytes)
		}
		testenv.Eventually(r.t, func() error {
			r.collect(awaited, causes)
			for key, count := range awaited {
				if count > 0 {
					return fmt.Errorf("never got\n%s, for\n%s", key, causes[key])
				}
			}
			return nil
		})
	}
	return dropped
}

// Linux drops such a frame before the tap, unless the tag travels beside it.
func mayBeLost(frame []byte) bool { return len(frame) < 20 && frames.VID(frame) != 0 }

func (r *rig) collect(awaited map[string]int, causes map[string]string) {
	r.t.Helper()
	for port, tap := range r.taps {
		for _, frame := range slices.DeleteFunc(tap.Take(), mayBeLost) {
			key := fmt.Sprintf("%x on port %d", frame, port)
			awaited[key]--
			if awaited[key] < 0 {
				for other, count := range awaited {
					if count > 0 && len(other) == len(key) {
						r.t.Logf("still awaited:\n%s, for\n%s", other, causes[other])
					}
				}
				r.t.Fatalf("got a wrong or repeated frame:\n%s", key)
			}
		}
	}
}

// These frames cross real interfaces. Under "ovs" that tests Open vSwitch's reading of the rules;
// under the others, also that each miss reaches it exactly once.
func TestWireAgreesWithInterpreter(t *testing.T) {
	for _, name := range testframes.Nodes {
		for _, backEnd := range backEnds {
			t.Run(name+"/"+backEnd.name, func(t *testing.T) {
				t.Parallel()
				c := testframes.New(t, name)
				r := newRig(t, backEnd.kind, backEnd.hook, c.Ports)
				r.reconcile(&c.Pipeline, false)
				dropped := r.expect(&c.Pipeline, c.Frames(1, 10000))
				if name == "h1" && len(dropped) < 10 {
					t.Errorf("the frames meet too few kinds of drop: %v", dropped)
				}
				delete(dropped, flow.Probe.String())
				testenv.Eventually(t, func() error {
					counted := r.counters(t.Context()).GetDropped()
					// Open vSwitch has no flow to count these on.
					delete(counted, flow.Hairpin.String())
					delete(counted, flow.NoRule.String())
					if !maps.Equal(counted, dropped) {
						return fmt.Errorf("counted %v, want %v", counted, dropped)
					}
					return nil
				})
				r.collect(map[string]int{}, nil)
				if copied := r.expectCopies(&c.Pipeline, c.Frames(2, 400)); copied == 0 && name != "leaf3-wildcard" { // which has a rule for all frames
					t.Error("no frame was dropped")
				}
				r.expectNoDifference(&c.Pipeline)
			})
		}
	}
}
