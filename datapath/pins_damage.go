package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// PinDamage says what [Open] found wrong among the pins, and what became of it. It is nil if they were sound.
func (f *FastPath) PinDamage() error { return f.pinDamage }

// removeDamagedPins removes those in a node's folder that are not what their names say, and reports each. A pin holds
// only counts, or a program that the next installation attaches again.
func removeDamagedPins(dir string) (report error) {
	if pinnable, _ := isPinnable(dir); !pinnable {
		return nil
	}
	remove := func(path string, why error) {
		report = errors.Join(report, fmt.Errorf("replacing the damaged pin %s, whose counts start again: %w", path, why), os.RemoveAll(path))
	}
	pins := filepath.Join(dir, pinFormat)
	if info, err := os.Lstat(pins); err == nil && !info.IsDir() {
		remove(pins, errors.New("it is no folder"))
	}
	entries, _ := os.ReadDir(pins) // whoever needs the folder reports that it cannot be read
	for _, entry := range entries {
		path := filepath.Join(pins, entry.Name())
		err := checkPin(path, entry)
		// A call that the kernel refuses says nothing of the pin.
		if _, refused := errors.AsType[syscall.Errno](err); err != nil && !refused {
			remove(path, err)
		}
	}
	return report
}

// checkPin returns nil for a name that is none of ours.
func checkPin(path string, entry fs.DirEntry) error {
	name := entry.Name()
	hook, index, _ := strings.Cut(name, "-")
	ifindex, noIndex := strconv.Atoi(index)
	isMap := name == fastpathMapCounters || name == talliesPin
	isAttachment := noIndex == nil
	switch {
	case !isMap && !isAttachment:
		return nil
	case !entry.Type().IsRegular():
		return errors.New("it is no BPF object")
	case isMap:
		return checkMapPin(path)
	case Hook(hook) == Clsact:
		return nil
	}
	return checkLinkPin(path, attachment{hook: Hook(hook), ifindex: ifindex})
}

func checkMapPin(path string) error {
	m, err := ebpf.LoadPinnedMap(path, nil)
	if err != nil {
		return err
	}
	defer m.Close()
	if filepath.Base(path) == talliesPin {
		return regionSpec(fastpathVarTallies, int(m.ValueSize())).Compatible(m)
	}
	object, err := parseObject()
	if err != nil {
		return err
	}
	return object.Maps[fastpathMapCounters].Compatible(m)
}

func checkLinkPin(path string, want attachment) error {
	pinned, err := link.LoadPinnedLink(path, nil)
	if err != nil {
		return err
	}
	defer pinned.Close()
	info, err := pinned.Info()
	if err != nil {
		return err
	}
	var found attachment
	if xdp := info.XDP(); xdp != nil {
		found = attachment{hook: XDP, ifindex: int(xdp.Ifindex)}
	} else if tcx := info.TCX(); tcx != nil && tcx.AttachType == unix.BPF_TCX_INGRESS {
		found = attachment{hook: TCX, ifindex: int(tcx.Ifindex)}
	}
	// A link that was detached, or has outlived its interface, has no index.
	if found != want && found != (attachment{hook: want.hook}) {
		return errors.New("it is the link of another hook or interface")
	}
	return nil
}

// laterPins reports attachments that a later version has left in a node's folder. Their programs may see frames first.
func laterPins(dir string) error {
	pins, _ := filepath.Glob(filepath.Join(dir, "v[0-9]*", "*-*")) // a folder that cannot be read has no pins to speak of
	for _, pin := range pins {
		if folder := filepath.Dir(pin); filepath.Base(folder) != pinFormat {
			return fmt.Errorf("%s has the pins of a later tinyfib, which may still forward by its old rules: run that version, or `rm -r %[1]s`", folder)
		}
	}
	return nil
}
