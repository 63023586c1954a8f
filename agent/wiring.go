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
	// shared is set if the bridge has ports that are none of the node's.
	shared bool
	// ports has the numbers that the bridge gave, and numbers has them by the pipeline's.
	ports   []ovs.Port
	numbers map[fabric.Port]fabric.Port
	// muted are the lent ports that have a companion. The bridge reads their frames too, and must drop that copy.
	muted []ovs.Port
	// leftOut says which devices could not be used. The node does without them, as its other ports
	// must not be kept on old rules.
	leftOut error
}

// isShared reports whether a bridge has ports that are neither the agent's nor lent to it.
func isShared(bridge *ovsdb.Bridge, devices map[fabric.Port]device) bool {
	others := 0
	for _, i := range bridge.Interfaces {
		if !i.Own {
			others++
		}
	}
	for _, d := range devices {
		if i, present := bridge.Interfaces[d.name]; present && !i.Own {
			others--
		}
	}
	return others > 0
}

func (n *node) wire(ctx context.Context, devices map[fabric.Port]device, kind Datapath, tableSize int) (wiring, error) {
	bridge, err := n.database.Fresh()
	if err == nil && bridge.Exists {
		// Without ovs-vswitchd, ovs-vsctl would wait for it.
		err = bridge.Usable()
		if err == nil {
			err = n.flows.Reach()
		}
	}
	if err != nil {
		return wiring{}, err
	}
	w := wiring{shared: isShared(bridge, devices), numbers: map[fabric.Port]fabric.Port{}}
	// A limit would count others' flows, and those that are here for their sake.
	if w.shared || slices.ContainsFunc(slices.Collect(maps.Values(devices)), func(d device) bool { return d.lent != 0 }) {
		tableSize = 0
	}
	w.userspace, err = n.Bridge.Ensure(ctx, n.Userspace, tableSize)
	if err != nil {
		return wiring{}, err
	}
	w.companions = w.userspace && kind == EBPF
	wanted, leftOut := setCompanions(devices, w.companions)
	var own []ovs.Port
	for _, port := range wanted {
		d := devices[port.Number]
		if kind == XDP {
			leftOut = errors.Join(leftOut, netdev.KeepTagsInFrames(d.name))
		}
		// The kernel datapath keeps a port's frames from the node's own stack; the userspace one cannot.
		if w.userspace {
			leftOut = errors.Join(leftOut, netdev.Isolate(d.name))
		}
		if d.lent != 0 && port.Interface == d.name {
			w.add(port, d.lent)
			continue
		}
		own = append(own, port)
		if d.lent != 0 {
			w.muted = append(w.muted, ovs.Port{Interface: d.name, Index: d.Index, Number: d.lent})
		}
	}
	placed, err := n.Bridge.SetPorts(ctx, own)
	if err != nil {
		return wiring{}, err
	}
	for i, port := range own {
		leftOut = errors.Join(leftOut, placed[i].Err)
		if placed[i].Err == nil {
			w.add(port, placed[i].Number)
		}
	}
	w.leftOut = leftOut
	_, err = n.database.Fresh() // so that the agent does not take its own changes for damage
	return w, err
}

func (w *wiring) add(port ovs.Port, number fabric.Port) {
	w.numbers[port.Number], port.Number = number, number
	w.ports = append(w.ports, port)
}

// named returns all ports whose numbers the flows name.
func (w wiring) named() []ovs.Port { return slices.Concat(w.ports, w.muted) }

// matches reports whether the database still shows the ports as they were wired.
func (w wiring) matches(bridge *ovsdb.Bridge, devices map[fabric.Port]device) bool {
	return bridge.Exists && w.shared == isShared(bridge, devices) &&
		!slices.ContainsFunc(w.ports, func(port ovs.Port) bool { return bridge.Interfaces[port.Interface].Number != port.Number })
}

// intact repairs the companions' redirects, and reports whether the bridge should still have the same interfaces.
func (w wiring) intact(devices map[fabric.Port]device) bool {
	wanted, err := setCompanions(devices, w.companions)
	return err == nil && w.leftOut == nil && len(wanted) == len(w.ports) && !slices.ContainsFunc(wanted, func(port ovs.Port) bool {
		return !slices.ContainsFunc(w.ports, func(wired ovs.Port) bool { return wired.Index == port.Index })
	})
}
