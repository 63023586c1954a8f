package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"connectrpc.com/connect"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// remoteLab is a lab one of whose switches is left with an Open vSwitch that speaks only OpenFlow 1.3.
type remoteLab struct {
	testLab
	node, log string
	pid       int
}

const ofctl13 = "ovs-ofctl -O OpenFlow13 "

func startRemoteLab(t *testing.T, node, source string, flags ...string) *remoteLab {
	return startLab(t, source, append(flags, "--datapath", "ovs")...).makeRemote(node)
}

func (l testLab) makeRemote(node string) *remoteLab {
	testenv.Check(l.t, l.Node(node).Netns.Stop(l.Node(node).AgentPID, "agent"))
	l.sh(node, "ovs-vsctl set bridge tinyfib protocols=OpenFlow13 && "+ofctl13+"del-flows tinyfib")
	return &remoteLab{testLab: l, node: node}
}

// startAgent runs it with no rights over the node, and with none of Open vSwitch's tools.
func (l *remoteLab) startAgent(flags ...string) {
	l.t.Helper()
	ns := l.Node(l.node).Netns
	if l.pid != 0 {
		testenv.Check(l.t, ns.Stop(l.pid, "agent"))
	}
	program, err := exec.LookPath("tinyfib")
	testenv.Check(l.t, err)
	l.log = filepath.Join(l.t.TempDir(), "agent.log")
	l.pid, err = ns.Start(l.log, "setpriv", append([]string{"--bounding-set=-all", "--inh-caps=-all", "env", "PATH=",
		program, "agent", "--node", l.node, "--planner", string(l.Planner)}, flags...)...)
	testenv.Check(l.t, err)
}

// awaitReport waits until the planner has a report of the switch that passes a check.
func (l *remoteLab) awaitReport(want string, check func(report *api.Report, current bool) bool) {
	l.t.Helper()
	client, err := rpc.Dial(l.Planner)
	testenv.Check(l.t, err)
	testenv.Eventually(l.t, func() error {
		status, err := client.Status(l.t.Context(), connect.NewRequest(&api.StatusRequest{}))
		testenv.Check(l.t, err)
		var report *api.Report
		for _, node := range status.Msg.GetNodes() {
			if node.GetName() == l.node && node.GetConnected() {
				report = node.GetReport()
			}
		}
		if report.GetDatapath() == "openflow" && check(report, report.GetError() == "" && report.GetGeneration() == status.Msg.GetGeneration()) {
			return nil
		}
		log, _ := os.ReadFile(l.log)
		return fmt.Errorf("want %s, got %v\n%s", want, report, log)
	})
}

func (l *remoteLab) awaitInstalled() {
	l.t.Helper()
	l.awaitReport("the plan", func(_ *api.Report, current bool) bool { return current })
}

func (l *remoteLab) awaitError(text string) {
	l.t.Helper()
	l.awaitReport(text, func(report *api.Report, _ bool) bool { return strings.Contains(report.GetError(), text) })
}

const oneSpine = "leafspine:spines=1,leaves=2,hosts=1"

func TestRemoteSwitchOverTCP(t *testing.T) {
	t.Parallel()
	l := startRemoteLab(t, "leaf1", oneSpine)
	l.startAgent("--openflow", "tcp:127.0.0.1:6653")
	l.awaitError("no connection to the switch")
	l.sh("leaf1", "ovs-vsctl set-controller tinyfib ptcp:6653:127.0.0.1")
	l.awaitInstalled()
	l.talk("vm1", "vm2")
	testenv.Eventually(t, func() error {
		if counters := l.counters("leaf1"); counters.Forwarded < 100 {
			return fmt.Errorf("counted %+v", counters)
		}
		return nil
	})

	l.expectAsPlanned("leaf1")
	l.monitor("--node", "leaf1").await("stderr", "leaf1: a remote switch does not tell of its drops")

	l.sh("leaf1", ofctl13+"add-flow tinyfib cookie=0x42,priority=7,dl_type=0x1234,actions=drop")
	l.stream("vm1", "vm2", func() {
		l.startAgent("--openflow", "tcp:127.0.0.1:6653", "--openflow-no-bundles")
		l.await("leaf1", "cat "+l.log, "INFO installed")
	})
	l.sh("leaf1", ofctl13+"del-flows tinyfib out_port=1")
	l.await("leaf1", ofctl13+"dump-flows tinyfib out_port=1", "cookie=0x7f1b")
	l.await("leaf1", ofctl13+"dump-flows tinyfib", "cookie=0x42")
	l.awaitRepair("leaf1", inspect.Missing, "output:1")

	testenv.Check(t, syscall.Kill(ovsd.Pid(l.Node("leaf1").Dir, "ovs-vswitchd"), syscall.SIGKILL))
	l.awaitError("no connection to the switch")
	testenv.Check(t, ovsd.Start(t.Context(), l.Node("leaf1").Netns, l.Node("leaf1").Dir))
	l.awaitInstalled()
	l.talk("vm2", "vm1")

	l.sh("spine1", "ip link set p1 down")
	l.awaitReport("a port down", func(report *api.Report, _ bool) bool { return len(report.GetPortsDown()) == 1 })
}

// pki makes keys and certificates with Open vSwitch's own tool: sw for the switch, and ctl for the agent.
func (l *remoteLab) pki() (dir string) {
	l.need("ovs-pki", "openssl")
	dir = l.t.TempDir()
	l.sh(l.node, "cd "+dir+` && pki="ovs-pki --dir=pki --log=log --batch" && $pki init && $pki req+sign sw switch && $pki req+sign ctl controller &&
		ovs-vsctl set-ssl $PWD/sw-privkey.pem $PWD/sw-cert.pem $PWD/pki/controllerca/cacert.pem`)
	return dir
}

func TestRemoteSwitchOverSSL(t *testing.T) {
	t.Parallel()
	l := startRemoteLab(t, "spine1", "leafspine:spines=1,leaves=3,hosts=2", "--scheme", "wildcard", "--table-size", "9")
	dir := l.pki()
	start := func(target, authority string) {
		l.startAgent("--openflow", target, "--openflow-no-bundles", "--openflow-key", dir+"/ctl-privkey.pem",
			"--openflow-cert", dir+"/ctl-cert.pem", "--openflow-ca", dir+"/pki/"+authority+"/cacert.pem")
	}
	for target, controller := range map[string]string{"ssl:127.0.0.1:6653": "pssl:6653:127.0.0.1", "pssl:6654:127.0.0.1": "ssl:127.0.0.1:6654"} {
		start(target, "controllerca")
		l.sh("spine1", "ovs-vsctl set-controller tinyfib "+controller+" -- set controller tinyfib max_backoff=1000")
		l.awaitError("the switch's certificate does not pass")
		start(target, "switchca")
		l.awaitInstalled()
		l.talk("vm1", "vm6")
	}
	// The 24 pairs that cross the spine do not fit without recompression.
	l.pingAll()
}

func TestRemoteSwitchThatConnects(t *testing.T) {
	t.Parallel()
	l := startRemoteLab(t, "spine1", oneSpine, "--scheme", "perhop")
	l.startAgent("--openflow", "ptcp:6653:127.0.0.1", "--openflow-dpid", "0xab")
	l.sh("spine1", "ovs-vsctl set-controller tinyfib tcp:127.0.0.1:6653 -- set controller tinyfib max_backoff=1000")
	l.awaitError("not 00000000000000ab")
	l.sh("spine1", "ovs-vsctl set bridge tinyfib other_config:datapath-id=00000000000000ab")
	l.awaitInstalled()
	l.talk("vm1", "vm2")

	before := l.status().Generation
	if _, err := tinyfib("apply", oneSpine, "--lab", string(l.Name), "--scheme", "portstack"); err == nil || !strings.Contains(err.Error(), "spine1 is a remote switch") || l.status().Generation != before {
		t.Errorf("portstack is not refused whole: %v", err)
	}
}

// startRemoteTriangle returns s1, s2 and s3. Port 1 of s1 leads to s2, and port 2 to s3.
func startRemoteTriangle(t *testing.T, flags ...string) (switches []*remoteLab) {
	l := startLab(t, writeFabric(t, "version: 1\nswitches: [s1, s2, s3]\nlinks: [[s1, s2], [s1, s3], [s2, s3]]\n"), append(flags, "--datapath", "ovs")...)
	for _, node := range []string{"s1", "s2", "s3"} {
		switches = append(switches, l.makeRemote(node))
		l.sh(node, "ovs-vsctl set-controller tinyfib ptcp:6653:127.0.0.1")
	}
	for _, s := range switches {
		s.startAgent("--openflow", "tcp:127.0.0.1:6653")
	}
	for _, s := range switches {
		s.awaitInstalled()
	}
	return switches
}

func TestRemoteSwitchesCheckTheirCables(t *testing.T) {
	t.Parallel()
	switches := startRemoteTriangle(t)
	s1, s2 := switches[0], switches[1]
	silent := func(want bool) {
		t.Helper()
		s2.awaitReport(fmt.Sprint("port 1 silent: ", want), func(report *api.Report, _ bool) bool { return slices.Contains(report.GetPortsSilent(), 1) == want })
	}
	s1.sh("s1", ofctl13+"mod-port tinyfib 1 no-forward")
	silent(true)
	s1.sh("s1", ofctl13+"mod-port tinyfib 1 forward")
	silent(false)

	s1.sh("s1", "ovs-vsctl set interface p1 ofport_request=2 -- set interface p2 ofport_request=1")
	s1.awaitReport("both cables wrong", func(report *api.Report, _ bool) bool {
		wrong := report.GetMiscabled()
		return len(wrong) == 2 && wrong[0].GetFarNode() == "s3" && wrong[1].GetFarNode() == "s2" && slices.Equal(report.GetPortsDown(), []uint32{1, 2})
	})
}

func TestRemoteSwitchesSleepAndWakeUnderLoad(t *testing.T) {
	t.Parallel()
	switches := startRemoteTriangle(t, "--energy", "--capacity", "8", "--load-unit", "1e6", "--wake-hold", "1s")
	l := switches[0].testLab
	asleep := func(want int, why string) {
		t.Helper()
		l.awaitPower(want, why)
		if down, _ := l.downCables(); down != want {
			t.Fatalf("%d cables are down, want %d", down, want)
		}
	}
	// The ports that are asleep now bear a local agent's mark, and are not a remote one's to wake.
	l.must("energy", "wake", "--lab", string(l.Name), "--wait", "0")
	for _, s := range switches {
		l.sh(s.node, "ip link set p1 up && ip link set p2 up")
	}
	asleep(0, "energy wake")
	l.must("energy", "sleep", "--lab", string(l.Name), "--wait", "60s")
	asleep(1, "")
	for _, s := range switches {
		s.startAgent("--openflow", "tcp:127.0.0.1:6653")
		s.awaitInstalled()
	}
	l.pingAll()

	l.load(l.Endpoints[0], l.Endpoints[2], 16)
	asleep(0, "was loaded to")
}
