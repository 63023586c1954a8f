package agent

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
	"github.com/tinyfib/tinyfib/ovs"
)

// wiring is how a node's devices are on its bridge.
type wiring struct {
	userspace, companions bool
	// floodsQueue is set if guests' floods wait for userspace Open vSwitch in queues that tenants share.
	floodsQueue bool
	// shared is set if the bridge has ports that are none of the node's.
	shared bool
	// ports has the numbers that the bridge gave, and numbers has them by the pipeline's.
	ports   []ovs.Port
	numbers map[fabric.Port]fabric.Port
	// muted are the lent ports that have a companion or an inner interface. The bridge reads their frames too, and must drop that copy.
	muted []ovs.Port
	// leftOut says which devices could not be used. The node does without them, as its other ports
	// must not be kept on old rules.
	leftOut error
	// unguarded says why the ports lack their rules in nftables.
	unguarded error
	// unusable has the indexes of those that are not on the bridge.
	unusable map[int]bool
}

// wiringPlan is what a bridge is to be wired for.
type wiringPlan struct {
	devices     map[fabric.Port]device
	kind        Datapath
	tableSize   int
	floodsQueue bool
	// settled has the indexes of the devices that need not be set up again.
	settled map[int]bool
	// released are the interfaces that were cables until now.
	released []string
}

// releasedCables returns the node's own interfaces that are among the old cables and none of the new devices.
func releasedCables(old, devices map[fabric.Port]device) (names []string) {
	for _, was := range old {
		isSame := func(d device) bool { return d.Index == was.Index }
		if was.cable && !was.screened && !slices.ContainsFunc(slices.Collect(maps.Values(devices)), isSame) {
			names = append(names, was.name)
		}
	}
	return names
}

// carries reports whether a device is up, and not known to be unusable.
func (w wiring) carries(d device) bool { return d.up && !w.unusable[d.Index] }

// isShared reports whether a bridge has ports that are neither the agent's nor lent to it.
func isShared(bridge *ovsdb.Bridge, devices map[fabric.Port]device) bool {
	others := 0
	for _, i := range bridge.Interfaces {
		if !i.Own {
			others++
		}
	}
	for _, d := range devices {
		if i, present := bridge.Interfaces[d.port.name]; present && !i.Own {
			others--
		}
	}
	return others > 0
}

// wire creates the bridge if it must, and gives it a port for each device.
func (b ovsBridge) wire(ctx context.Context, plan wiringPlan) (wiring, error) {
	w, err := b.ensure(ctx, plan)
	if err != nil {
		return wiring{}, err
	}
	wanted, companions, leftOut := setCompanions(plan.devices, w, plan.settled)
	w.unguarded = b.guardPorts(plan.devices, companions, w, plan.settled)
	// kept are the agent's own ports that stay on the bridge beside what stands in for them, as their rows hold a limit.
	var own, kept []ovsdb.Port
	unpoliced := false
	for _, port := range wanted {
		d := plan.devices[port.Number]
		if plan.kind == XDP && !d.Stacked && !plan.settled[d.Index] {
			leftOut = errors.Join(leftOut, prepareForXDP(d))
		}
		// This is what holds when someone flushes nftables. The kernel datapath takes a port's frames by itself.
		if w.userspace && !plan.settled[d.Index] {
			leftOut = errors.Join(leftOut, netdev.Isolate(d.port.name))
		}
		unpoliced = unpoliced || d.policed && d.Unclaimed
		if d.lent != 0 && port.Interface == d.port.name {
			w.add(port, d.lent)
			continue
		}
		own = append(own, ovsdb.Port(port))
		if d.lent != 0 {
			w.muted = append(w.muted, ovs.Port{Interface: d.port.name, Index: d.port.index, Number: d.lent})
		} else if d.policed && port.Interface != d.port.name {
			kept = append(kept, ovsdb.Port{Interface: d.port.name, Index: d.port.index})
		}
	}
	placed, err := b.database.SetPorts(ctx, slices.Concat(own, kept), func(number fabric.Port) bool { return b.SendsTo(ctx, number) })
	if err == nil && unpoliced {
		err = b.database.Retry(ctx) // the fast path has taken its qdisc out of the way by now
	}
	if err != nil {
		return wiring{}, err
	}
	for _, name := range plan.released {
		_ = netdev.Rejoin(name) // it may be gone
	}
	for i, port := range own {
		leftOut = errors.Join(leftOut, placed[i].Err)
		if placed[i].Err == nil {
			w.add(ovs.Port(port), placed[i].Number)
		}
	}
	for i, port := range kept {
		port.Number = placed[len(own)+i].Number
		if port.Number != 0 {
			w.muted = append(w.muted, ovs.Port(port))
		}
	}
	w.leftOut = leftOut
	for port, d := range plan.devices {
		if _, wired := w.numbers[port]; !wired && !d.opening && !d.leaving {
			w.unusable[d.Index] = true
		}
	}
	return w, nil
}

// ensure returns a wiring without ports.
func (b ovsBridge) ensure(ctx context.Context, plan wiringPlan) (wiring, error) {
	state, err := b.database.Fresh()
	if err == nil && state.Exists {
		err = state.Usable()
	}
	if err == nil && state.Exists {
		err = b.Reach() // or a change of the database would wait for ovs-vswitchd
	}
	if err != nil {
		return wiring{}, err
	}
	w := wiring{shared: isShared(state, plan.devices), numbers: map[fabric.Port]fabric.Port{}, unusable: map[int]bool{}}
	// A limit would count others' flows, and those that are here for their sake.
	anyLent := slices.ContainsFunc(slices.Collect(maps.Values(plan.devices)), func(d device) bool { return d.lent != 0 })
	if w.shared || anyLent {
		plan.tableSize = 0
	}
	w.userspace, err = b.database.Ensure(ctx, b.config.Userspace, plan.tableSize)
	w.companions = w.userspace && plan.kind == EBPF
	w.floodsQueue = w.userspace && plan.floodsQueue
	return w, err
}

func (w *wiring) add(port ovs.Port, number fabric.Port) {
	w.numbers[port.Number] = number
	port.Number = number
	w.ports = append(w.ports, port)
}

// named returns all ports whose numbers the flows name.
func (w wiring) named() []ovs.Port { return slices.Concat(w.ports, w.muted) }

// matches reports whether the database still shows the ports as they were wired.
func (w wiring) matches(bridge *ovsdb.Bridge, devices map[fabric.Port]device) bool {
	return bridge.Exists && w.shared == isShared(bridge, devices) &&
		!slices.ContainsFunc(w.ports, func(port ovs.Port) bool { return bridge.Interfaces[port.Interface].Number != port.Number })
}

// intact repairs the companions' redirects and the guard, and reports whether the bridge should still have the same interfaces.
func (b ovsBridge) intact(w wiring, devices map[fabric.Port]device) bool {
	wanted, companions, err := setCompanions(devices, w, nil)
	unguarded := b.guardPorts(devices, companions, w, nil)
	return err == nil && (unguarded == nil) == (w.unguarded == nil) && w.leftOut == nil && len(wanted) == len(w.ports) && !slices.ContainsFunc(wanted, func(port ovs.Port) bool {
		return !slices.ContainsFunc(w.ports, func(wired ovs.Port) bool { return wired.Index == port.Index })
	})
}
