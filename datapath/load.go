package datapath

import (
	"fmt"
	"math/bits"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"github.com/tinyfib/tinyfib/internal/dataplane/classifier"
)

// smallestBank spares a node of common size any reloading as its tables grow.
const smallestBank = 128 << 10

var parseObject = sync.OnceValues(loadFastpath)

// load returns a program that runs a layout, and has room for larger ones.
func (f *FastPath) load(l *layout, hook Hook) (*program, error) {
	if l.settings.Level0 && seesQdiscs() {
		// A kernel may change the types that this reads. Limits then wait for the agent.
		if p, err := f.loadAs(l, hook, true); err == nil {
			return p, nil
		}
	}
	return f.loadAs(l, hook, false)
}

func (f *FastPath) loadAs(l *layout, hook Hook, withQdiscs bool) (*program, error) {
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
	p := &program{features: l.settings, room: max(smallestBank, 1<<bits.Len(uint(len(l.bytes)*3/2))), epoch: 1}
	settings, policy := l.settings, f.policy
	setMasks(spec.Programs[hook.program()].Instructions, p.room)
	policy.describe(&settings)
	settings.SeesQdiscs = withQdiscs
	if err := spec.Variables[fastpathVarSettings].Set(settings); err != nil {
		return nil, err
	}
	p.banks, err = newRegion(fastpathVarBanks, bankCount*p.room+int(fastpathLimitOVERHANG))
	if err != nil {
		return nil, err
	}
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{fastpathMapCounters: f.counters, fastpathMapCaptures: f.captures.ring}}
	f.captures.allowances.standIn(fastpathVarAllowances, spec, &options)
	p.banks.standIn(fastpathVarBanks, spec, &options)
	if settings.SeesQdiscs {
		options.Programs.KernelTypes = kernelTypes()
	} else {
		forgetKernelTypes(spec.Programs[hook.program()].Instructions)
	}
	if policy.image != nil {
		policy.image.standIn(fastpathVarPolicy, spec, &options)
		policy.tallies.standIn(fastpathVarTallies, spec, &options)
	} else {
		// Linux 6.1 verifies the classifier's global functions even where nothing calls them.
		resizeRegion(fastpathVarPolicy, classifier.Overhang, spec)
	}
	p.Collection, err = ebpf.NewCollectionWithOptions(spec, options)
	if err != nil {
		p.banks.close()
		return nil, fmt.Errorf("load the fast path, which needs Linux 5.18 or later and CAP_BPF: %w", err)
	}
	p.usedFlows() // starts the first epoch
	if err := p.mapGlobals(spec.Variables[fastpathVarCurrentBank]); err != nil {
		p.close()
		return nil, err
	}
	p.install(l.bytes)
	return p, nil
}

func setMasks(instructions asm.Instructions, room int) {
	masks := map[fastpathPlaceholder]int{fastpathPlaceholderMASK_OF_BANK: (bankCount - 1) * room, fastpathPlaceholderMASK_WITHIN_BANK: room - 1}
	for i, in := range instructions {
		if mask, ok := masks[fastpathPlaceholder(in.Constant)]; ok && in.OpCode == asm.And.Op(asm.ImmSource) {
			instructions[i].Constant = int64(mask)
		}
	}
}
