package main

import (
	"encoding/json"
	"errors"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/doctor"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// findings runs doctor on the lab's h1.
func (l testLab) findings(flags string) []doctor.Finding {
	l.t.Helper()
	out, err := l.try("h1", "tinyfib doctor --json --node h1 --fabric "+l.FabricFile+" "+flags)
	var d diagnosis
	testenv.Check(l.t, json.Unmarshal([]byte(out), &d))
	ill := slices.ContainsFunc(d.Findings, func(f doctor.Finding) bool { return f.State == doctor.Mend })
	if exit, failed := errors.AsType[*exec.ExitError](err); d.Healthy == ill || failed != ill || failed && exit.ExitCode() != 1 {
		l.t.Errorf("the verdict and the status %v do not follow from the findings: %s", err, out)
	}
	return d.Findings
}

// diagnose returns the findings that are not ok.
func (l testLab) diagnose(flags string) []doctor.Finding {
	l.t.Helper()
	return slices.DeleteFunc(l.findings(flags), func(f doctor.Finding) bool { return f.State == doctor.OK })
}

var commandOfRemedy = regexp.MustCompile("run `([^`]*)`( in the guest)?")

// Each fault is made for real, and then mended by the very command that doctor gives.
func TestDoctorsRemediesWork(t *testing.T) {
	t.Parallel()
	l := startLab(t, writeFabric(t, unpoliced))
	l.need("ethtool")
	testenv.Check(t, l.Node("h1").Netns.Stop(l.Node("h1").AgentPID, "agent")) // it would mend some of them itself
	l.sh("near", "ethtool -K eth0 tx off gro on")                             // which leaves a
	const alone, xdp = "--datapath ovs", "--datapath xdp"
	for _, c := range []struct {
		in, fault, flags, want string
		state                  doctor.State
	}{
		{"h1", "ip link set p1 down", "", "it is down", doctor.Mend},
		{"h1", "ip address add 192.0.2.7/24 dev p1", "", "has the address 192.0.2.7/24", doctor.Mend},
		{"h1", "ip link add other type bridge && ip link set p1 master other", "", "belongs to the bridge other", doctor.Mend},
		{"h1", "ip link set ep-a mtu 9000", "", "the guest at ep-a has 9000, and a cable only 1500", doctor.Mend},
		{"h1", "ip link set ep-a mtu 1000", "", "too small for IPv6", doctor.Warn},
		{"h1", "ip link add p2 mtu 2000 up type veth peer p3 && ip link set p3 up", "p2", "the cable p1 has 1500 and another 2000", doctor.Warn},
		{"h1", "ovs-vsctl set Bridge " + lab.Bridge + " protocols=OpenFlow13", "", "does not allow both OpenFlow 1.4 and 1.5", doctor.Mend},
		{"h1", "ovs-vsctl del-fail-mode " + lab.Bridge, "", "it floods", doctor.Warn},
		{"a", "ethtool -K eth0 gro on", xdp, "ping works and TCP hangs", doctor.Mend},
		{"h1", "ethtool -K p1 gro on", alone, "GRO merges", doctor.Mend},
		{"a", "ethtool -K eth0 gro off", xdp, "cannot receive from XDP", doctor.Mend},
	} {
		l.sh(c.in, c.fault)
		found := l.diagnose(c.flags)
		if len(found) != 1 || found[0].State != c.state || !strings.Contains(found[0].Detail, c.want) {
			t.Fatalf("after %q, want only %s: %s; got %+v", c.fault, c.state, c.want, found)
		}
		remedy := commandOfRemedy.FindStringSubmatch(found[0].Remedy)
		l.sh(map[bool]string{true: "h1", false: "a"}[remedy[2] == ""], remedy[1])
		if found := l.diagnose(c.flags); len(found) > 0 {
			t.Fatalf("after %q: %+v", remedy[1], found)
		}
	}

	l.sh("h1", "ip link set p1 down alias '"+portbind.AsleepMark+"'")
	if found := l.diagnose(""); len(found) > 0 {
		t.Errorf("with a cable that the agent has put to sleep: %+v", found)
	}

	// The remedy for this one is advice, and no command.
	l.sh("h1", "ovs-vsctl set-controller "+lab.Bridge+" unix:"+l.Node("h1").Dir+"/"+lab.Bridge+".controller")
	if found := l.diagnose(""); len(found) != 1 || !strings.Contains(found[0].Detail, "has a controller") {
		t.Errorf("with a controller: %+v", found)
	}
	l.sh("h1", "ovs-vsctl del-controller "+lab.Bridge)

	empty, folders := t.TempDir(), t.TempDir()
	l.must("certs", "init", "--ca", filepath.Join(folders, "ca"))
	for _, node := range []string{"h1", "h2"} {
		l.must("certs", "issue", "agent", node, "--days", "1", "--ca", filepath.Join(folders, "ca"), "--out", filepath.Join(folders, node))
	}
	for flags, want := range map[string]string{
		"p9":                                "cable p9",
		"--guest later":                     "guest later",
		"--pin-dir " + empty + "/a/b":       "bpffs",
		"--ovs-rundir " + empty:             "ovs",
		"--planner unix:" + empty + "/none": "planner",
		"--certs " + empty:                  "certificate",
		"--certs " + folders + "/h1":        "certificate", // which is about to expire
		"--certs " + folders + "/h2":        "certificate",
	} {
		if found := l.diagnose(flags); len(found) != 1 || found[0].Check != want || found[0].Remedy == "" {
			t.Errorf("with %s, want only a finding of %s: %+v", flags, want, found)
		}
	}
	for _, flags := range []string{"--datapath dpdk", "'two words'", "--node h9 --fabric " + l.FabricFile, "--planner nowhere"} {
		if out := l.sh("h1", "tinyfib doctor "+flags+" 2>/dev/null; echo $?"); out != "2\n" {
			t.Errorf("with %s, want nothing but the status 2: %s", flags, out)
		}
	}
}
