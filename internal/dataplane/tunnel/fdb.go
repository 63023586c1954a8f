package tunnel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// drainTime is how long a label keeps its entry once no rule has it. Frames may still be in a queue, or follow a flow
// that Open vSwitch has cached.
const drainTime = 2 * time.Second

// fdb is the forwarding database of one device. It changes in two steps around a change of the rules, so that every label
// which the old or the new rules send has its entry throughout.
type fdb struct {
	index int
	// entries is what the kernel has.
	entries table
	// retired has the labels among those that no rule sends any more, and since when.
	retired map[fabric.MAC]time.Time
}

// read takes over what the kernel has.
func (f *fdb) read() error {
	list := func() ([]netlink.Neigh, error) {
		return netlink.NeighListExecute(netlink.Ndmsg{Family: unix.AF_BRIDGE, Index: uint32(f.index)})
	}
	found, err := list()
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		found, err = list()
	}
	if err != nil {
		return fmt.Errorf("read its forwarding database: %w", err)
	}
	f.entries = table{}
	for _, entry := range found {
		if entry.Flags&netlink.NTF_SELF != 0 && entry.IP != nil && len(entry.HardwareAddr) == 6 {
			mac := fabric.MACFrom([6]byte(entry.HardwareAddr))
			f.entries[mac] = append(f.entries[mac], addrOf(entry.IP))
		}
	}
	return nil
}

// extend adds a table's entries, ahead of the rules that need them. A label that the rules so far may send to one host is not
// yet led to another, which would take it for a guest of its own.
func (f *fdb) extend(wanted table) error {
	for mac, addresses := range wanted {
		_, isRetired := f.retired[mac]
		delete(f.retired, mac)
		inUse := len(f.entries[mac]) > 0 && !f.entries[mac][0].IsUnspecified() && !isRetired
		if inUse && !isGroup(mac) {
			continue
		}
		if err := f.add(mac, addresses); err != nil {
			return err
		}
	}
	return nil
}

// commit is for when only the rules of a table are left.
func (f *fdb) commit(wanted table, now time.Time) error {
	for mac, addresses := range wanted {
		if err := f.add(mac, addresses); err != nil {
			return err
		}
	}
	for mac := range f.entries {
		if !isGroup(mac) && wanted[mac] == nil {
			if _, isRetired := f.retired[mac]; !isRetired {
				f.retired[mac] = now
			}
			if now.Sub(f.retired[mac]) < drainTime {
				continue
			}
			delete(f.retired, mac)
		}
		if err := f.keepOnly(mac, wanted[mac]); err != nil {
			return err
		}
	}
	return nil
}

func (f *fdb) entry(mac fabric.MAC, addr netip.Addr) *netlink.Neigh {
	return &netlink.Neigh{
		LinkIndex: f.index, Family: unix.AF_BRIDGE, State: netlink.NUD_PERMANENT | netlink.NUD_NOARP, Flags: netlink.NTF_SELF,
		HardwareAddr: frames.HardwareAddr(mac), IP: addr.AsSlice(),
	}
}

// add gives a group further addresses, and a label another.
func (f *fdb) add(mac fabric.MAC, addresses []netip.Addr) error {
	had := setOf(f.entries[mac])
	for _, addr := range addresses {
		if had[addr] {
			continue
		}
		write, kept := netlink.NeighSet, []netip.Addr(nil)
		if isGroup(mac) {
			write, kept = netlink.NeighAppend, f.entries[mac]
		}
		if err := write(f.entry(mac, addr)); err != nil {
			return fmt.Errorf("lead %s to %s: %w", mac, addr, err)
		}
		f.entries[mac] = append(kept, addr)
	}
	return nil
}

func (f *fdb) keepOnly(mac fabric.MAC, addresses []netip.Addr) error {
	if slices.Equal(f.entries[mac], addresses) && len(addresses) > 0 {
		return nil
	}
	kept := setOf(addresses)
	for _, addr := range f.entries[mac] {
		if kept[addr] {
			continue
		}
		if err := netlink.NeighDel(f.entry(mac, addr)); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("stop leading %s to %s: %w", mac, addr, err)
		}
	}
	f.entries[mac] = slices.Clone(addresses)
	if len(addresses) == 0 {
		delete(f.entries, mac)
	}
	return nil
}

func setOf(addresses []netip.Addr) map[netip.Addr]bool {
	set := make(map[netip.Addr]bool, len(addresses))
	for _, addr := range addresses {
		set[addr] = true
	}
	return set
}
