package datapath

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
)

const bankCount = int(fastpathLimitBANKS)

// program is a loaded program with its maps.
//
// Loading takes milliseconds, and replacing an XDP program far longer, which neither the first frame of
// a flow nor a reroute should wait for. So a change fills the next bank and then makes it the current
// one, in one store; a frame reads that offset once.
type program struct {
	*ebpf.Collection
	// features are the settings of the layouts that it can run, and room is their greatest size.
	features fastpathSettings
	room     int

	banks *region
	// globals is the memory of the program's variables, and bankOffset the one that says which bank is current.
	globals    *region
	bankOffset *uint32
	current    int
	// image is what the current bank was filled with.
	image []byte
	// idle is closed once no frame can be reading a bank that was left; nil for one that never was in use.
	idle [bankCount]chan struct{}
	// flows are the current bank's entries of the flow table, which the program stamps with the epoch.
	flows []fastpathEntry
	epoch uint32
}

func (p *program) suits(l *layout) bool { return l.settings == p.features && len(l.bytes) <= p.room }

// install takes the image of a layout that suits the program.
func (p *program) install(image []byte) {
	next := (p.current + 1) % bankCount
	if wait := p.idle[next]; wait != nil {
		<-wait
	}
	bank := p.banks.memory[next*p.room:][:p.room]
	copy(bank, image)
	// A CPU that reorders stores, as arm64 does, must not show this one before the bank. The program needs no
	// barrier, as the address of all that it reads there depends on the offset.
	atomic.StoreUint32(p.bankOffset, uint32(next*p.room))
	if p.flows != nil {
		idle := make(chan struct{})
		p.idle[p.current] = idle
		go func() {
			awaitPrograms()
			close(idle)
		}()
	}
	p.current, p.image = next, image
	p.flows = p.flowsIn(bank)
}

// mapGlobals makes the offset of the current bank plain memory. The library would copy to it, with no barrier.
func (p *program) mapGlobals(currentBank *ebpf.VariableSpec) error {
	globals, err := p.Maps[currentBank.SectionName].Clone()
	if err == nil {
		p.globals, err = mapRegion(globals)
	}
	if err == nil {
		p.bankOffset = &view[uint32](p.globals.memory[currentBank.Offset:])[0]
	}
	return err
}

// flowsIn goes by the image, so it does not matter what has become of the bank.
func (p *program) flowsIn(bank []byte) []fastpathEntry {
	flows := readAt[fastpathBank](p.image, 0).Stages[fastpathStageSTAGE_FLOW]
	return view[fastpathEntry](bank[flows.Entries:])[:flows.size()]
}

// live returns a copy of the bank that frames go by, as the kernel has it, but without the program's stamps.
func (p *program) live() (number int, bank []byte, err error) {
	var offset uint32
	if err := p.Variables[fastpathVarCurrentBank].Get(&offset); err != nil {
		return 0, nil, err
	}
	number = int(offset) / p.room % bankCount
	bank = slices.Clone(p.banks.memory[number*p.room:][:p.room])
	for i, flows := 0, p.flowsIn(bank); i < len(flows); i++ {
		flows[i].Used = 0
	}
	return number, bank, nil
}

// awaitPrograms returns once the programs that are running now have ended.
func awaitPrograms() {
	const global = 1 // this barrier is an RCU grace period
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, global, 0, 0); errno != 0 {
		time.Sleep(100 * time.Millisecond) // a kernel with nohz_full has none; a program runs for microseconds
	}
}

// usedFlows returns the destinations in the flow table that frames have matched since the last call, or
// since the bank was filled.
func (p *program) usedFlows() (used []fabric.MAC) {
	p.epoch++
	_ = p.Variables[fastpathVarEpoch].Set(p.epoch) // a store to memory, of the right size
	for _, entry := range p.flows {
		if entry.Used != 0 && entry.Used+1 >= p.epoch {
			used = append(used, fabric.MAC(entry.Key[0]))
		}
	}
	return used
}

func (p *program) close() {
	p.Close()
	p.banks.close()
	p.globals.close()
}
