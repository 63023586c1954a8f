// Package ovs is the Open vSwitch back end: it keeps one bridge's ports and flows equal to a
// [flow.Pipeline], and leaves all else on that bridge as it is.
//
// It changes the bridge over OVSDB and OpenFlow. It starts ovs-ofctl only to compare flows by their text, and
// ovs-vsctl only for a [Tap] and for [Bridge.Leave].
package ovs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// commandTimeout keeps a stopped ovs-vswitchd from blocking its caller for good.
const commandTimeout = time.Minute

// Bridge names a bridge of one Open vSwitch.
type Bridge struct {
	Name string
	// RunDir holds the sockets of a private Open vSwitch; it is empty for the system's own.
	RunDir string
}

// run returns a tool's output, and any error with what it complained of.
func (b Bridge) run(ctx context.Context, input []byte, tool string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, tool, args...)
	if b.RunDir != "" {
		cmd.Env = append(os.Environ(), "OVS_RUNDIR="+b.RunDir)
	}
	var complaint bytes.Buffer
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &complaint
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return nil, fmt.Errorf("%s is not installed: run `apt-get install openvswitch-switch`", tool)
	}
	if err != nil {
		return out, fmt.Errorf("%s %s: %w: %s", tool, strings.Join(args, " "), err, bytes.TrimSpace(complaint.Bytes()))
	}
	return out, nil
}

// ofctl names the bridge by its socket, as some commands would take a bare name for that of a file.
func (b Bridge) ofctl(ctx context.Context, input []byte, command string, args ...string) ([]byte, error) {
	return b.run(ctx, input, "ovs-ofctl", append([]string{"-O", "OpenFlow15", "--no-names", command, "unix:" + b.socket()}, args...)...)
}

func (b Bridge) runDir() string {
	return cmp.Or(b.RunDir, os.Getenv("OVS_RUNDIR"), "/var/run/openvswitch")
}

// socket is where the bridge speaks OpenFlow.
func (b Bridge) socket() string { return filepath.Join(b.runDir(), b.Name+".mgmt") }

// Database returns the socket of the bridge's ovsdb-server.
func (b Bridge) Database() string { return filepath.Join(b.runDir(), "db.sock") }

// follow connects to the database for one job.
func (b Bridge) follow(ctx context.Context) (_ *ovsdb.Monitor, hangUp func()) {
	ctx, cancel := context.WithCancel(ctx)
	return ovsdb.Follow(ctx, b.Database(), b.Name), cancel
}

// Ensure creates the bridge if it is missing, on the userspace datapath if asked to, and reports
// whether it is on that datapath. A bridge that it creates drops what no flow matches. If tableSize is
// not 0, Open vSwitch refuses more flows than that in table 0, as a switch of that size would, unless
// the bridge or that table's settings are someone else's.
func (b Bridge) Ensure(ctx context.Context, userspace bool, tableSize int) (bool, error) {
	database, hangUp := b.follow(ctx)
	defer hangUp()
	return database.Ensure(ctx, userspace, tableSize)
}
