package setup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
)

// daemon is a command of tinyfib that a host keeps running, either as the package's unit or in the background.
type daemon struct {
	command string
	systemd bool
	flags   []string
	// unitFlags are those that its unit adds.
	unitFlags []string
	// effect is what else changes when it starts.
	effect string
}

func (r *Record) planner() daemon {
	return daemon{
		command: "planner", systemd: r.Systemd,
		flags:     []string{"--listen", r.Planners, "--certs", plannerDir, "--signer", signerDir},
		unitFlags: []string{"--listen", string(rpc.DefaultAddress), "--state", plannerState},
	}
}

func (r *Record) agent() daemon {
	flags := []string{"--node", r.Node, "--planner", r.Planners, "--certs", agentDir, "--datapath", string(r.Datapath), "--bridge", r.Bridge, "--pin-dir", r.PinDir}
	if r.OVSRunDir != "" {
		flags = append(flags, "--ovs-rundir", r.OVSRunDir)
	}
	if r.Userspace {
		flags = append(flags, "--ovs-userspace")
	}
	return daemon{command: "agent", systemd: r.Systemd, flags: flags, effect: "; it creates the Open vSwitch bridge " + r.Bridge + " if that is missing"}
}

func (r *Record) renewer() daemon {
	return daemon{command: "renew", systemd: r.Systemd, unitFlags: []string{"--every", "1h"}}
}

// hasUnits reports whether the package is installed.
func hasUnits() bool {
	return slices.ContainsFunc([]string{"/lib", "/usr/lib", "/etc"}, func(dir string) bool { return exists(dir + "/systemd/system/tinyfib-renew.service") })
}

func systemdRuns() bool { return exists("/run/systemd/system") }

func (d daemon) unit() string      { return "tinyfib-" + d.command }
func (d daemon) flagsFile() string { return configDir + "/" + d.command + ".flags" }
func (d daemon) pidFile() string   { return runDir + "/" + d.command + ".pid" }
func (d daemon) logFile() string   { return runDir + "/" + d.command + ".log" }

// flagsText is an EnvironmentFile of the unit.
func (d daemon) flagsText() []byte {
	return fmt.Appendf(nil, "# Written by `tinyfib init` or `tinyfib join`. Put further flags into /etc/default/%s.\nSETUP=%q\n", d.unit(), strings.Join(d.flags, " "))
}

// log says how to read the daemon's log.
func (d daemon) log() string {
	if d.systemd {
		return "`journalctl -u " + d.unit() + "`"
	}
	return d.logFile()
}

func (d daemon) systemctl(ctx context.Context, args ...string) error {
	out, err := exec.CommandContext(ctx, "systemctl", append(args, d.unit())...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("systemctl %s %s: %w: %s", strings.Join(args, " "), d.unit(), err, bytes.TrimSpace(out))
	}
	return nil
}

// runs goes by a lock on the pid file, which a daemon in the background inherits. Unlike its id, that ends with it.
func (d daemon) runs(ctx context.Context) bool {
	if d.systemd {
		return d.systemctl(ctx, "is-active", "--quiet") == nil
	}
	file, err := os.Open(d.pidFile())
	if err != nil {
		return false
	}
	defer file.Close()
	return unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil
}

// addStart starts a daemon, unless it runs with these flags.
func (p *Plan) addStart(ctx context.Context, d daemon) {
	sameFlags := d.flags == nil || holds(d.flagsFile(), d.flagsText())
	if sameFlags && d.runs(ctx) {
		return
	}
	change := fmt.Sprintf("start `tinyfib %s` in the background, with its log in %s", d.command, d.logFile())
	if d.systemd {
		change = "enable and start the unit " + d.unit()
	}
	p.add(change+d.effect, d.start)
}

func (d daemon) start(ctx context.Context) error {
	if err := d.stop(ctx); err != nil {
		return err
	}
	if d.flags != nil {
		if err := userfile.WritePrivate(d.flagsFile(), d.flagsText()); err != nil {
			return err
		}
	}
	if d.systemd {
		return d.systemctl(ctx, "enable", "--now")
	}
	return d.startInBackground()
}

func (d daemon) startInBackground() error {
	program, err := os.Executable()
	if err := errors.Join(err, os.MkdirAll(runDir, 0o755)); err != nil {
		return err
	}
	log, err := os.OpenFile(d.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	pid, err := os.OpenFile(d.pidFile(), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer pid.Close()
	if err := unix.Flock(int(pid.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	// The daemon writes its own id, so that it is on file even if this command is killed. It holds the locked file as its
	// standard input, which the programs that it runs do not inherit.
	args := slices.Concat([]string{"-c", `echo $$ >&0 && ulimit -c 0 && exec "$@"`, "sh", program, d.command}, d.unitFlags, d.flags)
	cmd := exec.CommandContext(context.Background(), "/bin/sh", args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Dir, cmd.SysProcAttr = pid, log, log, "/", &unix.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	go cmd.Wait() //nolint:errcheck // only reaps it
	return nil
}

// stop returns once the daemon has ended, and will not start again.
func (d daemon) stop(ctx context.Context) error {
	if d.systemd {
		return d.systemctl(ctx, "disable", "--now")
	}
	const killAfter = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	began := time.Now()
	rpc.Poll(ctx, func() bool {
		text, _ := os.ReadFile(d.pidFile()) // one that has just started may not have written it yet
		if !d.runs(ctx) {
			return true
		}
		signal := unix.SIGTERM
		if time.Since(began) > killAfter {
			signal = unix.SIGKILL
		}
		if pid, _ := strconv.Atoi(string(bytes.TrimSpace(text))); pid > 1 {
			_ = unix.Kill(pid, signal) // the lock tells whether it has worked
		}
		return false
	})
	if d.runs(ctx) {
		return fmt.Errorf("the process in %s does not end", d.pidFile())
	}
	return nil
}

// await tries until there is no error, and gives up early if the daemon has ended.
func (d daemon) await(ctx context.Context, try func(context.Context) error) (err error) {
	waiting, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	state := "is not ready after " + waitTimeout.String()
	rpc.Poll(waiting, func() bool {
		failure := try(waiting)
		if failure != nil && err != nil && waiting.Err() != nil {
			return true // the earlier reason tells more
		}
		err = failure
		if err != nil && !d.runs(ctx) {
			state = "has ended"
			return true
		}
		return err == nil
	})
	if err == nil || ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("the %s %s (%w): read %s", d.command, state, plainly(err), d.log())
}
