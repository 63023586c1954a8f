package datapath

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// smallestBank spares a table of common size any reloading as it grows.
const smallestBank = 1024

var parseObject = sync.OnceValues(loadFastpath)

// load creates the maps of a layout and a program over them. The maps live as long as the program.
func (l *layout) load(hook Hook, counters *ebpf.Map) (*program, error) {
	object, err := parseObject()
	if err != nil {
		return nil, err
	}
	spec := object.Copy()
	for name := range spec.Programs {
		if name != hook.program() {
			delete(spec.Programs, name)
		}
	}
	if err := spec.Variables[fastpathVarSettings].Set(l.settings); err != nil {
		return nil, err
	}
	room := max(smallestBank, 2*len(l.pairs.entries))
	spec.Maps[fastpathMapPairs].Flags = unix.BPF_F_NO_PREALLOC // most banks are empty most of the time
	for name, entries := range map[string]int{
		fastpathMapPorts: len(l.ports), fastpathMapRules: len(l.rules),
		fastpathMapMacs: len(l.macs), fastpathMapQuestions: len(l.questions), fastpathMapPairs: int(bankCount) * room,
	} {
		spec.Maps[name].MaxEntries = uint32(max(entries, 1))
	}
	loaded, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{
		MapReplacements: map[string]*ebpf.Map{fastpathMapCounters: counters},
	})
	if err != nil {
		return nil, fmt.Errorf("load the fast path, which needs Linux 5.18 or later and CAP_BPF: %w", err)
	}
	p := &program{Collection: loaded, layout: l, room: room, epoch: 1}
	if err := errors.Join(l.fill(loaded.Maps), p.Variables[fastpathVarEpoch].Set(p.epoch), p.setPairs(l.pairs)); err != nil {
		loaded.Close()
		return nil, fmt.Errorf("fill the fast path's maps: %w", err)
	}
	return p, nil
}

func (l *layout) fill(maps map[string]*ebpf.Map) error {
	indices := make([]uint32, len(l.rules))
	for i := range indices {
		indices[i] = uint32(i)
	}
	if _, err := maps[fastpathMapRules].BatchUpdate(indices, l.rules, nil); err != nil {
		return err
	}
	return errors.Join(putAll(maps[fastpathMapPorts], l.ports), putAll(maps[fastpathMapMacs], l.macs),
		putAll(maps[fastpathMapQuestions], l.questions))
}

func putAll[K comparable, V fastpathPort | fastpathAction](m *ebpf.Map, entries map[K]V) error {
	if len(entries) == 0 {
		return nil
	}
	keys, values := make([]K, 0, len(entries)), make([]V, 0, len(entries))
	for key, value := range entries {
		keys, values = append(keys, key), append(values, value)
	}
	_, err := m.BatchUpdate(keys, values, nil)
	return err
}
