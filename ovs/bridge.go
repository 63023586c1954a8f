// Package ovs is the Open vSwitch back end: it keeps one bridge's ports and flows equal to a
// [flow.Pipeline], and leaves all else on that bridge as it is.
//
// It drives ovs-vsctl and ovs-ofctl, so it works with whichever version of Open vSwitch is
// installed, and speaks OpenFlow itself only where starting a program would take too long.
package ovs

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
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

// Database returns the socket of the bridge's ovsdb-server.
func (b Bridge) Database() string { return filepath.Join(b.runDir(), "db.sock") }

// Ensure creates the bridge if it is missing, on the userspace datapath if asked to, and reports
// whether it is on that datapath. A bridge that it creates drops what no flow matches. If tableSize is
// not 0, Open vSwitch refuses more flows than that in table 0, as a switch of that size would, unless
// the bridge or that table's settings are someone else's.
func (b Bridge) Ensure(ctx context.Context, userspace bool, tableSize int) (bool, error) {
	out, err := b.run(ctx, nil, "ovs-vsctl", "--format=json", "--", "--if-exists", "--columns=datapath_type,external_ids,flow_tables", "list", "Bridge", b.Name,
		"--", "--columns=flow_limit", "find", "Flow_Table", "name="+b.limitName())
	if err != nil {
		return false, err
	}
	var bridges struct{ Data [][3]json.RawMessage }
	var limits struct{ Data [][1]int }
	tables := json.NewDecoder(bytes.NewReader(out))
	if err := errors.Join(tables.Decode(&bridges), tables.Decode(&limits)); err != nil {
		return false, fmt.Errorf("read the list of bridges: %w", err)
	}
	var commands []string
	if len(bridges.Data) > 0 {
		var datapath string
		var ids ovsdb.Map[string, string]
		var settings ovsdb.Map[int, ovsdb.UUID]
		if row := bridges.Data[0]; errors.Join(json.Unmarshal(row[0], &datapath), json.Unmarshal(row[1], &ids), json.Unmarshal(row[2], &settings)) != nil {
			return false, fmt.Errorf("cannot read the settings of bridge %s: %s", b.Name, row)
		}
		if userspace = datapath == "netdev"; len(limits.Data) == 0 && (ids[ovsdb.MadeKey] == "" || settings[0] != "") {
			tableSize = 0
		}
	} else {
		// Without --may-exist, so that a bridge which someone has added just now keeps its settings.
		commands = append(commands, "--", "add-br", b.Name, "--", "set", "Bridge", b.Name, "external_ids:"+ovsdb.MadeKey+"=true",
			"datapath_type="+map[bool]string{false: "system", true: "netdev"}[userspace], "fail_mode=secure", "other_config:disable-in-band=true")
	}
	switch {
	case tableSize == 0 && len(limits.Data) > 0:
		commands = append(commands, "--", "remove", "Bridge", b.Name, "flow_tables", "0")
	case tableSize > 0 && (len(limits.Data) == 0 || limits.Data[0][0] != tableSize):
		commands = append(commands, "--", "--id=@limit", "create", "Flow_Table", "name="+b.limitName(), "flow_limit="+strconv.Itoa(tableSize), "overflow_policy=refuse",
			"--", "set", "Bridge", b.Name, "flow_tables:0=@limit")
	}
	if len(commands) > 0 {
		_, err = b.run(ctx, nil, "ovs-vsctl", commands...)
	}
	return userspace, err
}

// limitName marks the table limit that tinyfib set.
func (b Bridge) limitName() string { return "tinyfib-" + b.Name }
