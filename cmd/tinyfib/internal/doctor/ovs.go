package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

// oldestOVS has all that the agent uses: OpenFlow 1.5, and the fields that turn a solicitation into its answer.
var oldestOVS = []int{2, 12}

// ask returns what one of Open vSwitch's tools prints, or an error with the last line of its complaint.
func (e *exam) ask(ctx context.Context, tool string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, tool, append([]string{"--timeout=10"}, args...)...)
	if e.Bridge.RunDir != "" {
		cmd.Env = append(os.Environ(), ovsd.Env(e.Bridge.RunDir)...)
	}
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && len(exit.Stderr) > 0 {
		complaint := strings.TrimSpace(string(exit.Stderr))
		err = errors.New(complaint[strings.LastIndex(complaint, "\n")+1:])
	}
	return strings.TrimSpace(string(out)), err
}

func (e *exam) openVSwitch(ctx context.Context) {
	if err := ovsd.Installed(); err != nil {
		detail, remedy, _ := strings.Cut(err.Error(), ": ")
		e.add("ovs", Mend, detail, remedy)
		return
	}
	bridge, err := e.ask(ctx, "ovs-vsctl", "--format=list", "--data=bare", "--no-headings", "--if-exists",
		"--columns=name,datapath_type,fail_mode,protocols,controller", "list", "Bridge", e.Bridge.Name)
	var version string
	if err == nil {
		version, err = e.ask(ctx, "ovs-appctl", "version")
	}
	if err != nil {
		e.add("ovs", Mend, "Open vSwitch does not answer: "+err.Error(), run("systemctl start openvswitch-switch")+", and this command with sudo; give --ovs-rundir if its sockets are elsewhere")
		return
	}
	e.ovsVersion(version)
	if bridge == "" {
		e.ok("bridge", e.Bridge.Name+" is not there, and the agent will create it")
	} else {
		columns := append(strings.Split(bridge, "\n"), "", "", "", "")
		e.Userspace = columns[1] == "netdev" // an existing bridge overrules the flag
		e.existingBridge(columns[2], strings.Fields(columns[3]), columns[4] != "")
	}
	e.ovsDatapath(ctx)
}

func (e *exam) ovsVersion(banner string) {
	banner, _, _ = strings.Cut(banner, "\n")
	var major, minor int
	if _, err := fmt.Sscanf(banner, "ovs-vswitchd (Open vSwitch) %d.%d", &major, &minor); err != nil {
		e.add("ovs", Warn, fmt.Sprintf("cannot tell the version from %q", banner), "see that it is 2.12 or later")
	} else if slices.Compare([]int{major, minor}, oldestOVS) < 0 {
		e.add("ovs", Mend, banner+" is too old", "install Open vSwitch 2.12 or later")
	} else {
		e.ok("ovs", banner+" answers, and so does its database")
	}
}

func (e *exam) existingBridge(failMode string, protocols []string, controlled bool) {
	name, before := e.Bridge.Name, len(e.findings)
	if (&ovsdb.Bridge{Protocols: protocols}).Usable() != nil {
		e.add("bridge", Mend, name+" does not allow both OpenFlow 1.4 and 1.5", run("ovs-vsctl add Bridge", name, "protocols OpenFlow14 OpenFlow15"))
	}
	if failMode != "secure" {
		e.add("bridge", Warn, fmt.Sprintf("%s has the fail mode %s, so after a restart it floods some frames between its ports until the rules are back", name, cmp.Or(failMode, "standalone")),
			run("ovs-vsctl set-fail-mode", name, "secure")+", which also removes its flows")
	}
	if controlled {
		e.add("bridge", Warn, name+" has a controller, which may delete or shadow tinyfib's flows", "give tinyfib a bridge of its own with --bridge")
	}
	if len(e.findings) == before {
		e.ok("bridge", name+" is there, and fit for use")
	}
}

func (e *exam) ovsDatapath(ctx context.Context) {
	const check = "ovs-datapath"
	families, _ := netlink.GenlFamilyList() // without it, the modules tell
	loaded := slices.ContainsFunc(families, func(family *netlink.GenlFamily) bool { return family.Name == "ovs_datapath" })
	_, noTun := os.Stat("/dev/net/tun")
	switch {
	case e.Userspace && noTun != nil:
		e.add(check, Mend, "the userspace datapath needs /dev/net/tun", run("modprobe tun"))
	case e.Userspace:
		e.ok(check, "userspace")
	case !loaded && hasModule("openvswitch"):
		e.add(check, Mend, "the module openvswitch is not loaded", run("modprobe openvswitch"))
	case !loaded:
		e.add(check, Mend, "this kernel lacks Open vSwitch's datapath", "boot a kernel that has it, such as Debian's, or use --ovs-userspace")
	case e.losesAllUpcalls(ctx):
		e.add(check, Mend, "the kernel datapath has lost every frame that it handed to ovs-vswitchd", run("systemctl restart ovs-vswitchd"))
	case e.Datapath == agent.OVS:
		e.add(check, Warn, "the kernel datapath alone carries only IPv4, as it cannot answer neighbour solicitations", "use --datapath ebpf")
	default:
		e.ok(check, "kernel")
	}
}

// losesAllUpcalls finds an Open vSwitch 3.1 that opened its datapath within ten seconds of booting. It counts
// no CPUs until then, so it gives the kernel no handler.
func (e *exam) losesAllUpcalls(ctx context.Context) bool {
	out, _ := e.ask(ctx, "ovs-appctl", "dpctl/show", "system@ovs-system") // there is none before the first bridge
	_, lookups, _ := strings.Cut(out, "lookups: ")
	var hit, missed, lost uint64
	_, err := fmt.Sscanf(lookups, "hit:%d missed:%d lost:%d", &hit, &missed, &lost)
	return err == nil && lost > 0 && lost == missed
}
