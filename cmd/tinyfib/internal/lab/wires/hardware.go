package wires

import (
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// hardware is all of a lab's cables.
type hardware struct {
	// mu guards the maps, and what each NIC knows of its state.
	mu      sync.Mutex
	nics    map[Port]*tap
	watched map[nspace.Name]bool
}

func (h *hardware) handle(r request) (answer response) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var err error
	nic := h.nics[r.Port]
	switch {
	case r.Join != nil:
		err = h.joinLocked(*r.Join)
	case nic == nil:
		err = fmt.Errorf("%s has no cable %s", r.Port.Netns, r.Port.Name)
	case r.Faults != nil:
		nic.cut = r.Faults.Cut
		nic.consumesLLDP.Store(r.Faults.ConsumesLLDP)
		err = nic.negotiate()
	default:
		answer.TooLong = nic.tooLong.Load()
	}
	if err != nil {
		answer.Error = err.Error()
	}
	return answer
}

func (h *hardware) joinLocked(pair Pair) error {
	a, err := openTap(pair.A, pair.Offloads)
	if err != nil {
		return err
	}
	b, err := openTap(pair.B, pair.Offloads)
	if err != nil {
		return errors.Join(err, a.file.Close())
	}
	a.far, b.far = b, a
	go a.transmit(pair.Cable)
	go b.transmit(pair.Cable)
	if !pair.Cable {
		return nil
	}
	h.nics[pair.A], h.nics[pair.B] = a, b
	return errors.Join(a.negotiate(), h.watchLocked(pair.A.Netns), h.watchLocked(pair.B.Netns))
}

// watchLocked follows what a node does to its NICs.
func (h *hardware) watchLocked(node nspace.Name) error {
	if h.watched[node] {
		return nil
	}
	h.watched[node] = true
	updates := make(chan netlink.LinkUpdate, 1024)
	go func() {
		for update := range updates {
			h.note(node, update)
		}
	}()
	return node.Do(func() error { return netlink.LinkSubscribe(updates, nil) })
}

func (h *hardware) note(node nspace.Name, update netlink.LinkUpdate) {
	h.mu.Lock()
	defer h.mu.Unlock()
	attrs := update.Attrs()
	nic := h.nics[Port{Netns: node, Name: attrs.Name}]
	if nic == nil {
		return
	}
	nic.mtu.Store(int64(attrs.MTU))
	up := update.Header.Type == unix.RTM_NEWLINK && attrs.Flags&net.FlagUp != 0
	if up != nic.up {
		nic.up = up
		_ = nic.negotiate() // it fails for a port that has been deleted
	}
}
