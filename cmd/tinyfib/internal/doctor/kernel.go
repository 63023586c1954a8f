package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

const loopbackIndex = 1

func release() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // fails only for a bad pointer
	return unix.ByteSliceToString(system.Release[:])
}

func (e *exam) kernel() {
	linux := "Linux " + release()
	if e.Datapath == agent.OVS {
		e.ok("kernel", linux+"; this datapath needs no eBPF")
		return
	}
	hook := map[agent.Datapath]datapath.Hook{agent.EBPF: datapath.TCX, agent.XDP: datapath.XDP}[e.Datapath]
	switch err := loadFastPath(hook); {
	case errors.Is(err, unix.EPERM):
		e.add("kernel", Mend, linux+" does not let this user try the fast path", "run the command with sudo; in a container, start that with --privileged")
	case err != nil:
		e.add("kernel", Mend, fmt.Sprintf("%s refuses the fast path: %v", linux, err), "boot Linux 5.18 or later with CONFIG_BPF_SYSCALL, or use --datapath ovs")
	default:
		e.ok("kernel", linux+" accepts the fast path")
		e.tcHook()
	}
	if jit, err := os.ReadFile("/proc/sys/net/core/bpf_jit_enable"); err == nil && strings.TrimSpace(string(jit)) == "0" {
		e.add("jit", Warn, "eBPF is interpreted, which is several times slower", portbind.Run("sysctl -w net.core.bpf_jit_enable=1"))
	}
	e.pinDir()
}

// loadFastPath has the verifier judge the real program. It is attached nowhere, and its pins go to a
// file system that is mounted nowhere and ends with its descriptor.
func loadFastPath(hook datapath.Hook) error {
	config, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(config) //nolint:errcheck
	if err := unix.FsconfigCreate(config); err != nil {
		return err
	}
	mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(mount) //nolint:errcheck
	fast, err := datapath.Open(fmt.Sprintf("/proc/self/fd/%d", mount))
	if err != nil {
		return err
	}
	return errors.Join(fast.Install(hook, nil, nil), fast.Close())
}

func (e *exam) tcHook() {
	if _, err := link.QueryPrograms(link.QueryOptions{Target: loopbackIndex, Attach: ebpf.AttachTCXIngress}); err == nil {
		e.ok("tc", "the kernel has TCX")
	} else if hasModule("sch_ingress") && hasModule("cls_bpf") {
		e.ok("tc", "the kernel lacks TCX, and has clsact")
	} else {
		e.add("tc", Warn, "the kernel lacks TCX, and lists no modules for clsact", portbind.Run("modprobe -a sch_ingress cls_bpf"))
	}
}

// hasModule reports whether a module is loaded, built in or installed. Asking for its feature would load it.
func hasModule(name string) bool {
	if _, err := os.Stat("/sys/module/" + name); err == nil {
		return true
	}
	return slices.ContainsFunc([]string{"modules.builtin", "modules.dep"}, func(list string) bool {
		modules, _ := os.ReadFile(filepath.Join("/lib/modules", release(), list)) // a container has none
		return strings.Contains(string(modules), "/"+name+".ko")
	})
}

func (e *exam) pinDir() {
	var mount unix.Statfs_t
	dir := e.PinDir
	err := unix.Statfs(dir, &mount)
	for errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir) { // the agent creates what is missing
		dir = filepath.Dir(dir)
		err = unix.Statfs(dir, &mount)
	}
	switch {
	case err != nil:
		e.add("bpffs", Mend, fmt.Sprintf("cannot look at %s: %v", dir, err), "run the command with sudo")
	case uint32(mount.Type) != unix.BPF_FS_MAGIC:
		e.add("bpffs", Mend, e.PinDir+" is not on a BPF file system", portbind.Run("mount -t bpf bpf /sys/fs/bpf")+", and keep --pin-dir below that")
	default:
		e.ok("bpffs", e.PinDir+" is on a BPF file system")
	}
}
