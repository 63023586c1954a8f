// Package nspace manages named network namespaces, the same ones that `ip netns` sees.
package nspace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const dir = "/run/netns"

// Name is the name of a namespace.
type Name string

func (n Name) path() string { return filepath.Join(dir, string(n)) }

// Create adds namespaces. It leaves that to ip, which also sets up their folder as other tools expect.
func Create(names ...Name) error {
	var batch bytes.Buffer
	for _, name := range names {
		fmt.Fprintln(&batch, "netns add", name)
	}
	// An interrupt must not stop it between creating a file and mounting on it.
	cmd := exec.CommandContext(context.Background(), "ip", "-batch", "-")
	cmd.Stdin, cmd.SysProcAttr = &batch, &unix.SysProcAttr{Setpgid: true, Pdeathsig: unix.SIGKILL}
	// That signal comes when the starting thread ends, as one does that Do has used.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("create network namespaces, which needs CAP_SYS_ADMIN and CONFIG_NET_NS: %w: %s", err, bytes.TrimSpace(out))
	}
	return nil
}

// Below returns the namespace called root and those called root.SOMETHING, where they exist.
func Below(root Name) (names []Name) {
	entries, _ := os.ReadDir(dir) // there is no folder before the first namespace
	for _, entry := range entries {
		if name := entry.Name(); name == string(root) || strings.HasPrefix(name, string(root)+".") {
			names = append(names, Name(name))
		}
	}
	return names
}

// Destroy kills the processes in namespaces, and removes the namespaces with all their interfaces.
func Destroy(names ...Name) error {
	err := killAll(names)
	for _, name := range names {
		_ = unix.Unmount(name.path(), unix.MNT_DETACH) // if it matters, removing fails
		if failure := os.Remove(name.path()); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// Open returns a handle, which the caller closes.
func (n Name) Open() (netns.NsHandle, error) {
	handle, err := netns.GetFromPath(n.path())
	if err != nil {
		return handle, fmt.Errorf("open namespace %s: %w", n, err)
	}
	return handle, nil
}

// Do calls f on a thread inside the namespace. Sockets that it opens and processes that it starts
// stay there; goroutines that it starts do not.
func (n Name) Do(f func() error) error {
	handle, err := n.Open()
	if err != nil {
		return err
	}
	defer handle.Close()
	return Within(handle, f)
}

// Within is [Name.Do] for a namespace that need not have a name.
func Within(handle netns.NsHandle, f func() error) error {
	done := make(chan error)
	var enter func()
	enter = func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread's namespace counts as the whole process's. Hold on to it until
			// another thread has taken the job.
			handedOn := make(chan struct{})
			go func() {
				runtime.LockOSThread()
				close(handedOn)
				enter()
			}()
			<-handedOn
			runtime.UnlockOSThread()
			return
		}
		// The thread stays locked, so it ends with this goroutine and no other runs in the namespace.
		if err := netns.Set(handle); err != nil {
			done <- fmt.Errorf("enter a network namespace, which needs root: %w", err)
			return
		}
		done <- f()
	}
	go enter()
	return <-done
}

// Sysctl sets one of the calling thread's network settings, if the kernel has it.
func Sysctl(name, value string) error {
	err := os.WriteFile(filepath.Join("/proc/sys/net", name), []byte(value), 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
