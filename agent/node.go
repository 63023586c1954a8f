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
	"github.com/tinyfib/tinyfib/ovs"
)

// node is the bridge and the fast path of this machine.
type node struct {
	Config
	fast *datapath.FastPath // nil under the OVS datapath
	// tcHook is how to attach at TC.
	tcHook    datapath.Hook
	announcer announcer

	// What is installed. devices is nil after a failure, when no one knows.
	pipeline *flow.Pipeline
	devices  map[fabric.Port]device
	wiring   wiring
	flows    ovs.Flows
	// active is what forwards, and fallback says why, if that is not what was asked for.
	active   Datapath
	fallback error
}

func openNode(config Config) (*node, error) {
	n := &node{Config: config, tcHook: datapath.TCX}
	if config.Datapath == OVS {
		return n, nil
	}
	var err error
	if n.fast, err = datapath.Open(config.PinDir); err != nil {
		return nil, fmt.Errorf("%w\nTo do without eBPF, use --datapath ovs", err)
	}
	return n, nil
}

func (n *node) close() {
	if n.fast != nil {
		_ = n.fast.Close() // only closes descriptors
	}
}

// fallbacks lists what to try for each datapath. Open vSwitch holds every rule whichever it is.
var fallbacks = map[Datapath][]Datapath{XDP: {XDP, EBPF, OVS}, EBPF: {EBPF, OVS}, OVS: {OVS}}

// install makes the node hold a pipeline. It trusts that what it installed before is still there,
// unless thorough is set.
func (n *node) install(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, thorough bool) error {
	trusted := n.devices != nil && n.pipeline.TableSize == pipeline.TableSize && maps.EqualFunc(n.devices, devices, func(a, b device) bool {
		a.up = b.up
		return a == b
	}) && (!thorough || n.intact(ctx))
	if trusted && pipeline == n.pipeline {
		return nil
	}
	n.devices = nil
	chain, refusals := fallbacks[n.Datapath], error(nil)
	if trusted {
		// What the kernel refused for these devices, it would refuse again.
		chain, refusals = chain[slices.Index(chain, n.active):], n.fallback
	}
	for _, try := range chain {
		rules, err := n.installBridge(ctx, pipeline, devices, try, trusted && try == n.active)
		if err != nil {
			return err
		}
		if err = n.installFastPath(try, rules, devices); err == nil {
			n.active, n.fallback = try, refusals
			break
		}
		if try == OVS {
			return err
		}
		n.Log.Warn("falling back", "from", try, "error", err)
		// Old rules on some ports would shadow the new ones in Open vSwitch.
		refusals = errors.Join(refusals, fmt.Errorf("cannot use %s: %w", try, err), datapath.Detach(n.PinDir))
	}
	if err := n.announcer.announce(pipeline, devices); err != nil {
		n.Log.Warn("cannot announce new labels; the old ones still work", "error", err)
	}
	n.pipeline, n.devices = pipeline, devices
	return nil
}

func (n *node) intact(ctx context.Context) bool {
	return n.wiring.intact(n.devices) && n.Bridge.Holds(ctx, n.wiring.ports, n.flows) && (n.active == OVS || n.fast.Repair() == nil)
}

// installBridge returns the rules under the bridge's port numbers.
func (n *node) installBridge(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, kind Datapath, trusted bool) (_ []flow.Rule, err error) {
	if !trusted {
		if n.wiring, err = n.wire(ctx, devices, kind, pipeline.TableSize); err != nil {
			return nil, err
		}
	}
	rules := pipeline.Renumber(n.wiring.numbers).Rules
	flows := ovs.NewFlows(rules)
	if !n.wiring.userspace {
		flows = ovs.NewFlows(withoutAdvertisements(rules))
	}
	if trusted {
		err = n.Bridge.Change(ctx, n.flows, flows)
	} else {
		err = n.Bridge.Install(ctx, flows)
	}
	if err != nil {
		return nil, err
	}
	n.flows = flows
	// Others may act on this node's acknowledgement. The fast path has no cache to wait for, but its
	// misses must not go to ports that have been replaced.
	if kind == OVS || !trusted {
		err = n.Bridge.DropCache(ctx)
	}
	return rules, err
}

// withoutAdvertisements drops the solicitations that rules would answer. Open vSwitch's kernel datapath cannot
// set the fields of an advertisement, and refuses all rules if one tries.
func withoutAdvertisements(rules []flow.Rule) []flow.Rule {
	rules = slices.Clone(rules)
	for i, rule := range rules {
		if rule.Table == flow.TableAnswer && rule.Actions[0] != flow.Answer(flow.ReplyARP) {
			rules[i].Actions = []flow.Action{flow.Drop(flow.UnknownAddress)}
		}
	}
	return rules
}

func (n *node) installFastPath(kind Datapath, rules []flow.Rule, devices map[fabric.Port]device) error {
	numbered := map[fabric.Port]datapath.Device{}
	for planned, actual := range n.wiring.numbers {
		numbered[actual] = devices[planned].Device
	}
	switch kind {
	case XDP:
		return n.fast.Install(datapath.XDP, rules, numbered)
	case EBPF:
		return n.fast.Install(n.tcHook, rules, numbered)
	default:
		return datapath.Detach(n.PinDir)
	}
}

// warning says what the node does without.
func (n *node) warning() string {
	var noIPv6 error
	if n.active == OVS && !n.wiring.userspace && slices.ContainsFunc(n.pipeline.Rules, func(rule flow.Rule) bool {
		return slices.ContainsFunc(rule.Actions, func(action flow.Action) bool { return action.Op == flow.OpAdvertise })
	}) {
		noIPv6 = errors.New("IPv6 neighbours are not resolved, as Open vSwitch's kernel datapath cannot answer for them: use --datapath ebpf")
	}
	if err := errors.Join(n.fallback, n.wiring.leftOut, noIPv6); err != nil {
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
	matched, err := n.Bridge.Matched(ctx, n.flows)
	for rule, frames := range matched {
		if rule.Counter != 0 && frames > 0 {
			counters.Matched[rule.Counter] += frames
		}
		if action := rule.Actions[0]; action.Op == flow.OpDrop && frames > 0 {
			counters.Dropped[flow.Reason(action.Arg).String()] += frames
		}
	}
	if err := errors.Join(fastErr, err); err != nil {
		counters.Partial = true
		n.Log.Warn("cannot read all counters", "error", err)
	}
	return counters
}
