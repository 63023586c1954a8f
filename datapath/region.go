package datapath

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// region is a map of one value, which the program reads as plain memory, and so does this process.
type region struct {
	*ebpf.Map
	memory []byte
}

func regionSpec(name string, size int) *ebpf.MapSpec {
	return &ebpf.MapSpec{Name: "tinyfib_" + name, Type: ebpf.Array, KeySize: 4, ValueSize: uint32(size), MaxEntries: 1, Flags: unix.BPF_F_MMAPABLE}
}

func newRegion(name string, size int) (*region, error) {
	m, err := ebpf.NewMap(regionSpec(name, size))
	if err != nil {
		return nil, fmt.Errorf("make a map of %d bytes for the fast path's %s: %w", size, name, err)
	}
	return mapRegion(m)
}

// mapRegion takes the map over. The library's own mapping cannot be read in place.
func mapRegion(m *ebpf.Map) (*region, error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map %s into memory: %w", m, err), m.Close())
	}
	return &region{m, memory}, nil
}

// close leaves the map to the programs that use it.
func (r *region) close() {
	if r != nil {
		_, _ = unix.Munmap(r.memory), r.Close() // they fail only for what is not open
	}
}

// standIn puts the region in place of one that REGION has declared.
func (r *region) standIn(variable string, spec *ebpf.CollectionSpec, options *ebpf.CollectionOptions) {
	options.MapReplacements[resizeRegion(variable, len(r.memory), spec)] = r.Map
}

// resizeRegion returns the name of the region's map.
func resizeRegion(variable string, size int, spec *ebpf.CollectionSpec) string {
	section := spec.Variables[variable].SectionName
	delete(spec.Variables, variable)
	spec.Maps[section] = regionSpec(variable, size)
	return section
}
