package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"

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
	tcHook datapath.Hook

	// What is installed. devices is nil after a failure, when no one knows.
	pipeline *flow.Pipeline
	devices  map[fabric.Port]device
	numbers  map[fabric.Port]fabric.Port // the bridge's number for each of the pipeline's
	flows    ovs.Flows
	// active is what forwards, and fallback says why, if that is not what was asked for.
	active   Datapath
	fallback string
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
	wired := n.devices != nil && maps.EqualFunc(n.devices, devices, func(a, b device) bool {
		a.up = b.up
		return a == b
	}) && (!thorough || n.intact(ctx))
	if wired && pipeline == n.pipeline {
		return nil
	}
	n.devices = nil
	var refusals error
	for _, try := range fallbacks[n.Datapath] {
		if !wired || try != n.active {
			if err := n.wire(ctx, devices, try == EBPF); err != nil {
				return err
			}
		}
		rules := pipeline.Renumber(n.numbers).Rules
		flows := ovs.NewFlows(rules)
		if err := n.Bridge.Install(ctx, flows); err != nil {
			return err
		}
		n.flows = flows
		err := n.installFastPath(try, rules, devices)
		if err == nil {
			n.active = try
			break
		}
		if try == OVS {
			return err
		}
		// Old rules on some ports would shadow the new ones in Open vSwitch.
		refusals = errors.Join(refusals, fmt.Errorf("cannot use %s: %w", try, err), datapath.Detach(n.PinDir))
	}
	n.fallback = ""
	if refusals != nil {
		n.fallback = refusals.Error()
		n.Log.Warn("falling back", "datapath", n.active, "error", refusals)
	}
	if err := announce(n.pipeline, pipeline, devices); err != nil {
		n.Log.Warn("cannot announce new labels; the old ones still work", "error", err)
	}
	n.pipeline, n.devices = pipeline, devices
	return nil
}

func (n *node) intact(ctx context.Context) bool {
	return n.Bridge.Holds(ctx, n.flows) && (n.active == OVS || n.fast.Repair() == nil)
}

// wire puts the devices on the bridge, and notes the port numbers that it gives them.
func (n *node) wire(ctx context.Context, devices map[fabric.Port]device, behindTC bool) error {
	userspace, err := n.Bridge.Ensure(ctx, n.Userspace)
	if err != nil {
		return err
	}
	onBridge, err := setCompanions(devices, userspace && behindTC)
	if err != nil {
		return err
	}
	var ports []ovs.Port
	for number, link := range onBridge {
		ports = append(ports, ovs.Port{Interface: link.Name, Index: link.Index, Number: number})
	}
	n.numbers, err = n.Bridge.SetPorts(ctx, ports)
	return err
}

func (n *node) installFastPath(kind Datapath, rules []flow.Rule, devices map[fabric.Port]device) error {
	numbered := map[fabric.Port]datapath.Device{}
	for number, d := range devices {
		numbered[n.numbers[number]] = d.Device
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

// counters returns what it can read.
func (n *node) counters(ctx context.Context) *api.Counters {
	counters := &api.Counters{Dropped: map[string]uint64{}}
	var fast datapath.Counters
	var fastErr error
	if n.fast != nil {
		fast, fastErr = n.fast.Counters()
		counters.Forwarded, counters.Answered, counters.Missed = fast.Forwarded, fast.Answered, fast.Missed
	}
	slow, err := n.Bridge.Dropped(ctx, n.flows)
	if err := errors.Join(fastErr, err); err != nil {
		n.Log.Warn("cannot read all counters", "error", err)
	}
	for _, dropped := range []map[flow.Reason]uint64{fast.Dropped, slow} {
		for why, frames := range dropped {
			counters.Dropped[why.String()] += frames
		}
	}
	return counters
}
