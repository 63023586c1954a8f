package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const twoLeaves = "leafspine:spines=2,leaves=2,hosts=1"

func TestAbilene(t *testing.T) {
	for _, datapath := range usually(datapaths, 0) {
		t.Run(datapath, func(t *testing.T) {
			out := startLab(t, testenv.Data(t, "zoo/Abilene.graphml"), "--datapath", datapath).pingAll()
			if strings.Count(out, "110 of 110 pairs") != 2 {
				t.Error(out)
			}
		})
	}
}

func TestJumboFrames(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually(datapaths, 1) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, twoLeaves, "--datapath", datapath, "--mtu", "9000")
			if !l.NICs {
				l.awaitDatapath(l.endpoint("vm2").Host, datapath, "")
			}
			l.need("ping")
			l.talk("vm1", "vm2")
			l.sh("vm1", "ping -c 1 -w 20 -M do -s 8972 10.0.0.2")
			// A broadcast takes the other way, through Open vSwitch.
			l.sh("vm1", "ping -c 1 -w 20 -M do -s 8952 -L -I fd00:f1b::1 ff02::1%eth0")
		})
	}
}

func TestDetachedHostKeepsForwarding(t *testing.T) {
	t.Parallel()
	for _, datapath := range usually([]string{"ebpf", "xdp"}, 0) {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := startLab(t, twoLeaves, "--datapath", datapath)
			// Behind the back of an agent that cannot repair it.
			h1 := l.Node("h1")
			testenv.Check(t, syscall.Kill(h1.AgentPID, syscall.SIGSTOP))
			pins, _ := filepath.Glob(filepath.Join(h1.PinDir, "v1", "*-*"))
			if len(pins) < 2 {
				t.Fatalf("want a pin for each port: %v", pins)
			}
			for _, pin := range pins {
				testenv.Check(t, os.Remove(pin))
			}
			slow := func() string {
				return l.sh("h1", "ovs-ofctl dump-flows tinyfib table=104 | grep -c 'n_packets=[1-9][0-9][0-9]'; true")
			}
			testenv.Eventually(t, func() error {
				l.talk("vm1", "vm2")
				if slow() == "0\n" {
					return fmt.Errorf("Open vSwitch forwards nothing")
				}
				return nil
			})
			testenv.Check(t, syscall.Kill(h1.AgentPID, syscall.SIGCONT))
			before := l.counters("h1").Forwarded
			testenv.Eventually(t, func() error {
				l.talk("vm1", "vm2")
				if l.counters("h1").Forwarded == before {
					return fmt.Errorf("the agent does not attach again")
				}
				return nil
			})

			l.lab("restart", "h2", "--datapath", "ovs")
			if pins, _ := filepath.Glob(filepath.Join(l.Node("h2").PinDir, "v1", "*-*")); len(pins) != 0 {
				t.Errorf("still attached: %v", pins)
			}
			l.talk("vm1", "vm2")
		})
	}
}

func TestRestartsLoseNothing(t *testing.T) {
	t.Parallel()
	l := startLab(t, twoLeaves)
	l.talk("vm1", "vm2")
	label := l.cached("vm1", "10.0.0.2")
	l.stream("vm1", "vm2", func() {
		testenv.Check(t, syscall.Kill(l.PlannerPID, syscall.SIGKILL))
		testenv.Check(t, syscall.Kill(l.Node("leaf1").AgentPID, syscall.SIGKILL))
		for _, name := range []string{"h1", "planner", "leaf1", "h2"} {
			l.lab("restart", name)
		}
	})
	l.sh("vm1", "ip neigh flush all")
	l.talk("vm1", "vm2")
	if l.cached("vm1", "10.0.0.2") != label || !l.status().Settled {
		t.Errorf("the label was %s: %s%+v", label, l.sh("vm1", "ip neigh"), l.status())
	}
}

func TestTraceShowsACutCable(t *testing.T) {
	t.Parallel()
	l := startLab(t, "leafspine:spines=1,leaves=2,hosts=1")
	if out := l.must("trace", "vm1", "vm2", "--lab", string(l.Name)); !strings.Contains(out, "delivered to vm2") {
		t.Error(out)
	}
	l.sh("leaf2", "ip link set p2 down")
	l.await("vm1", "tinyfib trace vm1 vm2", "dropped at spine1 (port_down)")
	if _, err := tinyfib("lab", "pingall", "--name", string(l.Name)); err == nil {
		t.Error("pingall passes over a cut cable")
	}
}

func expectNothingLeft(t *testing.T, name string) {
	t.Helper()
	mounts, _ := os.ReadFile("/proc/self/mounts")
	if lab.Name(name).Exists() || strings.Contains(string(mounts), name) {
		t.Error("files, namespaces or mounts are left")
	}
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		command, _ := os.ReadFile(process + "/cmdline")
		environment, _ := os.ReadFile(process + "/environ")
		if strings.Contains(string(command)+string(environment), name) {
			t.Errorf("%s is left: %q", process, command)
		}
	}
}

func TestLabKeepsToItself(t *testing.T) {
	t.Parallel()
	before, _ := net.Interfaces()
	l := startLab(t, twoLeaves)
	if now, _ := net.Interfaces(); fmt.Sprint(now) != fmt.Sprint(before) {
		t.Errorf("the machine's interfaces went from %v to %v", before, now)
	}
	for _, in := range []string{"vm1", "h1", "planner"} {
		if routes := l.sh(in, "ip route show default; ip -6 route show default"); routes != "" {
			t.Errorf("%s has a route out: %s", in, routes)
		}
	}
	if _, err := tinyfib("lab", "up", twoLeaves, "--name", string(l.Name)); err == nil || !strings.Contains(err.Error(), "there already") {
		t.Errorf("a second lab of one name: %v", err)
	}
	l.talk("vm1", "vm2")
	if out := l.lab("exec", "h1", "--", "sh", "-c", "ovs-vsctl list-br; tinyfib endpoint list"); !strings.Contains(out, lab.Bridge+"\n") || !strings.Contains(out, "vm2") {
		t.Errorf("tools in a node do not find the lab's own Open vSwitch and planner: %s", out)
	}
	l.lab("exec", "vm1", "--", "sh", "-c", "LAB="+string(l.Name)+" setsid sleep 600 >/dev/null 2>&1 &")
	l.lab("down")
	expectNothingLeft(t, string(l.Name))
}

func TestFailedUpLeavesNothing(t *testing.T) {
	t.Parallel()
	name := newLabName(t)
	if _, err := tinyfib("lab", "up", twoLeaves, "--name", name, "--table-size", "2"); err == nil || !strings.Contains(err.Error(), "its table holds 2") {
		t.Errorf("got %v", err)
	}
	expectNothingLeft(t, name)

	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		for _, sign := range []string{"fabric.yaml", "node2/db.sock", "node3/agent.log"} {
			up := exec.Command("tinyfib", "lab", "up", "leafspine:spines=2,leaves=4,hosts=1", "--name", name)
			testenv.Check(t, up.Start())
			testenv.Eventually(t, func() error {
				_, err := os.Stat(filepath.Join("/run/tinyfib/labs", name, sign))
				return err
			})
			testenv.Check(t, up.Process.Signal(signal))
			if finished := up.Wait() == nil; finished || signal == syscall.SIGKILL {
				_, err := tinyfib("lab", "down", "--name", name)
				testenv.Check(t, err)
			}
			expectNothingLeft(t, name)
		}
	}
}

func TestLabSaysWhatItLacks(t *testing.T) {
	name := newLabName(t)
	program, err := exec.LookPath("tinyfib")
	testenv.Check(t, err)
	withoutOVS := exec.Command(program, "lab", "up", twoLeaves, "--name", name)
	withoutOVS.Env = []string{"PATH=" + filepath.Dir(program)}
	withoutRights := exec.Command("setpriv", "--bounding-set=-sys_admin", program, "lab", "up", twoLeaves, "--name", name)
	for cmd, advice := range map[*exec.Cmd]string{withoutOVS: "apt-get install", withoutRights: "--privileged"} {
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), advice) {
			t.Errorf("%s: %s", cmd.ProcessState, out)
		}
	}
	expectNothingLeft(t, name)
}
