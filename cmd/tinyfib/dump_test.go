package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/lab"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// dump fails unless the exit status agrees with what is printed.
func (l testLab) dump(node string, flags ...string) (dump nodeDump) {
	l.t.Helper()
	out, err := tinyfib(append([]string{"dump", node, "--json", "--lab", string(l.Name)}, flags...)...)
	exit, failed := errors.AsType[*exec.ExitError](err)
	if json.Unmarshal([]byte(out), &dump) != nil || failed != (dump.Differences > 0) || failed && exit.ExitCode() != exitIncomplete {
		l.t.Fatalf("%v\n%s", err, out)
	}
	return dump
}

func (l testLab) expectAsPlanned(node string) nodeDump {
	l.t.Helper()
	dump, parts := l.dump(node), map[inspect.Part]bool{}
	for _, entry := range dump.Entries {
		parts[entry.Part] = true
		if entry.State != inspect.OK {
			l.t.Errorf("%s has %+v", node, entry)
		}
	}
	if fast := dump.Datapath == "ebpf" || dump.Datapath == "xdp"; !parts[inspect.Flows] || parts[inspect.Programs] != fast || parts[inspect.Maps] != fast {
		l.t.Errorf("the dump of %s under %s has the parts %v", node, dump.Datapath, parts)
	}
	return dump
}

func (l testLab) awaitRepair(node string, state inspect.State, text string) {
	l.t.Helper()
	testenv.Eventually(l.t, func() error {
		dump := l.dump(node, "--diff")
		if len(dump.Entries) > 0 || !slices.ContainsFunc(dump.Repairs, func(e shownEntry) bool { return e.State == state && strings.Contains(e.Found+e.Planned, text) }) {
			return fmt.Errorf("want the repair of %s, which was %s: %+v", text, state, dump)
		}
		return nil
	})
}

func noFalseAlarms(l testLab) {
	for _, scheme := range []string{"wildcard", "portstack", "perhop", "labels"} {
		l.apply(writeFabric(l.t, watchedPolicy), "--scheme", scheme)
		l.talk("a", "b")
		for _, node := range []string{"h1", "s1"} {
			if repairs := l.expectAsPlanned(node).Repairs; len(repairs) > 0 {
				l.t.Errorf("under %s, %s takes its own changes for damage: %+v", scheme, node, repairs)
			}
		}
	}
}

func changesByHandShow(l testLab) {
	ofctl := func(node, command, flow string) {
		l.t.Helper()
		l.sh(node, "ovs-ofctl -O OpenFlow15 "+command+" "+lab.Bridge+" "+flow)
	}
	ofctl("s1", "del-flows", "out_port=1")
	l.awaitRepair("s1", inspect.Missing, "output:1")
	ofctl("h1", "--strict mod-flows", "table=107,priority=0,actions=output:77")
	l.awaitRepair("h1", inspect.Altered, "output:77")
	ofctl("h1", "add-flow", "cookie=0x7f1b000000000001,table=104,priority=7,actions=output:78")
	l.awaitRepair("h1", inspect.Extra, "output:78")

	ofctl("h1", "add-flow", "cookie=5,priority=65000,dl_type=0x1234,actions=drop")
	out, err := tinyfib("dump", "h1", "--diff", "--lab", string(l.Name))
	if err == nil || !strings.Contains(out, "  intruding  cookie=0x5 table=0 priority=65000,dl_type=0x1234 actions=drop") || !strings.Contains(out, "Repaired at ") || l.dump("h1").Differences != 1 {
		l.t.Errorf("%v\n%s", err, out)
	}
	ofctl("h1", "del-flows", "cookie=5/-1")
}
