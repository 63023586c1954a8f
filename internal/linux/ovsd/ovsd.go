// Package ovsd runs a private Open vSwitch in a network namespace. It has a folder of its own, and the
// kernel keeps each namespace's datapaths apart, so it shares nothing with the machine's.
package ovsd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// Installed reports a missing program, and how to get it.
func Installed() error {
	for _, program := range []string{"ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl", "ovs-appctl"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is not on PATH: run `apt-get install openvswitch-switch`, and put /usr/sbin on PATH", program)
		}
	}
	return nil
}

// Env returns the variables that point Open vSwitch's tools to the instance in dir.
func Env(dir string) []string {
	return []string{"OVS_RUNDIR=" + dir, "OVS_LOGDIR=" + dir, "OVS_DBDIR=" + dir, "OVS_SYSCONFDIR=" + dir}
}

// Instance is an Open vSwitch that [Start] has started.
type Instance struct {
	Netns nspace.Name
	Dir   string
}

// Run runs one of Open vSwitch's programs, or of OVN's, for the instance, and returns what that printed.
func (i Instance) Run(ctx context.Context, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	// The dispatcher of libxdp would pin programs in the machine's BPF file system, and cost AF_XDP ports time.
	cmd.Env = append(append(os.Environ(), Env(i.Dir)...), "LIBXDP_SKIP_DISPATCHER=1")
	cmd.Env = append(cmd.Env, "OVN_RUNDIR="+i.Dir, "OVN_LOGDIR="+i.Dir, "OVN_DBDIR="+i.Dir, "OVN_SYSCONFDIR="+i.Dir)
	var out []byte
	err := i.Netns.Do(func() (err error) {
		out, err = cmd.CombinedOutput()
		if err != nil {
			return fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(out))
		}
		return nil
	})
	return string(bytes.TrimSpace(out)), err
}

// oneThreadEach keeps dozens of instances from starting threads for every CPU.
const oneThreadEach = `["Open_vSwitch", {"op": "insert", "table": "Open_vSwitch", "row": {"other_config":
	["map", [["n-handler-threads", "1"], ["n-revalidator-threads", "1"]]]}}]`

// Start starts whichever of the instance's two daemons is not running, and returns once both serve.
// They end with the namespace. The instance has only the userspace datapath.
func Start(ctx context.Context, ns nspace.Name, dir string) error {
	return start(ctx, ns, dir, "--disable-system")
}

// StartKernel is [Start] for an instance that also has the kernel datapath.
func StartKernel(ctx context.Context, ns nspace.Name, dir string) error {
	if _, err := netlink.GenlFamilyGet("ovs_datapath"); err != nil {
		return errors.New("this kernel lacks Open vSwitch's datapath: run `modprobe openvswitch`, or do without --ovs-kernel")
	}
	return start(ctx, ns, dir)
}

func start(ctx context.Context, ns nspace.Name, dir string, switchFlags ...string) error {
	instance, db := Instance{Netns: ns, Dir: dir}, filepath.Join(dir, "conf.db")
	if _, err := os.Stat(db); errors.Is(err, fs.ErrNotExist) {
		if err := instance.createDatabase(ctx, db); err != nil {
			return err
		}
	}
	for _, daemon := range [][]string{
		{"ovsdb-server", db, "--remote=punix:" + filepath.Join(dir, "db.sock")},
		append([]string{"ovs-vswitchd"}, switchFlags...),
	} {
		if ns.Runs(Pid(dir, daemon[0]), daemon[0]) {
			continue
		}
		if _, err := instance.Run(ctx, daemon[0], append(daemon[1:], "--pidfile", "--detach", "--log-file", "-vconsole:err", "-vsyslog:off")...); err != nil {
			return err
		}
	}
	return nil
}

// pristine is a new database. Making one takes two processes, so all instances after the first get a copy.
var pristine struct {
	sync.Mutex
	bytes []byte
}

func (i Instance) createDatabase(ctx context.Context, path string) (err error) {
	if err := os.MkdirAll(i.Dir, 0o755); err != nil {
		return err
	}
	pristine.Lock()
	defer pristine.Unlock()
	if pristine.bytes != nil {
		return os.WriteFile(path, pristine.bytes, 0o640)
	}
	for _, args := range [][]string{{"create", path}, {"transact", path, oneThreadEach}} {
		if _, err := i.Run(ctx, "ovsdb-tool", args...); err != nil {
			return err
		}
	}
	pristine.bytes, err = os.ReadFile(path)
	return err
}

// Pid returns the process id that a daemon of the instance in dir last had, or 0.
func Pid(dir, daemon string) int {
	text, _ := os.ReadFile(filepath.Join(dir, daemon+".pid"))
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}
