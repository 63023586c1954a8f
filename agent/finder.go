package agent

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

const (
	// anyInterface stands for an index where changes may have been missed.
	anyInterface = 0
	// mostLookups is how many guests' ports are read one by one. For more, a list of all interfaces is as quick.
	mostLookups = 16
	// mostChanges bounds the indexes that are remembered.
	mostChanges = 1024
)

// linkChanges collects the interfaces that have changed, until the node's loop reads them.
type linkChanges struct {
	// mu guards indexes.
	mu      sync.Mutex
	indexes map[int]bool
}

func (c *linkChanges) add(index int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.indexes == nil {
		c.indexes = map[int]bool{}
	}
	if len(c.indexes) >= mostChanges {
		index = anyInterface
	}
	c.indexes[index] = true
}

func (c *linkChanges) take() map[int]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	indexes := c.indexes
	c.indexes = nil
	return indexes
}

// findFunc finds the devices of a binding. With verify, it trusts nothing that it has found before.
type findFunc func(bound portbind.Binding, verify bool) (map[fabric.Port]device, []portbind.Fault, error)

// deviceFinder is [findDevices], but reads only the guests' ports that are new or have changed, if nothing else has.
// A host has several interfaces for each guest, so to list them all takes longer than all else that a new guest waits for.
type deviceFinder struct {
	changes linkChanges
	// The rest is the last result. devices is nil if that had a fault or an error, which only a full list shows to be over.
	bound   portbind.Binding
	devices map[fabric.Port]device
}

// find is a [findFunc].
func (f *deviceFinder) find(bound portbind.Binding, verify bool) (devices map[fabric.Port]device, faults []portbind.Fault, err error) {
	changed := f.changes.take()
	if f.devices != nil && !verify && !changed[anyInterface] {
		devices = f.amended(bound, changed)
	}
	if devices == nil {
		devices, faults, err = findDevices(bound)
	}
	f.bound, f.devices = bound, devices
	if err != nil || len(faults) > 0 {
		f.devices = nil
	}
	return devices, faults, err
}

// amended returns nil where it takes [findDevices].
func (f *deviceFinder) amended(bound portbind.Binding, changed map[int]bool) map[fabric.Port]device {
	stale, ok := f.staleGuests(bound, changed)
	if !ok || len(stale) > mostLookups {
		return nil
	}
	links, err := lookUpGuests(stale)
	if err != nil {
		return nil
	}
	held, hasHeld := f.devices[flow.AgentPort]
	for _, link := range links {
		outgrowsAgentPort := hasHeld && link.Attrs().MTU > held.MTU
		if outgrowsAgentPort || link.Attrs().Alias == portbind.AsleepMark || len(portbind.Judge(link, false)) > 0 {
			return nil
		}
	}
	devices, faults, err := describeDevices(bound, stale, links)
	if err != nil || len(faults) > 0 {
		return nil
	}
	for port, old := range f.devices {
		isStale := slices.ContainsFunc(stale, func(p flow.Port) bool { return p.Number == port })
		if !isStale {
			devices[port] = old
		} else if devices[port].port != old.port {
			return nil // the old interface may have an inner one to remove
		}
	}
	return devices
}

// staleGuests returns the guests' ports that must be read again. It is not ok if a port has gone, or another kind is stale.
func (f *deviceFinder) staleGuests(bound portbind.Binding, changed map[int]bool) (stale []flow.Port, ok bool) {
	before := map[fabric.Port]flow.Port{}
	for _, port := range f.bound.Ports {
		before[port.Number] = port
	}
	for _, port := range bound.Ports {
		d, present := f.devices[port.Number]
		same := before[port.Number] == port && bound.EqualAt(f.bound, port.Number)
		delete(before, port.Number)
		current := same && present && !changed[d.port.index] && !changed[d.inner] && !changed[d.underlay.index]
		_, isInner := companionOf(port.Interface, innerName) // which only a full list shows to be in use
		isGuest := port.Endpoint != "" && !port.Asleep && !isInner
		switch {
		case isGuest && (!current || !d.up): // Linux may announce a carrier late
			stale = append(stale, port)
		case !current:
			return nil, false
		}
	}
	return stale, len(before) == 0
}

// lookUpGuests returns those of the ports' interfaces that exist, and their inner interfaces.
func lookUpGuests(ports []flow.Port) (portbind.Links, error) {
	links := portbind.Links{}
	lookUp := func(name string) error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			links[link.Attrs().Name] = link
		}
		if errors.As(err, new(netlink.LinkNotFoundError)) {
			return nil
		}
		return err
	}
	var err error
	for _, port := range ports {
		if port.Interface != "" {
			err = errors.Join(err, lookUp(port.Interface))
		}
		if link := links[port.Interface]; link != nil {
			err = errors.Join(err, lookUp(fmt.Sprintf(innerName, link.Attrs().Index)))
		}
	}
	return links, err
}
