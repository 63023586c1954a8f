// Package ovs is the Open vSwitch back end: it keeps one bridge's ports and flows equal to a
// [flow.Pipeline], and leaves all else on that bridge as it is.
//
// It drives ovs-vsctl and ovs-ofctl, so it works with whichever version of Open vSwitch is
// installed, and every command in its errors can be repeated by hand.
package ovs

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"
)

// commandTimeout keeps a stopped ovs-vswitchd from blocking its caller for good.
const commandTimeout = time.Minute

// Bridge names a bridge of one Open vSwitch.
type Bridge struct {
	Name string
	// RunDir holds the sockets of a private Open vSwitch; it is empty for the system's own.
	RunDir string
}

// run returns a tool's output, or an error with what it complained of.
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
		return nil, fmt.Errorf("%s %s: %w: %s", tool, strings.Join(args, " "), err, bytes.TrimSpace(complaint.Bytes()))
	}
	return out, nil
}

// Ensure creates the bridge if it is missing, on the userspace datapath if asked to, and reports
// whether it is on that datapath. A bridge that it creates drops what no flow matches.
func (b Bridge) Ensure(ctx context.Context, userspace bool) (bool, error) {
	out, err := b.run(ctx, nil, "ovs-vsctl", "--format=json", "--if-exists", "--columns=datapath_type", "list", "Bridge", b.Name)
	if err != nil {
		return false, err
	}
	var found struct{ Data [][1]string }
	if err := json.Unmarshal(out, &found); err != nil {
		return false, fmt.Errorf("read the list of bridges: %w", err)
	}
	if len(found.Data) > 0 {
		return found.Data[0][0] == "netdev", nil
	}
	kind := "system"
	if userspace {
		kind = "netdev"
	}
	_, err = b.run(ctx, nil, "ovs-vsctl", "--may-exist", "add-br", b.Name, "--", "set", "Bridge", b.Name,
		"datapath_type="+kind, "fail_mode=secure", "other_config:disable-in-band=true")
	return userspace, err
}
