package datapath

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
)

const bankCount = uint32(fastpathLimitBANKS)

// program is a loaded program with its maps.
//
// Loading takes milliseconds, and replacing an XDP program far longer, which the first frame of a flow
// should not wait for. So the rules that come and go with flows are kept in banks. A change fills the
// next bank and then makes it the current one, in one store; a frame reads that number once.
type program struct {
	*ebpf.Collection
	layout *layout
	// room is the most entries that one bank can take.
	room int

	current uint32
	banks   [bankCount]fastpathBank
	keys    []fastpathPairKey // of the current bank
	// emptied yields once a bank that was left has been emptied; nil for one that is.
	emptied [bankCount]chan error
	// epoch is what the program stamps the flow table's entries with as it uses them.
	epoch uint32
}

// setPairs replaces the rules of the banks. They must fit.
func (p *program) setPairs(set pairSet) error {
	next, pairs := (p.current+1)%bankCount, p.Maps[fastpathMapPairs]
	if wait := p.emptied[next]; wait != nil {
		if p.emptied[next] = nil; <-wait != nil {
			return errors.New("cannot empty a bank of rules")
		}
	}
	keys, actions := make([]fastpathPairKey, 0, len(set.entries)), make([]fastpathAction, 0, len(set.entries))
	for key, action := range set.entries {
		key.Src |= uint64(next) << 56
		keys, actions = append(keys, key), append(actions, action)
	}
	if len(keys) > 0 {
		if _, err := pairs.BatchUpdate(keys, actions, nil); err != nil {
			return fmt.Errorf("fill a bank of rules: %w", err)
		}
	}
	p.banks[next] = set.bank
	if err := p.Variables[fastpathVarBanks].Set(p.banks); err != nil {
		return err
	}
	if err := p.Variables[fastpathVarCurrentBank].Set(next); err != nil {
		return err
	}
	if old := p.keys; old != nil {
		done := make(chan error, 1)
		p.emptied[p.current] = done
		go func() { done <- deleteOnceUnused(pairs, old) }()
	}
	p.current, p.keys = next, keys
	return nil
}

// deleteOnceUnused waits for the programs that are running now to end, as the kernel would hand an entry
// that one is still reading to the next update.
func deleteOnceUnused(pairs *ebpf.Map, keys []fastpathPairKey) (err error) {
	const global = 1 // this barrier is an RCU grace period
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, global, 0, 0); errno != 0 {
		time.Sleep(100 * time.Millisecond) // a kernel with nohz_full has none; a program runs for under a microsecond
	}
	if len(keys) > 0 {
		_, err = pairs.BatchDelete(keys, nil)
	}
	return err
}

// usedGates returns the destinations in the flow table that frames have matched since the last call, or
// since the bank was filled.
func (p *program) usedGates() (used []fabric.MAC, err error) {
	p.epoch++
	if err := p.Variables[fastpathVarEpoch].Set(p.epoch); err != nil {
		return nil, err
	}
	for _, key := range p.keys {
		var gate fastpathAction
		if uint8(key.Src>>48) != gateTuple {
			continue
		}
		if err := p.Maps[fastpathMapPairs].Lookup(key, &gate); err != nil {
			return nil, fmt.Errorf("read which flows are in use: %w", err)
		}
		if gate.Used != 0 && gate.Used+1 >= p.epoch {
			used = append(used, fabric.MAC(key.Dst))
		}
	}
	return used, nil
}

// close must not take the map from under a bank that is being emptied.
func (p *program) close() {
	go func() {
		for _, wait := range p.emptied {
			if wait != nil {
				<-wait //nolint:errcheck // the map goes either way
			}
		}
		p.Close()
	}()
}
