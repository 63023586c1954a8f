package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/agent"
	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdiag"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

const ovsTimeout = 10 * time.Second

// oldestOVS has all that the agent uses: OpenFlow 1.5, and the fields that turn a solicitation into its answer.
var oldestOVS = []int{2, 12}

func (e *exam) openVSwitch(ctx context.Context) {
	if err := ovsd.Installed(); err != nil {
		detail, remedy, _ := strings.Cut(err.Error(), ": ")
		e.add("ovs", Mend, detail, remedy)
		return
	}
	ctx, cancel := context.WithTimeout(ctx, ovsTimeout)
	defer cancel()
	instance := ovsdiag.Switch{Database: e.Bridge.Database()}
	bridge, err := instance.Bridge(ctx, e.Bridge.Name)
	var version string
	if err == nil {
		version, err = instance.Version(ctx)
	}
	if err == nil {
		err = e.readBridge(ctx)
	}
	if err != nil {
		remedy := portbind.Run("systemctl start openvswitch-switch") + ", and this command with sudo; give --ovs-rundir if its sockets are elsewhere"
		e.add("ovs", Mend, "Open vSwitch does not answer: "+err.Error(), remedy)
		return
	}
	e.ovsVersion(version)
	if e.bridge.OVN {
		detail, remedy := ovsdb.OVNWarning(e.Bridge.Name)
		e.add("bridge", Warn, detail, remedy)
	}
	if bridge == nil {
		e.ok("bridge", e.Bridge.Name+" is not there, and the agent will create it")
	} else {
		e.Userspace = bridge.Userspace // an existing bridge overrules the flag
		e.existingBridge(bridge)
	}
	if e.Userspace {
		e.userspaceDatapath()
	} else {
		e.kernelDatapath()
	}
}

func (e *exam) readBridge(ctx context.Context) error {
	bridge, err := ovsdb.Follow(ctx, e.Bridge.Database(), e.Bridge.Name).Bridge()
	if err == nil {
		e.bridge = bridge
	}
	return err
}

func (e *exam) ovsVersion(banner string) {
	var major, minor int
	if _, err := fmt.Sscanf(banner, "ovs-vswitchd (Open vSwitch) %d.%d", &major, &minor); err != nil {
		e.add("ovs", Warn, fmt.Sprintf("cannot tell the version from %q", banner), "see that it is 2.12 or later")
	} else if slices.Compare([]int{major, minor}, oldestOVS) < 0 {
		e.add("ovs", Mend, banner+" is too old", "install Open vSwitch 2.12 or later")
	} else {
		e.ok("ovs", banner+" answers, and so does its database")
	}
}

func (e *exam) existingBridge(bridge *ovsdiag.BridgeSettings) {
	name, before := e.Bridge.Name, len(e.findings)
	if e.bridge.Usable() != nil {
		e.add("bridge", Mend, name+" does not allow both OpenFlow 1.4 and 1.5", portbind.Run("ovs-vsctl add Bridge", name, "protocols OpenFlow14 OpenFlow15"))
	}
	if bridge.FailMode != "secure" {
		e.add("bridge", Warn, fmt.Sprintf("%s has the fail mode %s, so after a restart it floods some frames between its ports until the rules are back", name, cmp.Or(bridge.FailMode, "standalone")),
			portbind.Run("ovs-vsctl set-fail-mode", name, "secure")+", which also removes its flows")
	}
	if bridge.HasController {
		e.add("bridge", Warn, name+" has a controller, which may delete or shadow tinyfib's flows", "give tinyfib a bridge of its own with --bridge")
	}
	if len(e.findings) == before && !e.bridge.OVN {
		e.ok("bridge", name+" is there, and fit for use")
	}
}

const datapathCheck = "ovs-datapath"

func (e *exam) userspaceDatapath() {
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		e.add(datapathCheck, Mend, "the userspace datapath needs /dev/net/tun", portbind.Run("modprobe tun"))
		return
	}
	e.ok(datapathCheck, "userspace")
}

func (e *exam) kernelDatapath() {
	stats, err := ovsdiag.KernelDatapath() // there is none before the first bridge
	unloaded := errors.Is(err, ovsdiag.ErrNoModule)
	switch {
	case unloaded && hasModule("openvswitch"):
		e.add(datapathCheck, Mend, err.Error(), portbind.Run("modprobe openvswitch"))
	case unloaded:
		e.add(datapathCheck, Mend, "this kernel lacks Open vSwitch's datapath", "boot a kernel that has it, such as Debian's, or use --ovs-userspace")
	case err != nil:
		e.add(datapathCheck, Warn, "cannot ask the kernel: "+err.Error(), "see whether `ovs-appctl dpctl/show` can")
	case losesAllUpcalls(stats):
		e.add(datapathCheck, Mend, "the kernel datapath has lost every frame that it handed to ovs-vswitchd", portbind.Run("systemctl restart ovs-vswitchd"))
	case e.Datapath == agent.OVS:
		e.add(datapathCheck, Warn, "the kernel datapath alone carries only IPv4, as it cannot answer neighbour solicitations", "use --datapath ebpf")
	default:
		e.ok(datapathCheck, "kernel")
	}
	if stats != nil {
		e.kernelStatistics(stats)
	}
}

// losesAllUpcalls finds an Open vSwitch 3.1 that opened its datapath within ten seconds of booting. It counts
// no CPUs until then, so it gives the kernel no handler.
func losesAllUpcalls(stats *api.KernelDatapath) bool {
	return stats.GetLost() > 0 && stats.GetLost() == stats.GetMisses()
}

// kernelStatistics lets a few lost upcalls pass, as each restart of ovs-vswitchd loses some and the count never falls.
func (e *exam) kernelStatistics(stats *api.KernelDatapath) {
	const check, fewLost, oneIn = "ovs-statistics", 100, 100
	detail := fmt.Sprintf("the kernel datapath has %d flows, and counts %d hits, %d misses and %d lost upcalls",
		stats.GetFlows(), stats.GetHits(), stats.GetMisses(), stats.GetLost())
	if stats.GetLost() > max(fewLost, stats.GetMisses()/oneIn) {
		e.add(check, Warn, detail, "run this again: if the lost upcalls rise, ovs-vswitchd does not keep up, so read its log and give it more CPU")
		return
	}
	e.ok(check, detail)
}

// LacksKernelDatapath reports a kernel whose module for Open vSwitch is neither loaded nor installed.
func LacksKernelDatapath() bool {
	_, err := ovsdiag.KernelDatapath()
	return errors.Is(err, ovsdiag.ErrNoModule) && !hasModule("openvswitch")
}
