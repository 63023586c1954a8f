package nspace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// Start runs a daemon in the namespace, with its output appended to a log, and returns its process
// id. The daemon outlives the caller and its terminal.
func (n Name) Start(log, program string, args ...string) (pid int, err error) {
	file, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	cmd := exec.CommandContext(context.Background(), program, args...)
	cmd.Stdout, cmd.Stderr, cmd.Dir, cmd.SysProcAttr = file, file, "/", &unix.SysProcAttr{Setsid: true}
	if err := n.Do(cmd.Start); err != nil {
		return 0, err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	// The kernel lets the caller go on before the process has its command line, without which it seems not to run.
	for len(ended) == 0 && len(commandLine(cmd.Process.Pid)) == 0 {
		time.Sleep(time.Millisecond)
	}
	return cmd.Process.Pid, nil
}

func commandLine(pid int) []byte {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)) // there is none once the process has ended
	return line
}

// Runs reports whether a process is alive in the namespace and has word on its command line, which
// tells it from a later one with the same id.
func (n Name) Runs(pid int, word string) bool {
	return bytes.Contains(commandLine(pid), []byte(word)) && isIn(pid, identities([]Name{n}))
}

// Stop ends a process for which [Name.Runs] holds, and waits until it is gone.
func (n Name) Stop(pid int, word string) error {
	ours := func(pid int) bool { return n.Runs(pid, word) }
	if end([]int{pid}, ours, unix.SIGTERM, 3*time.Second) == nil {
		return nil
	}
	return end([]int{pid}, ours, unix.SIGKILL, killTimeout)
}

const killTimeout = 30 * time.Second

type identity struct{ device, inode uint64 }

func identityOf(path string) (identity, bool) {
	var stat unix.Stat_t
	err := unix.Stat(path, &stat)
	return identity{stat.Dev, stat.Ino}, err == nil
}

func identities(names []Name) (ids []identity) {
	for _, name := range names {
		if id, ok := identityOf(name.path()); ok {
			ids = append(ids, id)
		}
	}
	return ids
}

func isIn(pid int, namespaces []identity) bool {
	id, ok := identityOf(fmt.Sprintf("/proc/%d/ns/net", pid))
	return ok && slices.Contains(namespaces, id)
}

// killAll repeats until no process is left, as one may be starting another.
func killAll(names []Name) error {
	namespaces := identities(names)
	inside := func(pid int) bool { return pid != os.Getpid() && isIn(pid, namespaces) }
	for {
		entries, err := os.ReadDir("/proc")
		if err != nil {
			return err
		}
		var pids []int
		for _, entry := range entries {
			if pid, notOne := strconv.Atoi(entry.Name()); notOne == nil && inside(pid) {
				pids = append(pids, pid)
			}
		}
		if len(pids) == 0 {
			return nil
		}
		if err := end(pids, inside, unix.SIGKILL, killTimeout); err != nil {
			return err
		}
	}
}

// end signals those of pids that ours accepts, and waits for them to exit. Each is held by a
// descriptor while it is checked, so the signal cannot reach a later process with the same id.
func end(pids []int, ours func(pid int) bool, signal unix.Signal, timeout time.Duration) error {
	held := map[int]int{}
	for _, pid := range pids {
		fd, err := unix.PidfdOpen(pid, 0)
		if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) {
			continue
		}
		if err != nil {
			return fmt.Errorf("open process %d: %w", pid, err)
		}
		defer unix.Close(fd) //nolint:errcheck
		if !ours(pid) {
			continue
		}
		if err := unix.PidfdSendSignal(fd, signal, nil, 0); err != nil && !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("signal process %d: %w", pid, err)
		}
		held[pid] = fd
	}
	deadline := time.Now().Add(timeout)
	for pid, fd := range held {
		for exited := 0; exited <= 0; exited, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 100) {
			if time.Now().After(deadline) {
				return fmt.Errorf("process %d has not ended after %s", pid, timeout)
			}
		}
	}
	return nil
}
