package datapath

import (
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
)

var parseObject = sync.OnceValues(loadFastpath)

// load creates the maps of a layout and a program over them. The maps live as long as the program.
func (l *layout) load(hook Hook, counters *ebpf.Map) (*ebpf.Collection, error) {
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
	for name, entries := range map[string]int{
		fastpathMapPorts: len(l.ports), fastpathMapRules: len(l.rules),
		fastpathMapMacs: len(l.macs), fastpathMapQuestions: len(l.questions),
	} {
		spec.Maps[name].MaxEntries = uint32(max(entries, 1))
	}
	loaded, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{
		MapReplacements: map[string]*ebpf.Map{fastpathMapCounters: counters},
	})
	if err != nil {
		return nil, fmt.Errorf("load the fast path, which needs Linux 5.18 or later and CAP_BPF: %w", err)
	}
	if err := l.fill(loaded.Maps); err != nil {
		loaded.Close()
		return nil, fmt.Errorf("fill the fast path's maps: %w", err)
	}
	return loaded, nil
}

func (l *layout) fill(maps map[string]*ebpf.Map) error {
	indices := make([]uint32, len(l.rules))
	for i := range indices {
		indices[i] = uint32(i)
	}
	if _, err := maps[fastpathMapRules].BatchUpdate(indices, l.rules, nil); err != nil {
		return err
	}
	if err := putAll(maps[fastpathMapPorts], l.ports); err != nil {
		return err
	}
	if err := putAll(maps[fastpathMapMacs], l.macs); err != nil {
		return err
	}
	return putAll(maps[fastpathMapQuestions], l.questions)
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
