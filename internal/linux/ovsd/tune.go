package ovsd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

func (i Instance) vsctl(ctx context.Context, args ...string) (string, error) {
	return i.Run(ctx, "ovs-vsctl", append([]string{"--timeout=60"}, args...)...)
}

// Configure sets keys of other_config, each given as key=value.
func (i Instance) Configure(ctx context.Context, settings ...string) error {
	args := []string{"set", "Open_vSwitch", "."}
	for _, setting := range settings {
		args = append(args, "other_config:"+setting)
	}
	_, err := i.vsctl(ctx, args...)
	return err
}

// ReplacePort gives a port's number, and so its flows, to another interface.
func (i Instance) ReplacePort(ctx context.Context, bridge, port, by string) error {
	number, err := i.vsctl(ctx, "get", "Interface", port, "ofport")
	if err == nil {
		_, err = i.vsctl(ctx, "del-port", bridge, port, "--", "add-port", bridge, by, "--", "set", "Interface", by, "ofport_request="+strings.TrimSpace(number))
	}
	return err
}

// PortType is how the userspace datapath reads and writes an interface.
type PortType string

// The types that use AF_XDP sockets.
const (
	// Polled ports are served by a PMD thread.
	Polled PortType = "afxdp"
	// Woken ports are served by the main thread, which sleeps until frames arrive.
	Woken PortType = "afxdp-nonpmd"
)

// UseAFXDP changes the type of all ports of a bridge, which keep their numbers and flows. They use native
// XDP, the best that a veth has: it lacks zero-copy, and TCP does not pass it in generic mode.
func (i Instance) UseAFXDP(ctx context.Context, bridge string, kind PortType) error {
	ports, err := i.vsctl(ctx, "list-ifaces", bridge)
	if err != nil {
		return err
	}
	for port := range strings.FieldsSeq(ports) {
		complaint, err := i.vsctl(ctx, "set", "Interface", port, "type="+string(kind), "options:xdp-mode=native")
		if err != nil {
			return err
		}
		// ovs-vsctl succeeds even if the port cannot be opened.
		if problem, err := i.vsctl(ctx, "--bare", "--columns=error", "list", "Interface", port); err != nil || problem != "" {
			return cmp.Or(err, fmt.Errorf("port %s: %s", port, cmp.Or(problem, complaint)))
		}
	}
	return nil
}

// Pause stops the switch's threads, polling ones too, until [Instance.Resume].
func (i Instance) Pause() error { return i.signal(unix.SIGSTOP) }

// Resume returns once a paused switch serves again.
func (i Instance) Resume(ctx context.Context) error {
	if err := i.signal(unix.SIGCONT); err != nil {
		return err
	}
	// The switch takes a pause for slow revalidation, and shrinks its cache.
	return i.WidenCache(ctx)
}

// WidenCache lets the datapath cache as many flows as it would grow to by itself, in minutes.
func (i Instance) WidenCache(ctx context.Context) error {
	_, err := i.Run(ctx, "ovs-appctl", "--timeout=60", "upcall/set-flow-limit", "200000")
	return err
}

func (i Instance) signal(signal unix.Signal) error {
	// The handle is taken before the check, so the signal cannot reach a later process with the same id.
	process, err := os.FindProcess(Pid(i.Dir, "ovs-vswitchd"))
	if err != nil {
		return err
	}
	defer process.Release() //nolint:errcheck // only closes the handle
	if !i.Netns.Runs(process.Pid, "ovs-vswitchd") {
		return fmt.Errorf("ovs-vswitchd is not running in %s", i.Netns)
	}
	return process.Signal(signal)
}
