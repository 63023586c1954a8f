package agent

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/guard"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
)

// An endpoint without a broadcast limit gets this one where its floods queue with other tenants'. One thread of userspace
// Open vSwitch copies several times as many, and its socket has room for the burst.
const defaultBroadcastLimit, defaultBroadcastBurst = 10_000, 200

// floodsQueue reports whether other nodes, if they are like this one, leave the copies of some guests' frames to Open vSwitch.
func floodsQueue(kind Datapath, pipeline *flow.Pipeline) bool {
	const mostSenders = 448 // that the fast path is sure to have room for
	senders := 0
	for _, rule := range pipeline.Rules {
		if rule.Table == flow.TableDeliver && rule.Actions[len(rule.Actions)-1] == flow.Goto(flow.TableFlood) {
			senders++
		}
	}
	hasTrees := slices.ContainsFunc(pipeline.Endpoints, func(e flow.Endpoint) bool { return e.Snooped })
	hasFurtherMACs := slices.ContainsFunc(pipeline.Endpoints, func(e flow.Endpoint) bool { return len(e.MACs) > 0 })
	return kind != EBPF || hasTrees || hasFurtherMACs || senders > mostSenders
}

func guardOf(config Config) guard.Guard { return guard.Guard("tinyfib-" + config.Bridge.Name) }

// guardEarly wraps find, so that a new device is kept from the node's stack even while Open vSwitch is away.
func guardEarly(g guard.Guard, find findFunc) findFunc {
	var known map[fabric.Port]device
	return func(bound portbind.Binding, verify bool) (map[fabric.Port]device, []portbind.Fault, error) {
		devices, faults, err := find(bound, verify)
		var fresh []guard.Port
		for port, d := range devices {
			if known[port].Index != d.Index {
				fresh = append(fresh, guard.Port{Index: d.Index}, guard.Port{Index: d.port.index})
			}
		}
		if len(fresh) > 0 {
			_ = g.Add(fresh) // wiring the bridge does it again, and says why it cannot
		}
		known = devices
		return devices, faults, err
	}
}

// strayGuests returns the ports that a hypervisor has put on the bridge for guests which are no endpoints, or not yet.
func (b ovsBridge) strayGuests(devices map[fabric.Port]device) (ports []guard.Port) {
	bridge, err := b.state()
	if err != nil || !bridge.Userspace {
		return nil // the kernel datapath takes their frames
	}
	bound := map[string]bool{}
	for _, d := range devices {
		bound[d.port.name] = true
	}
	for name, i := range bridge.Interfaces {
		if i.ID == "" || i.Type != "" || bound[name] {
			continue
		}
		if link, err := netlink.LinkByName(name); err == nil {
			ports = append(ports, guard.Port{Index: link.Attrs().Index})
		}
	}
	return ports
}

// guardPorts keeps the devices and their companions from the node's own stack, applies the broadcast limits, and feeds the
// guests' companions. It takes the settled interfaces to be as it left them.
//
// A guest's companion is fed by nftables, so that the port's ingress qdisc stays free for a traffic limit. A kernel without
// nftables gets the filter that a cable has.
func (b ovsBridge) guardPorts(devices map[fabric.Port]device, companions map[int]companion, w wiring, settled map[int]bool) error {
	ports := b.strayGuests(devices)
	for _, d := range inOrder(devices) {
		port := guard.Port{Name: d.name, Index: d.Index, Closed: w.userspace, KeepsLLDP: d.cable}
		port.BroadcastLimit, port.BroadcastBurst = d.broadcastLimit, d.broadcastLimit
		if w.floodsQueue && d.screened && d.broadcastLimit == 0 {
			port.BroadcastLimit, port.BroadcastBurst = defaultBroadcastLimit, defaultBroadcastBurst
		}
		c, accompanied := companions[d.Index]
		if accompanied {
			ports = append(ports, guard.Port{Index: c.near}, guard.Port{Name: c.farName, Index: c.far, Closed: w.userspace})
		}
		if !d.cable {
			port.Companion = c.near
		}
		if d.inner != 0 {
			ports = append(ports, guard.Port{Index: d.port.index}, guard.Port{Index: d.inner})
		}
		ports = append(ports, port)
	}
	if held, err := netlink.LinkByName(heldName); err == nil {
		ports = append(ports, guard.Port{Index: held.Attrs().Index})
	}
	unguarded := guardOf(b.config).Set(ports, len(settled) == 0)
	var err error
	for _, d := range inOrder(devices) {
		c, accompanied := companions[d.Index]
		switch {
		case !accompanied || d.cable || settled[d.Index] && unguarded == nil:
		case unguarded != nil:
			err = errors.Join(err, tc.SetRedirect(d.Index, c.near))
		default:
			err = errors.Join(err, tc.RemoveRedirect(d.Index))
		}
	}
	if unguarded != nil {
		err = errors.Join(err, fmt.Errorf("guests may reach this node's own stack, and no broadcast limit holds, as nftables refuses: %w", unguarded))
	}
	return err
}
