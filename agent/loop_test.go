package agent

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/ovs"
)

// fakeHost is a bridge and a fast path that only remember what they are given.
type fakeHost struct {
	// mu guards all.
	mu sync.Mutex
	// thawed is nil unless the bridge is frozen.
	thawed  chan struct{}
	refusal error
	// interfaces are those that a hypervisor has put on the bridge.
	interfaces map[string]ovsdb.Interface
	// inBridge and inFastPath are the rules of each.
	inBridge, inFastPath []flow.Rule
	attached             []fabric.Port
	purges               int
}

type fakeBridge struct{ *fakeHost }

func (b fakeBridge) set(ctx context.Context, change func()) error {
	b.mu.Lock()
	thawed := b.thawed
	b.mu.Unlock()
	if thawed != nil {
		select {
		case <-thawed:
		case <-ctx.Done():
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := errors.Join(ctx.Err(), b.refusal); err != nil {
		return err
	}
	change()
	return nil
}

func (b fakeBridge) state() (*ovsdb.Bridge, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return &ovsdb.Bridge{Exists: true, Interfaces: b.interfaces}, nil
}

func (b fakeBridge) wire(ctx context.Context, plan wiringPlan) (wiring, error) {
	w := wiring{userspace: true, numbers: map[fabric.Port]fabric.Port{}}
	for port, d := range plan.devices {
		if !d.opening {
			w.numbers[port] = port
		}
	}
	return w, b.set(ctx, func() {})
}

func (b fakeBridge) Change(ctx context.Context, rules []flow.Rule) error {
	return b.set(ctx, func() { b.inBridge = rules })
}

func (b fakeBridge) Install(ctx context.Context, _ []ovs.Port, rules []flow.Rule) error {
	return b.Change(ctx, rules)
}

func (b fakeBridge) Holds(ctx context.Context, _ []ovs.Port, verify bool) bool {
	return !verify || b.set(ctx, func() {}) == nil
}

func (b fakeBridge) Matched(ctx context.Context, _ ...flow.Table) (iter.Seq2[flow.Rule, uint64], error) {
	return func(func(flow.Rule, uint64) bool) {}, b.set(ctx, func() {})
}

func (b fakeBridge) dropCache(ctx context.Context) error { return b.set(ctx, func() { b.purges++ }) }

func (fakeBridge) changed() <-chan struct{}                    { return nil }
func (fakeBridge) intact(wiring, map[fabric.Port]device) bool  { return true }
func (fakeBridge) mark(*ovsdb.Bridge, map[string]string) error { return nil }
func (fakeBridge) running(context.Context) ([]uint64, error)   { return nil, nil }
func (fakeBridge) Alive() bool                                 { return true }
func (fakeBridge) Drift() <-chan struct{}                      { return nil }
func (fakeBridge) Cookies() []uint64                           { return nil }
func (fakeBridge) Repairs() []inspect.Entry                    { return nil }

type fakeFastPath struct {
	*fakeHost
	fastPath // the loop needs no more than the methods below
}

func (f fakeFastPath) Install(_ datapath.Hook, rules []flow.Rule, devices map[fabric.Port]datapath.Device) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.inFastPath = rules
	f.attached = slices.Sorted(maps.Keys(devices))
	return nil
}

func (fakeFastPath) Repair() ([]inspect.Entry, error)     { return nil, nil }
func (fakeFastPath) Counters() (datapath.Counters, error) { return datapath.Counters{}, nil }

// loopRig runs a node's real loop on a fake host and a fake clock. It has installed generation 1.
type loopRig struct {
	*fakeHost
	*reconciler
	t    *testing.T
	stop func()
}

// hostWith returns a pipeline that has an endpoint on each of the ports from 2 on, and sends all to one port.
func hostWith(out fabric.Port, endpoints ...string) *flow.Pipeline {
	pipeline := toPort([]flow.Port{{Number: 1, Interface: "p1"}}, out)
	for i, name := range endpoints {
		port := fabric.Port(2 + i)
		pipeline.Ports = append(pipeline.Ports, flow.Port{Number: port, Interface: name, Endpoint: name})
		pipeline.Rules = append(pipeline.Rules, flow.Rule{Table: flow.TableAdmit, Match: flow.All(flow.Is(flow.InPort, port)), Actions: []flow.Action{flow.Output(1)}})
	}
	return pipeline
}

func onFakeHost(t *testing.T, kind Datapath, test func(*testing.T, loopRig)) {
	pins := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		host := &fakeHost{}
		n := &node{
			Config: Config{Datapath: kind, PinDir: pins, Log: slog.New(slog.DiscardHandler)},
			ports:  fakeBridge{host}, flows: fakeBridge{host}, fast: fakeFastPath{fakeHost: host},
		}
		planner := newPlannerClient(nil, "h1", n.Log)
		r := newReconciler(ctx, n, &checkpointer{}, progress{planner: planner, health: newHealth(planner)})
		r.findDevices = func(bound portbind.Binding, _ bool) (map[fabric.Port]device, []portbind.Fault, error) {
			ports := bound.Ports
			devices := map[fabric.Port]device{}
			for _, port := range ports {
				devices[port.Number] = device{Device: datapath.Device{Index: int(port.Number)}, name: port.Interface, up: true}
			}
			return devices, nil, nil
		}
		var running sync.WaitGroup
		running.Go(func() { r.run(ctx) })
		rig := loopRig{fakeHost: host, reconciler: r, t: t, stop: func() {
			cancel()
			running.Wait()
		}}
		defer r.monitor.stop()
		defer rig.stop()
		first := hostWith(1, "a")
		rig.give(goal{generation: 1, revision: 1, pipeline: first})
		rig.expectReport(1, "a")
		if kind != OVS {
			rig.expectRules(first, first)
		}
		test(t, rig)
	})
}

// give returns once the loop has done what it can without time passing.
func (r loopRig) give(next goal) {
	replace(r.planner.goals, next)
	synctest.Wait()
}

func (r loopRig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r loopRig) freeze() (thaw func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.thawed = make(chan struct{})
	return func() {
		close(r.thawed)
		synctest.Wait()
	}
}

func (r loopRig) expectRules(inFastPath, inBridge *flow.Pipeline) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	same := func(a, b flow.Rule) bool { return a.String() == b.String() }
	if !slices.EqualFunc(r.inFastPath, inFastPath.Rules, same) || len(r.attached) != len(inFastPath.Ports) {
		r.t.Fatalf("the fast path has %v on %v, want %v", r.inFastPath, r.attached, inFastPath.Rules)
	}
	if !slices.EqualFunc(r.inBridge, inBridge.Rules, same) {
		r.t.Fatalf("the bridge has %v, want %v", r.inBridge, inBridge.Rules)
	}
}

func (r loopRig) expectReport(generation uint64, up ...string) *api.Report {
	r.t.Helper()
	select {
	case report := <-r.planner.reports:
		if report.GetGeneration() != generation || !slices.Equal(report.GetEndpointsUp(), up) {
			r.t.Fatalf("reports %v, want generation %d with %v up", report, generation, up)
		}
		return report
	default:
		r.t.Fatal("there is no report")
		return nil
	}
}

func TestTheFastPathDoesNotWaitForAFrozenBridge(t *testing.T) {
	for name, getStuck := range map[string]func(loopRig){
		"in a change":      func(r loopRig) { r.give(goal{generation: 2, pipeline: hostWith(2, "a")}) },
		"in adding a port": func(r loopRig) { r.give(goal{generation: 2, pipeline: hostWith(1, "a", "b")}) },
		"in a check":       func(r loopRig) { r.pass(checkInterval) },
		"in counting": func(r loopRig) {
			signal(r.planner.countersWanted)
			synctest.Wait()
		},
	} {
		t.Run(name, func(t *testing.T) {
			onFakeHost(t, EBPF, func(_ *testing.T, r loopRig) {
				thaw := r.freeze()
				getStuck(r)
				newest := hostWith(1, "a", "b", "c")
				r.give(goal{generation: 3, pipeline: newest})
				r.expectRules(newest, hostWith(1, "a"))
				// The planner hears of the ports, but the generation is not acknowledged.
				r.expectReport(1, "a", "b", "c")
				thaw()
				r.expectRules(newest, newest)
				r.expectReport(3, "a", "b", "c")
			})
		})
	}
}

// plug puts a hypervisor's interface on the bridge, in place of any other.
func (r loopRig) plug(i ovsdb.Interface) {
	r.mu.Lock()
	r.interfaces = map[string]ovsdb.Interface{i.Name: i}
	r.mu.Unlock()
	signal(r.portEvents)
	synctest.Wait()
}

func TestAPortForwardsBeforeTheBridgeHasOpenedIt(t *testing.T) {
	before, after := hostWith(1, "a"), hostWith(1, "a", "vm")
	after.Ports[2].IfaceID = "id"
	begin := func(r loopRig) {
		r.plug(ovsdb.Interface{Name: "tap", ID: "id", Opening: true})
		r.give(goal{generation: 2, pipeline: after})
		r.expectRules(after, before)
		r.expectReport(1, "a", "vm")
	}
	onFakeHost(t, EBPF, func(t *testing.T, r loopRig) {
		purges := r.purges
		begin(r)
		r.plug(ovsdb.Interface{Name: "tap", ID: "id", Number: 9})
		r.expectRules(after, after)
		r.expectReport(2, "a", "vm")
		if r.purges != purges {
			t.Error("the cache was emptied")
		}
	})
	// One that is never opened does not hold the others up for good.
	onFakeHost(t, EBPF, func(_ *testing.T, r loopRig) {
		begin(r)
		r.pass(openingTimeout)
		r.expectReport(2, "a", "vm")
	})
}

func TestTheBridgeFollowsAnUrgentChangeAfterADelay(t *testing.T) {
	onFakeHost(t, EBPF, func(t *testing.T, r loopRig) {
		before, after := hostWith(1, "a"), hostWith(2, "a")
		r.give(goal{generation: 2, revision: 2, urgent: true, pipeline: before})
		// A second one does not put the bridge off further.
		r.pass(rerouteDelay - time.Millisecond)
		r.give(goal{generation: 3, revision: 3, urgent: true, pipeline: after})
		r.expectRules(after, before)
		if report := r.expectReport(1, "a"); report.GetFastRevision() != 3 {
			t.Errorf("reports %v", report)
		}
		r.pass(time.Millisecond)
		r.expectRules(after, after)
		r.expectReport(3, "a")
	})
}

func TestAnAgentThatStopsMakesItsLastChange(t *testing.T) {
	before, after := hostWith(1, "a"), hostWith(2, "a")
	onFakeHost(t, EBPF, func(_ *testing.T, r loopRig) {
		r.give(goal{generation: 2, urgent: true, pipeline: after})
		r.expectRules(after, before)
		r.stop()
		r.expectRules(after, after)
	})
	onFakeHost(t, EBPF, func(t *testing.T, r loopRig) {
		r.freeze()
		r.give(goal{generation: 2, urgent: true, pipeline: after})
		began := time.Now()
		r.stop()
		if took := time.Since(began); took != lastChangeTimeout {
			t.Errorf("with a frozen bridge, stopping takes %s", took)
		}
	})
}

func TestANewGenerationAsksAgainForPendingFlows(t *testing.T) {
	onFakeHost(t, EBPF, func(t *testing.T, r loopRig) {
		const source, wanted fabric.MAC = 0x0200_0000_0001, 0x0200_0000_9000
		pipeline := hostWith(1, "a")
		pipeline.Endpoints = []flow.Endpoint{{Port: 2, Source: source}}
		// This sender has no socket, so it must outlive the test.
		r.pending.mu.Lock()
		r.pending.senders[source] = &pendingSender{limiter: rate.NewLimiter(100, 100), flows: map[flow.Key]*pendingFlow{{Label: wanted}: {frames: [][]byte{make([]byte, 60)}}}}
		r.pending.mu.Unlock()
		r.give(goal{generation: 1, revision: 2, pipeline: pipeline})
		if len(r.planner.flows) != 0 {
			t.Fatal("asks again within a generation")
		}
		r.give(goal{generation: 2, revision: 3, pipeline: pipeline})
		if len(r.planner.flows) != 1 || (<-r.planner.flows).GetNewFlow().GetLabel() != uint64(wanted) {
			t.Error("does not ask once for the pending flow")
		}
	})
}

func TestARefusedChangeIsTriedAgain(t *testing.T) {
	onFakeHost(t, EBPF, func(t *testing.T, r loopRig) {
		refuse := func(err error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.refusal = err
		}
		after := hostWith(2, "a")
		refuse(errors.New("no room"))
		r.give(goal{generation: 2, pipeline: after})
		r.expectRules(after, hostWith(1, "a"))
		if report := r.expectReport(1, "a"); report.GetError() != "no room" {
			t.Errorf("reports %v", report)
		}
		refuse(nil)
		r.pass(retryInterval)
		r.expectRules(after, after)
		r.expectReport(2, "a")
	})
}

func TestTheCacheIsEmptiedOnlyWhenItWouldMislead(t *testing.T) {
	with := func(pipeline *flow.Pipeline, rule flow.Rule) *flow.Pipeline {
		pipeline.Rules = append(pipeline.Rules, rule)
		return pipeline
	}
	policy := func(counter uint64) flow.Rule {
		return flow.Rule{Table: flow.TablePolicy, Counter: counter, Actions: []flow.Action{flow.Drop(flow.Denied)}}
	}
	peer := func(label fabric.MAC) flow.Rule {
		return flow.Rule{Table: flow.TableRoute, NextHops: 1, Actions: []flow.Action{flow.SetEthDst(label), flow.Output(1)}}
	}
	steps := []struct {
		what     string
		pipeline *flow.Pipeline
		under    []Datapath
	}{
		{"an endpoint is added", hostWith(1, "a", "b"), nil},
		{"it is deleted", hostWith(1, "a"), nil},
		{"a peer is added", with(hostWith(1, "a"), peer(4)), nil},
		{"its path changes", with(hostWith(1, "a"), peer(6)), []Datapath{OVS}},
		{"its path changes as an endpoint is added", with(hostWith(1, "a", "b"), peer(8)), []Datapath{OVS}},
		{"the peer is deleted", hostWith(1, "a", "b"), nil},
		{"a policy begins", with(hostWith(1, "a", "b"), policy(1)), []Datapath{OVS, EBPF}},
		{"it changes as an endpoint is deleted", with(hostWith(1, "a"), policy(2)), []Datapath{OVS, EBPF}},
	}
	for _, kind := range []Datapath{OVS, EBPF} {
		onFakeHost(t, kind, func(t *testing.T, r loopRig) {
			for i, step := range steps {
				before := r.purges
				r.give(goal{generation: uint64(2 + i), pipeline: step.pipeline})
				if purged := r.purges > before; purged != slices.Contains(step.under, kind) {
					t.Errorf("under %s, when %s: emptied is %t", kind, step.what, purged)
				}
			}
		})
	}
}
