package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/tc"
)

// Hook is where in the kernel the program runs.
type Hook string

const (
	// TCX is TC's ingress; on a kernel older than 6.6 it stands for [Clsact].
	TCX Hook = "tcx"
	// Clsact is TC's ingress, as a classic filter.
	Clsact Hook = "clsact"
	// XDP is the driver's receive path.
	XDP Hook = "xdp"
)

func (h Hook) program() string {
	if h == XDP {
		return fastpathProgTinyfibXdp
	}
	return fastpathProgTinyfibTc
}

// hasTCX asks about the loopback interface, which every namespace has.
var hasTCX = sync.OnceValue(func() bool {
	_, err := link.QueryPrograms(link.QueryOptions{Target: 1, Attach: ebpf.AttachTCXIngress})
	return err == nil
})

func (d Device) takesProgram(hook Hook) bool {
	if hook == XDP {
		return !d.Stacked
	}
	return !d.Unclaimed || hook == TCX && hasTCX()
}

// devicesAt returns a copy in which a device is Shaped only if the hook cannot send to it, and Direct only if that
// cannot bypass a limit.
func devicesAt(hook Hook, devices map[fabric.Port]Device) map[fabric.Port]Device {
	at := make(map[fabric.Port]Device, len(devices))
	for port, d := range devices {
		d.Shaped = hook == XDP && (d.Shaped || d.Stacked)
		d.Direct = d.Direct && (!d.Guest || seesQdiscs())
		at[port] = d
	}
	return at
}

// attachment is a program on one interface. Its pin is a link, which keeps it attached when the
// process ends. A classic filter stays by itself; its pin is the program, as a record.
type attachment struct {
	hook    Hook
	ifindex int
}

func (a attachment) pin(dir string) string {
	return filepath.Join(dir, fmt.Sprintf("%s-%d", a.hook, a.ifindex))
}

// attach makes program the one that runs on an interface, whatever ran there before.
func attach(dir string, hook Hook, ifindex int, program *ebpf.Program) (attachment, error) {
	at := attachment{hook, ifindex}
	var err error
	if hook != Clsact {
		err = at.setLink(dir, program)
	}
	if hook == Clsact || hook == TCX && errors.Is(err, ebpf.ErrNotSupported) {
		at.hook = Clsact
		err = at.setFilter(dir, program)
	}
	if err != nil {
		return at, fmt.Errorf("attach to interface %d at %s: %w", ifindex, at.hook, err)
	}
	return at, nil
}

func (a attachment) setLink(dir string, program *ebpf.Program) error {
	pinned, err := link.LoadPinnedLink(a.pin(dir), nil)
	if err == nil {
		defer pinned.Close()
		// ENOLINK means that the link was detached, or has outlived its interface.
		if err := pinned.Update(program); !errors.Is(err, unix.ENOLINK) {
			return err
		}
		err = pinned.Unpin()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var fresh link.Link
	if a.hook == XDP {
		fresh, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: a.ifindex, Flags: link.XDPDriverMode})
	} else {
		fresh, err = link.AttachTCX(link.TCXOptions{Program: program, Interface: a.ifindex, Attach: ebpf.AttachTCXIngress})
	}
	if err != nil {
		return err
	}
	defer fresh.Close()
	return fresh.Pin(a.pin(dir))
}

func (a attachment) setFilter(dir string, program *ebpf.Program) error {
	record, err := program.Clone()
	if err != nil {
		return err
	}
	defer record.Close()
	if err := os.Remove(a.pin(dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := record.Pin(a.pin(dir)); err != nil {
		return err
	}
	return tc.SetProgram(a.ifindex, program.FD())
}

// detachAll removes the attachments that are pinned in dir, but for those to keep.
func detachAll(dir string, keep map[attachment]bool) error {
	pins, err := os.ReadDir(dir)
	for _, pin := range pins {
		hook, index, _ := strings.Cut(pin.Name(), "-")
		ifindex, notOne := strconv.Atoi(index)
		if at := (attachment{Hook(hook), ifindex}); notOne == nil && !keep[at] {
			err = errors.Join(err, at.detach(dir))
		}
	}
	return err
}

func (a attachment) detach(dir string) error {
	if a.hook == Clsact {
		if err := tc.RemoveProgram(a.ifindex); err != nil {
			return fmt.Errorf("detach from interface %d: %w", a.ifindex, err)
		}
		return os.Remove(a.pin(dir))
	}
	pinned, err := link.LoadPinnedLink(a.pin(dir), nil)
	if err != nil {
		return err
	}
	defer pinned.Close()
	// Unpinning alone would detach too, but only some time later.
	return errors.Join(pinned.Detach(), pinned.Unpin())
}

// running is a program at a hook, whoever has put it there.
type running struct {
	hook Hook
	id   ebpf.ProgramID
}

// programsAt lists those that see an interface's frames, in the order in which they do.
func programsAt(ifindex int) (found []running, err error) {
	device, err := netlink.LinkByIndex(ifindex)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if xdp := device.Attrs().Xdp; xdp != nil && xdp.Attached {
		found = append(found, running{XDP, ebpf.ProgramID(xdp.ProgId)})
	}
	// A kernel without TCX takes its attach type for an invalid argument.
	if tcx, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: ebpf.AttachTCXIngress}); err == nil {
		for _, program := range tcx.Programs {
			found = append(found, running{TCX, program.ID})
		}
	} else if !errors.Is(err, unix.EINVAL) && !errors.Is(err, ebpf.ErrNotSupported) {
		return nil, err
	}
	filters, err := netlink.FilterList(device, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range filters {
		if classic, isProgram := filter.(*netlink.BpfFilter); isProgram {
			found = append(found, running{Clsact, ebpf.ProgramID(classic.Id)})
		}
	}
	return found, err
}
