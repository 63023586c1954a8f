// Package tc puts tinyfib's two classic filters on an interface's ingress: the fast path on kernels
// without TCX, and behind it the redirect that feeds a companion port. It leaves other filters alone, and
// tells where there are any.
package tc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

const (
	twinPriority     = 68
	lldpPriority     = 69
	programPriority  = 70
	redirectPriority = 71
	programHandle    = 0x7f1b
)

func attrs(ifindex int, priority uint16, handle uint32) netlink.FilterAttrs {
	return netlink.FilterAttrs{
		LinkIndex: ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL,
		Priority: priority, Handle: handle,
	}
}

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
}

// removeIdleQdisc removes a clsact qdisc that holds no filter.
func removeIdleQdisc(ifindex int) error {
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if filters, err := priorities(ifindex, parent); err != nil || len(filters) > 0 {
			return err
		}
	}
	return netlink.QdiscDel(clsact(ifindex))
}

func addQdisc(ifindex int) error {
	err := netlink.QdiscAdd(clsact(ifindex))
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a clsact qdisc, which needs CONFIG_NET_SCH_INGRESS: %w", err)
	}
	return nil
}

// SetProgram attaches a program, in place of the one that it attached before.
func SetProgram(ifindex, programFD int) error {
	if err := addQdisc(ifindex); err != nil {
		return err
	}
	return netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: attrs(ifindex, programPriority, programHandle), Fd: programFD, Name: "tinyfib", DirectAction: true,
	})
}

// RemoveProgram undoes [SetProgram]. It is no error if the filter or the interface is gone.
func RemoveProgram(ifindex int) error {
	return remove(&netlink.BpfFilter{FilterAttrs: attrs(ifindex, programPriority, programHandle)})
}

// SetRedirect sends all that no earlier filter took out of another interface.
func SetRedirect(ifindex, to int) error {
	filters, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return err
	}
	for _, filter := range filters {
		if u32, ok := filter.(*netlink.U32); ok && u32.Priority == redirectPriority {
			if u32.RedirIndex == to {
				return nil
			}
			if err := RemoveRedirect(ifindex); err != nil {
				return err
			}
		}
	}
	if err := addQdisc(ifindex); err != nil {
		return err
	}
	err = netlink.FilterAdd(&netlink.U32{
		FilterAttrs: attrs(ifindex, redirectPriority, 0), Actions: []netlink.Action{netlink.NewMirredAction(to)},
		Sel: &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL}, // even a key that matches all needs four bytes to read
	})
	if err != nil {
		return fmt.Errorf("add a redirect, which needs CONFIG_NET_CLS_U32 and CONFIG_NET_ACT_MIRRED: %w", err)
	}
	return nil
}

// RemoveRedirect undoes [SetRedirect] and [KeepLLDP]. It is no error if the filter or the interface is gone.
func RemoveRedirect(ifindex int) error {
	return errors.Join(KeepLLDP(ifindex, false), remove(&netlink.U32{FilterAttrs: attrs(ifindex, redirectPriority, 0)}))
}

// KeepLLDP exempts a neighbour's LLDP from an interface's redirect, or ceases to. That includes the twins of an
// agent's probes, which have IEEE 802's EtherType for local use.
func KeepLLDP(ifindex int, keep bool) error {
	return errors.Join(
		keepProbes(ifindex, lldpPriority, unix.ETH_P_LLDP, [6]byte{0x01, 0x80, 0xc2, 0, 0, 0x0e}, keep),
		keepProbes(ifindex, twinPriority, netdev.TwinType, netdev.TwinDestination, keep))
}

func keepProbes(ifindex int, priority, protocol uint16, to [6]byte, keep bool) error {
	filter := &netlink.U32{FilterAttrs: attrs(ifindex, priority, 0), Sel: &netlink.TcU32Sel{
		Flags: netlink.TC_U32_TERMINAL,
		// Offsets count from the end of the Ethernet header.
		Keys: []netlink.TcU32Key{{Off: -16, Mask: 0xffff, Val: uint32(binary.BigEndian.Uint16(to[:]))}, {Off: -12, Mask: 0xffffffff, Val: binary.BigEndian.Uint32(to[2:])}},
	}}
	filter.Protocol = protocol
	filters, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, netlink.HANDLE_MIN_INGRESS) // one that is gone has none
	switch present := slices.ContainsFunc(filters, func(f netlink.Filter) bool {
		return f.Attrs().Priority == priority && f.Attrs().Protocol == protocol
	}); {
	case present == keep:
		return nil
	case keep:
		return netlink.FilterAdd(filter)
	}
	return remove(&netlink.U32{FilterAttrs: filter.FilterAttrs})
}

func remove(filter netlink.Filter) error {
	err := netlink.FilterDel(filter)
	if err == nil {
		err = removeIdleQdisc(filter.Attrs().LinkIndex)
	}
	// EINVAL is the kernel's answer when the qdisc is gone.
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}
