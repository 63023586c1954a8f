package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/cilium/ebpf"
)

const talliesPin = "tallies"

// tallies count frames by the rank of the policy's rule that decided. They are rows of 64-bit words: one
// for each possible CPU, one for what earlier tallies counted, and one with each rank's [flow.Rule.Counter].
type tallies struct {
	*region
	ranks, cpus int
	pinned      bool
}

func newTallies(counters []uint64) (*tallies, error) {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	t := &tallies{cpus: cpus, ranks: (len(counters) + 7) &^ 7} // so that no two CPUs share a cache line
	t.region, err = newRegion(fastpathVarTallies, 8*t.ranks*(cpus+2))
	if err != nil {
		return nil, err
	}
	copy(t.counters(), counters)
	return t, nil
}

func (t *tallies) row(n int) []uint64 { return view[uint64](t.memory)[n*t.ranks:][:t.ranks] }

func (t *tallies) counters() []uint64 { return t.row(t.cpus + 1) }

// read returns the counts that are not 0. It takes nil for no tallies.
func (t *tallies) read() map[uint64]uint64 {
	counts := map[uint64]uint64{}
	for n := 0; t != nil && n <= t.cpus; n++ {
		for rank, frames := range t.row(n) {
			if counter := t.counters()[rank]; frames > 0 && counter != 0 {
				counts[counter] += frames
			}
		}
	}
	return counts
}

// succeed takes over the pin and the counts of the tallies that were in use before, perhaps by another
// process. It takes nil for no tallies.
func (t *tallies) succeed(pin string) error {
	if t != nil && t.pinned {
		return nil
	}
	if t != nil {
		if err := t.inherit(pin); err != nil {
			return fmt.Errorf("carry the policies' counters over: %w", err)
		}
	}
	if err := os.Remove(pin); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if t == nil {
		return nil
	}
	t.pinned = true
	return t.Pin(pin)
}

func (t *tallies) inherit(pin string) error {
	m, err := ebpf.LoadPinnedMap(pin, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	old := tallies{cpus: t.cpus, ranks: int(m.ValueSize()) / 8 / (t.cpus + 2)}
	old.region, err = mapRegion(m)
	if err != nil {
		return err
	}
	defer old.close()
	counts := old.read()
	for rank, counter := range t.counters() {
		t.row(t.cpus)[rank] = counts[counter]
		delete(counts, counter)
	}
	return nil
}
