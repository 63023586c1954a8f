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

// install makes the node hold a pipeline. It does nothing if it has installed the same over the same
// devices, unless thorough is set and something has gone missing since.
func (n *node) install(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, thorough bool) error {
	sameDevices := n.devices != nil && maps.EqualFunc(n.devices, devices, func(a, b device) bool {
		a.up = b.up
		return a == b
	})
	if pipeline == n.pipeline && sameDevices && (!thorough || n.intact(ctx)) {
		return nil
	}
	n.devices = nil
	// Each datapath falls back on the next, and Open vSwitch always holds every rule.
	chain := map[Datapath][]Datapath{XDP: {XDP, EBPF, OVS}, EBPF: {EBPF, OVS}, OVS: {OVS}}[n.Datapath]
	var refusals error
	for _, try := range chain {
		rules, numbered, err := n.installBridge(ctx, pipeline, devices, try == EBPF)
		if err != nil {
			return err
		}
		if err = n.installFastPath(try, rules, numbered); err == nil {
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

// installBridge returns the rules and devices under the port numbers that the bridge gave them.
func (n *node) installBridge(ctx context.Context, pipeline *flow.Pipeline, devices map[fabric.Port]device, behindTC bool) ([]flow.Rule, map[fabric.Port]datapath.Device, error) {
	userspace, err := n.Bridge.Ensure(ctx, n.Userspace)
	if err != nil {
		return nil, nil, err
	}
	onBridge, err := setCompanions(devices, userspace && behindTC)
	if err != nil {
		return nil, nil, err
	}
	var ports []ovs.Port
	for number, link := range onBridge {
		ports = append(ports, ovs.Port{Interface: link.Name, Index: link.Index, Number: number})
	}
	numbers, err := n.Bridge.SetPorts(ctx, ports)
	if err != nil {
		return nil, nil, err
	}
	actual, numbered := map[fabric.Port]fabric.Port{}, map[fabric.Port]datapath.Device{}
	for number, link := range onBridge {
		actual[number], numbered[numbers[link.Name]] = numbers[link.Name], devices[number].Device
	}
	rules := pipeline.Renumber(actual).Rules
	flows := ovs.NewFlows(rules)
	if err := n.Bridge.Install(ctx, flows); err != nil {
		return nil, nil, err
	}
	n.flows = flows
	return rules, numbered, nil
}

func (n *node) installFastPath(kind Datapath, rules []flow.Rule, devices map[fabric.Port]datapath.Device) error {
	switch kind {
	case XDP:
		return n.fast.Install(datapath.XDP, rules, devices)
	case EBPF:
		return n.fast.Install(n.tcHook, rules, devices)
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
