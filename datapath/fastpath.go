package datapath

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// Device is the interface behind a port.
type Device struct {
	Index int
	// Direct is set for a veth whose other end is in another namespace. TC then hands frames
	// straight to that end, past the veth's own qdisc and any capture on it.
	Direct bool
	// Guest is set if others may give the interface a traffic limit at any time. The program then looks for one with each frame.
	// Before Linux 6.6 it cannot, and only does without Direct.
	Guest bool
	// Shaped is set if frames must leave through the interface's qdisc. XDP cannot do that, so it hands them over.
	Shaped bool
	// Filtered is set if frames that arrive must pass others' TC filters. The program answers or drops those that it
	// would, and hands over those that it would forward.
	Filtered bool
	// Unclaimed is set if the interface must not get a qdisc, so it has a program only at a hook that needs none.
	Unclaimed bool
	// Stacked is set for an interface on top of another, which has no XDP. Under XDP it has no program.
	Stacked bool
	// MTU may be left 0 if it is at least 1280. Frames that are too long for the interface are dropped and counted.
	MTU int
}

// FastPath is the eBPF side of one node. It works on the network namespace of the calling thread,
// and is not safe for concurrent use.
type FastPath struct {
	pins      string
	pinDamage error
	counters  *ebpf.Map
	captures  captures

	hook    Hook
	devices map[fabric.Port]Device
	policy  *policy
	record  bool // for tests
	loaded  *program
	// attached has the devices that run the loaded program.
	attached map[Device]attachment
	// used holds the flows that were seen in banks that are gone.
	used map[fabric.MAC]bool
}

// Open returns the fast path whose pins are in dir, a folder on a BPF file system. What an earlier
// process attached keeps running until the first [FastPath.Install], and its counts carry on.
func Open(dir string) (*FastPath, error) {
	pins := filepath.Join(dir, pinFormat)
	damage := errors.Join(removeDamagedPins(dir), laterPins(dir))
	made := os.MkdirAll(pins, 0o700)
	if pinnable, err := isPinnable(pins); !pinnable {
		return nil, errors.Join(fmt.Errorf("%s is not a folder on a BPF file system: run as root, after `mount -t bpf bpf /sys/fs/bpf`", dir), made, err)
	}
	object, err := parseObject()
	if err != nil {
		return nil, err
	}
	spec := object.Maps[fastpathMapCounters].Copy()
	spec.Pinning = ebpf.PinByName
	counters, err := ebpf.NewMapWithOptions(spec, ebpf.MapOptions{PinPath: pins})
	if err != nil {
		return nil, fmt.Errorf("open the fast path's counters, which needs CAP_BPF: %w", err)
	}
	captures, err := newCaptures(object)
	if err != nil {
		return nil, errors.Join(err, counters.Close())
	}
	return &FastPath{pins: pins, pinDamage: damage, counters: counters, captures: captures, used: map[fabric.MAC]bool{}}, nil
}

// Close lets go of the fast path, which stays attached and keeps forwarding.
func (f *FastPath) Close() error {
	f.unload()
	f.policy.close()
	return errors.Join(f.captures.close(), f.counters.Close())
}

func (f *FastPath) unload() {
	f.noteUsed()
	if f.loaded != nil {
		f.loaded.close()
	}
	f.loaded, f.attached = nil, nil
}

// Install makes the devices forward by rules, and detaches from all others. Each device changes
// over in one step. After an error some may still run the old rules: call [Detach].
func (f *FastPath) Install(hook Hook, rules []flow.Rule, devices map[fabric.Port]Device) (err error) {
	defer func() {
		if err != nil {
			f.unload()
		}
	}()
	if !f.policy.holds(rules) {
		f.unload()
		f.policy.close()
		f.policy, err = newPolicy(rules)
		if err != nil {
			return err
		}
	}
	devices = devicesAt(hook, devices)
	room := 0
	if f.loaded != nil {
		room = len(f.loaded.image) * 9 / 8
	}
	l := newLayout(rules, devices, f.policy.roots, room)
	l.settings.Record = f.record
	if f.loaded != nil && hook == f.hook && f.loaded.suits(l) {
		f.noteUsed()
		f.loaded.install(l.bytes)
		if maps.Equal(devices, f.devices) {
			return nil
		}
	} else {
		f.unload()
		f.loaded, err = f.load(l, hook)
		if err != nil {
			return err
		}
	}
	f.hook, f.devices = hook, devices
	if err := f.attachAll(); err != nil {
		return err
	}
	return f.policy.tallies.succeed(filepath.Join(f.pins, talliesPin))
}

func (f *FastPath) noteUsed() {
	if f.loaded != nil {
		for _, destination := range f.loaded.usedFlows() {
			f.used[destination] = true
		}
	}
}

// UsedFlows returns the destinations of the rules in [flow.TableFlow] that frames have matched since
// the last call.
func (f *FastPath) UsedFlows() []fabric.MAC {
	defer clear(f.used)
	f.noteUsed()
	return slices.Collect(maps.Keys(f.used))
}

// Repair writes the maps again if someone has changed them, and attaches the installed program wherever
// someone has detached or replaced it. It returns what it has found so.
func (f *FastPath) Repair() ([]inspect.Entry, error) {
	if f.loaded == nil {
		return nil, nil
	}
	damage, _ := f.programEntries(f.devices) // they are attached afresh whether or not they can be listed
	damage = append(inspect.Damage(damage), f.policy.repair()...)
	number, bank, err := f.loaded.live()
	if image, level0 := f.loaded.image, f.loaded.features.Level0; err == nil && !bytes.HasPrefix(bank, image) {
		damage = append(damage, compareBank(number, bank, image))
		damage = append(damage, inspect.Damage(compareRules(decode(bank, level0, f.devices), decode(image, level0, f.devices)))...)
		f.noteUsed()
		f.loaded.install(image)
	}
	f.attached = nil
	return damage, errors.Join(err, f.attachAll())
}

// attachAll leaves alone the devices that it has attached the program to before, as each takes the kernel's lock on all interfaces.
func (f *FastPath) attachAll() (err error) {
	wanted, attached := map[attachment]bool{}, map[Device]attachment{}
	for _, device := range f.devices {
		if !device.takesProgram(f.hook) {
			continue
		}
		at, done := f.attached[device]
		if !done {
			at, err = attach(f.pins, f.hook, device.Index, f.loaded.Programs[f.hook.program()])
		}
		if err != nil {
			return err
		}
		wanted[at], attached[device] = true, at
	}
	f.attached = attached
	return detachAll(f.pins, wanted)
}
