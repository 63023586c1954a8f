package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/ovs"
)

// node is the bridge and the fast path of this machine.
type node struct {
	Config
	fast *datapath.FastPath // nil under the OVS datapath
	// tcHook is how to attach at TC.
	tcHook    datapath.Hook
	announcer announcer
	database  *ovsdb.Monitor
	flows     *ovs.FlowReconciler
	// stop ends the watching of those two.
	stop context.CancelFunc

	// What was last wholly installed.
	pipeline *flow.Pipeline
	devices  map[fabric.Port]device
	wiring   wiring
	// sound is set unless a later attempt has failed. flowsIn is set while the bridge has those flows, as far as is known.
	sound, flowsIn bool
	// changes counts the times that flows were sent.
	changes uint64
	// What the fast path holds, which may be ahead. attached is nil if it is not in use, or no one knows.
	fastPipeline *flow.Pipeline
	attached     map[fabric.Port]datapath.Device
	// active is what forwards, and fallback says why, if that is not what was asked for.
	active   Datapath
	fallback error
	repairs  repairs
}

func openNode(config Config) (*node, error) {
	n := &node{Config: config, tcHook: datapath.TCX}
	if config.Datapath != OVS {
		var err error
		n.fast, err = datapath.Open(config.PinDir)
		if err != nil {
			return nil, fmt.Errorf("%w\nTo do without eBPF, use --datapath ovs", err)
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	n.database, n.flows, n.stop = ovsdb.Follow(ctx, config.Bridge.Database(), config.Bridge.Name), config.Bridge.Keep(ctx), stop
	return n, nil
}

func (n *node) close() {
	n.stop()
	if n.fast != nil {
		_ = n.fast.Close() // only closes descriptors
	}
}

// switchAlive reports whether ovs-vswitchd serves the bridge. The node is reconciled whenever that changes.
func (n *node) switchAlive() bool { return n.flows.Alive() }

// stalled reports whether the node has ceased to forward.
func (n *node) stalled() bool { return n.active == OVS && !n.flowsIn }

// fallbacks lists what to try for each datapath. Open vSwitch holds every rule whichever it is.
var fallbacks = map[Datapath][]Datapath{XDP: {XDP, EBPF, OVS}, EBPF: {EBPF, OVS}, OVS: {OVS}}

// install makes the node hold a pipeline. It trusts that what it installed before is still there,
// unless it has been told otherwise or verify is set.
func (n *node) install(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, verify bool) error {
	same := n.devices != nil && maps.EqualFunc(n.devices, devices, device.sameAs)
	// The fast path carries nearly all frames, so it waits for Open vSwitch only if it needs new ports.
	if same && n.active != OVS {
		same = n.updateFastPath(pipeline) && (!verify || n.repairFastPath())
	}
	bridge, err := n.database.Bridge()
	if err != nil {
		return err
	}
	n.flowsIn = n.flowsIn && n.switchAlive() && n.flows.Holds(ctx, n.wiring.named(), verify)
	switch trusted := same && n.sound && n.flowsIn && n.pipeline.TableSize == pipeline.TableSize && n.wiring.matches(bridge, devices) && (!verify || n.wiring.intact(devices)); {
	case trusted && pipeline == n.pipeline:
		return nil
	case trusted:
		err = n.change(ctx, pipeline)
	default:
		err = n.rebuild(ctx, pipeline, devices, same)
	}
	n.repairs.add(n.Log, n.flows.Repairs())
	n.sound = err == nil
	if err != nil {
		return errors.Join(err, n.installWhereAttached(pipeline, devices))
	}
	if err := n.announcer.announce(pipeline, devices); err != nil {
		n.Log.Warn("cannot announce new labels; the old ones still work", "error", err)
	}
	n.pipeline, n.devices, n.flowsIn = pipeline, devices, true
	n.changes++
	return nil
}

func (n *node) change(ctx context.Context, pipeline *flow.Pipeline) error {
	err := n.flows.Change(ctx, n.wiring.rules(pipeline))
	// Others may act on this node's acknowledgement. The fast path has no cache to wait for.
	// A denied packet must not outlive its rule in the cache either.
	if err == nil && (n.active == OVS || !slices.Equal(policyCounters(n.pipeline), policyCounters(pipeline))) {
		err = n.Bridge.DropCache(ctx)
	}
	return err
}

// policyCounters stands for a pipeline's policies, as any change of one gives all its rules new counters.
func policyCounters(pipeline *flow.Pipeline) (counters []uint64) {
	for _, rule := range pipeline.Rules {
		if rule.Counter != 0 {
			counters = append(counters, rule.Counter)
		}
	}
	return counters
}

// rebuild takes nothing that is installed for granted. same says that the devices are those of the last time.
func (n *node) rebuild(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, same bool) error {
	chain, refusals := fallbacks[n.Datapath], error(nil)
	if same {
		// What the kernel refused for these devices, it would refuse again.
		chain, refusals = chain[slices.Index(chain, n.active):], n.fallback
	}
	for ; ; chain = chain[1:] {
		try := chain[0]
		if err := n.installBridge(ctx, pipeline, devices, try); err != nil {
			return err
		}
		wired := map[fabric.Port]datapath.Device{}
		for port := range n.wiring.numbers {
			wired[port] = devices[port].Device
		}
		err := n.installFastPath(try, pipeline, wired)
		if err == nil {
			n.active, n.fallback = try, refusals
		}
		if err == nil || try == OVS {
			return err
		}
		n.Log.Warn("falling back", "from", try, "error", err)
		// Old rules on some ports would shadow the new ones in Open vSwitch.
		refusals = errors.Join(refusals, fmt.Errorf("cannot use %s: %w", try, err), datapath.Detach(n.PinDir))
	}
}

func (n *node) installBridge(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, kind Datapath) error {
	w, err := n.wire(ctx, devices, kind, pipeline.TableSize)
	if err == nil {
		err = n.flows.Install(ctx, w.named(), w.rules(pipeline))
	}
	if err != nil {
		return err
	}
	n.wiring = w
	// Misses must not go to ports that have been replaced.
	return n.Bridge.DropCache(ctx)
}

// repairFastPath reports whether it could.
func (n *node) repairFastPath() bool {
	damage, err := n.fast.Repair()
	n.repairs.add(n.Log, damage)
	return err == nil
}

// updateFastPath reports whether the fast path now holds a pipeline, on the devices that it had.
func (n *node) updateFastPath(pipeline *flow.Pipeline) bool {
	return n.attached != nil && (pipeline == n.fastPipeline || n.installFastPath(n.active, pipeline, n.attached) == nil)
}

// installFastPath uses the pipeline's port numbers, so the bridge's do not concern it.
func (n *node) installFastPath(kind Datapath, pipeline *flow.Pipeline, devices map[fabric.Port]datapath.Device) error {
	n.fastPipeline, n.attached = nil, nil
	if kind == OVS {
		return datapath.Detach(n.PinDir)
	}
	hook := n.tcHook
	if kind == XDP {
		hook = datapath.XDP
	}
	if err := n.fast.Install(hook, rulesFor(pipeline, devices), devices); err != nil {
		return err
	}
	n.fastPipeline, n.attached = pipeline, devices
	return nil
}

// installWhereAttached keeps the fast path current while Open vSwitch fails, on the ports that it has and may keep.
func (n *node) installWhereAttached(pipeline *flow.Pipeline, devices map[fabric.Port]device) error {
	kept := maps.Clone(n.attached)
	maps.DeleteFunc(kept, func(port fabric.Port, d datapath.Device) bool { return devices[port].Index != d.Index })
	if kept == nil || pipeline == n.fastPipeline && len(kept) == len(n.attached) {
		return nil
	}
	return n.installFastPath(n.active, pipeline, kept)
}

// runningCookies returns those of the flows that any agent has left on the bridge.
func (n *node) runningCookies(ctx context.Context) ([]uint64, error) {
	bridge, err := n.database.Fresh()
	if err != nil || !bridge.Exists {
		return nil, err
	}
	return n.flows.Found(ctx)
}

// warning says what the node does without.
func (n *node) warning(more ...error) string {
	var noIPv6 error
	if n.active == OVS && n.pipeline != nil && !n.wiring.userspace && slices.ContainsFunc(n.pipeline.Rules, func(rule flow.Rule) bool {
		return slices.ContainsFunc(rule.Actions, func(action flow.Action) bool { return action.Op == flow.OpAdvertise })
	}) {
		noIPv6 = errors.New("IPv6 neighbours are not resolved, as Open vSwitch's kernel datapath cannot answer for them: use --datapath ebpf")
	}
	if err := errors.Join(n.fallback, n.wiring.leftOut, noIPv6, errors.Join(more...)); err != nil {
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
	matched, err := n.flows.Matched(ctx)
	for rule, frames := range matched {
		if rule.Counter != 0 && frames > 0 {
			counters.Matched[rule.Counter] += frames
		}
		if action := rule.Actions[0]; action.Op == flow.OpDrop && action != flow.Drop(flow.NotDropped) && frames > 0 {
			counters.Dropped[flow.Reason(action.Arg).String()] += frames
		}
	}
	delete(counters.Dropped, flow.Probe.String()) // they have reached the agent
	if err := errors.Join(fastErr, err); err != nil {
		counters.Partial = true
		n.Log.Warn("cannot read all counters", "error", err)
	}
	return counters
}
