package agent

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// node is the bridge and the fast path of this machine.
type node struct {
	Config
	fast  fastPath // nil under the OVS datapath
	ports bridgePorts
	flows bridgeFlows
	// await runs a call that may wait for Open vSwitch. Meanwhile it may call [node.advance], so that call must
	// change nothing but the bridge.
	await func(call func())
	// tcHook is how to attach at TC.
	tcHook    datapath.Hook
	announcer announcer
	// stop ends the watching of the bridge.
	stop context.CancelFunc

	// What was last wholly installed.
	pipeline *flow.Pipeline
	devices  map[fabric.Port]device
	wiring   wiring
	// sound is set unless a later attempt has failed. flowsIn is set while the bridge has those flows, as far as is known.
	sound, flowsIn bool
	// changes counts the times that flows were sent.
	changes uint64
	// What the node was last given, which may be ahead.
	newestPipeline *flow.Pipeline
	newestDevices  map[fabric.Port]device
	// What the fast path holds. attached is nil if it is not in use, or no one knows.
	fastPipeline *flow.Pipeline
	attached     map[fabric.Port]datapath.Device
	// active is what forwards, and fallback says why, if that is not what was asked for.
	active   Datapath
	fallback error
	repairs  repairs
	tooLong  companionLosses
}

func openNode(config Config) (*node, error) {
	n := &node{Config: config, tcHook: datapath.TCX, await: func(call func()) { call() }}
	if config.Datapath != OVS {
		fast, err := datapath.Open(config.PinDir)
		if err != nil {
			return nil, fmt.Errorf("%w\nTo do without eBPF, use --datapath ovs", err)
		}
		if damage := fast.PinDamage(); damage != nil {
			config.Log.Warn("the pins are not as an agent left them", "error", damage)
		}
		n.fast = fast
	}
	ctx, stop := context.WithCancel(context.Background())
	bridge := openBridge(ctx, config)
	n.ports, n.flows = bridge, bridge
	n.stop = stop
	return n, nil
}

func (n *node) close() {
	n.stop()
	if n.fast != nil {
		_ = n.fast.Close() // only closes descriptors
	}
}

// stalled reports whether the node has ceased to forward.
func (n *node) stalled() bool { return n.active == OVS && !n.flowsIn }

// fallbacks lists what to try for each datapath. Open vSwitch holds every rule whichever it is.
var fallbacks = map[Datapath][]Datapath{XDP: {XDP, EBPF, OVS}, EBPF: {EBPF, OVS}, OVS: {OVS}}

// install makes the node hold a pipeline. It trusts that what it installed before is still there,
// unless it has been told otherwise or verify is set.
func (n *node) install(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, verify bool) error {
	// The fast path carries nearly all frames, so it goes first.
	n.aim(pipeline, devices)
	current := n.advance() && (!verify || n.repairFastPath())
	same := (current || n.active == OVS) && maps.EqualFunc(n.devices, devices, device.sameAs)
	if verify && n.xdpHasBecomePossible() {
		same = false
	}
	bridge, err := n.ports.state()
	if err != nil {
		return err
	}
	flowsIn := n.flowsIn && n.flows.Alive()
	trusted := same && n.sound && n.wiredAlike(pipeline) && n.wiring.matches(bridge, devices)
	n.await(func() {
		flowsIn = flowsIn && n.flows.Holds(ctx, n.wiring.named(), verify)
		trusted = trusted && flowsIn && (!verify || n.ports.intact(n.wiring, devices))
	})
	n.flowsIn = flowsIn
	switch {
	case trusted && pipeline == n.pipeline:
		n.announceInstalled()
		return nil
	case trusted:
		err = n.change(ctx, pipeline)
	default:
		err = n.rebuild(ctx, pipeline, devices, same)
	}
	n.repairs.add(n.Log, n.flows.Repairs())
	n.sound = err == nil
	if err != nil {
		return err
	}
	n.pipeline, n.devices = pipeline, devices
	n.flowsIn = true
	n.changes++
	n.announceInstalled()
	return nil
}

// wiredAlike reports whether a pipeline asks the same of the wiring as the installed one.
func (n *node) wiredAlike(pipeline *flow.Pipeline) bool {
	return pipeline == n.pipeline || pipeline.TableSize == n.pipeline.TableSize && floodsQueue(n.active, pipeline) == floodsQueue(n.active, n.pipeline)
}

// announceInstalled is for a node on which Open vSwitch forwards. The fast path announces its own rules.
func (n *node) announceInstalled() {
	if n.active == OVS {
		n.announce(n.pipeline, n.newestDevices)
	}
}

func (n *node) announce(pipeline *flow.Pipeline, devices map[fabric.Port]device) {
	if err := n.announcer.announce(pipeline, devices); err != nil {
		n.Log.Warn("cannot announce new labels; the old ones still work", "error", err)
	}
}

func (n *node) change(ctx context.Context, pipeline *flow.Pipeline) (err error) {
	stale := cacheMisleads(n.pipeline, pipeline, n.active, false)
	n.await(func() {
		err = n.flows.Change(ctx, n.wiring.rules(pipeline))
		if err == nil && stale {
			err = n.flows.dropCache(ctx)
		}
	})
	return err
}

// rebuild reads back what the bridge has. same says that the devices are those of the last time.
func (n *node) rebuild(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, same bool) error {
	chain := fallbacks[n.Datapath]
	var refusals error
	if same {
		// What the kernel refused for these devices, it would refuse again.
		chain = chain[slices.Index(chain, n.active):]
		refusals = n.fallback
	}
	for ; ; chain = chain[1:] {
		try := chain[0]
		if err := n.installBridge(ctx, pipeline, devices, try); err != nil {
			return err
		}
		err := n.installFastPath(try, n.newestPipeline, n.usableDevices())
		if err == nil {
			n.active, n.fallback = try, refusals
			n.announceFastPath()
		}
		if err == nil || try == OVS {
			return err
		}
		n.Log.Warn("falling back", "from", try, "error", err)
		// Old rules on some ports would shadow the new ones in Open vSwitch.
		refusals = errors.Join(refusals, fmt.Errorf("cannot use %s: %w", try, err), datapath.Detach(n.PinDir))
	}
}

func (n *node) installBridge(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, kind Datapath) (err error) {
	plan := wiringPlan{devices: devices, kind: kind, tableSize: pipeline.TableSize, floodsQueue: floodsQueue(kind, pipeline), settled: map[int]bool{}}
	plan.released = releasedCables(n.devices, devices)
	// The bridge is as it was left, and only its ports are in question.
	routine := n.sound && n.flowsIn && kind == n.active
	for port := range n.wiring.numbers {
		if d := devices[port]; routine && n.wiring.leftOut == nil && d.sameAs(n.devices[port]) {
			plan.settled[d.Index] = true
		}
	}
	forPorts := pipeline == n.pipeline || !maps.EqualFunc(n.devices, devices, device.sameAs)
	var w wiring
	n.await(func() {
		w, err = n.ports.wire(ctx, plan)
		if err == nil {
			err = n.flows.Install(ctx, w.named(), w.rules(pipeline))
		}
	})
	if err != nil {
		return err
	}
	// Cached flows must not lead to a port that has been replaced.
	stale := !routine || replaced(n.wiring.ports, w.ports) || cacheMisleads(n.pipeline, pipeline, kind, forPorts)
	n.wiring = w
	if stale {
		n.await(func() { err = n.flows.dropCache(ctx) })
	}
	return err
}

// mark has the bridge's ports show which are in use, and which are ready. bridge must be the state that the
// devices were found in.
func (n *node) mark(bridge *ovsdb.Bridge, ports []flow.Port, devices map[fabric.Port]device) (err error) {
	inUse := n.portsInUse(bridge, ports, devices)
	n.await(func() { err = n.ports.mark(bridge, inUse) })
	return err
}

// runningCookies returns those of the flows that any agent has left on the bridge.
func (n *node) runningCookies(ctx context.Context) (cookies []uint64, err error) {
	n.await(func() { cookies, err = n.flows.running(ctx) })
	return cookies, err
}

// matched returns the bridge's rules, of some tables or else of all, with the frames that each has matched.
func (n *node) matched(ctx context.Context, tables ...flow.Table) (rules iter.Seq2[flow.Rule, uint64], err error) {
	n.await(func() { rules, err = n.flows.Matched(ctx, tables...) })
	return rules, err
}

// warning says what the node does without.
func (n *node) warning(more ...error) string {
	var noIPv6 error
	if n.active == OVS && n.pipeline != nil && !n.wiring.userspace && slices.ContainsFunc(n.pipeline.Rules, func(rule flow.Rule) bool {
		return slices.ContainsFunc(rule.Actions, func(action flow.Action) bool { return action.Op == flow.OpAdvertise })
	}) {
		noIPv6 = errors.New("IPv6 neighbours are not resolved, as Open vSwitch's kernel datapath cannot answer for them: use --datapath ebpf")
	}
	if err := errors.Join(n.fallback, n.wiring.leftOut, n.wiring.unguarded, noIPv6, errors.Join(more...)); err != nil {
		return err.Error()
	}
	return ""
}

// counters returns what it can read.
func (n *node) counters(ctx context.Context) *api.Counters {
	counters := &api.Counters{Dropped: map[string]uint64{}, Matched: map[uint64]uint64{}}
	var fast datapath.Counters
	var fastErr error
	if n.fast != nil {
		fast, fastErr = n.fast.Counters()
		counters.Forwarded, counters.Answered, counters.Missed = fast.Forwarded, fast.Answered, fast.Missed
	}
	maps.Copy(counters.Matched, fast.Matched)
	for why, frames := range fast.Dropped {
		counters.Dropped[why.String()] = frames
	}
	matched, err := n.matched(ctx)
	for rule, frames := range matched {
		if rule.Counter != 0 && frames > 0 {
			counters.Matched[rule.Counter] += frames
		}
		if action := rule.Actions[0]; action.Op == flow.OpDrop && action != flow.Drop(flow.NotDropped) && frames > 0 {
			counters.Dropped[flow.Reason(action.Arg).String()] += frames
		}
	}
	if frames := guardOf(n.Config).Limited(); frames > 0 {
		counters.Dropped[flow.BroadcastLimit.String()] = frames
	}
	var lossesErr error
	if n.active == OVS {
		lossesErr = n.tooLong.update()
	}
	if n.tooLong.total > 0 {
		counters.Dropped[flow.TooLong.String()] += n.tooLong.total
	}
	delete(counters.Dropped, flow.Probe.String()) // they have reached the agent
	if err := errors.Join(fastErr, err, lossesErr); err != nil {
		counters.Partial = true
		n.Log.Warn("cannot read all counters", "error", err)
	}
	return counters
}
