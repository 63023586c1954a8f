package datapath

import (
	"sync"

	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// kernelTypes returns the BTF of the kernel without its modules, or nil if it has none.
var kernelTypes = sync.OnceValue(func() *btf.Spec {
	types, _ := btf.LoadKernelSpec() // the program does without
	return types
})

// seesQdiscs reports whether the kernel lets the program do what bpf/qdisc.h does.
func seesQdiscs() bool { return hasTCX() && kernelTypes() != nil }

// forgetKernelTypes lets a program that never runs the code of bpf/qdisc.h load without the kernel's BTF.
func forgetKernelTypes(instructions asm.Instructions) {
	for i := range instructions {
		in := &instructions[i]
		if in.IsKfuncCall() {
			*in = asm.Mov.Imm(asm.R0, 0)
		} else if btf.CORERelocationMetadata(in) != nil {
			in.Metadata = asm.Metadata{}
		}
	}
}
